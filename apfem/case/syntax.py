"""Say what is wrong with text that is not TOML, which its parser only locates."""

import re

WINDOWS_PATH = (
    "in double quotes a backslash starts an escape, so write a Windows path with /, or put it in "
    "single quotes"
)
ONE_LINE = (
    "an inline table { ... } must close on the line where it opens. Keep it on one line, or give "
    "it a header of its own, such as [grid.x]"
)
# By a part of the parser's message.
BY_MESSAGE = {
    "Unescaped '\\'": WINDOWS_PATH,
    "Invalid hex value": WINDOWS_PATH,
    "Escaped character": WINDOWS_PATH,
    "Cannot overwrite": "this key has been given already",
    "Duplicate inline table key": "this key has been given already",
    "Cannot declare": "this section, or a part of it, has been given already; join the two",
    "Cannot mutate": "this table has been given already; join the two",
    "Cannot redefine": "this table has been given already; join the two",
    "Illegal character '\\n'": "a quote is not closed",
    "Unterminated string": "a quote is not closed",
    'Expected "\'"': "a quote is not closed",
}
STARTS, ENDS = r"[=\[,]\s*", r"\s*(?:[,\]}]|$)"  # of a value
# By a pattern in the line, without its comment and with its strings emptied. The first one counts.
BY_PATTERN = {
    r"[“”‘’]": 'use straight quotes (")',
    r"^```": "remove the lines of ``` that were copied with the case",
    r"(?:^|\s)(?://|[;%!])": "a comment starts with #",
    r"^[\w.\"' -]+:": "a key and its value are joined by =",
    rf"{STARTS}\.?(?!true{ENDS}|false{ENDS})(?i:true|false|yes|no|on|off)\.?{ENDS}": (
        "write true or false, in small letters"
    ),
    rf"{STARTS}(?i:none|null){ENDS}": "TOML has no empty value, so leave the key out",
    rf"{STARTS}(?P<sign>[-+]?)(?P<point>\.\d+(?:[eE][-+]?\d+)?){ENDS}": (
        "a number needs a digit before its point, so write {sign}0{point}"
    ),
    rf"{STARTS}(?P<whole>[-+]?\d+)\.(?P<power>(?:[eE][-+]?\d+)?){ENDS}": (
        "a number needs a digit after its point, so write {whole}.0{power}"
    ),
    rf"{STARTS}[-+]?[\d.]+[dD][-+]?\d+{ENDS}": "write a number's exponent with e",
    rf"{STARTS}[-+]?0\d[\d.]*{ENDS}": "a number may not start with a 0",
    r"=\s*[-+]?\d+,\d+(?:[eE][-+]?\d+)?\s*(?:,\s*\w+\s*=|}|$)": (
        "decimals take a point, and a list goes in [ ]"
    ),
    r",\s*}": "an inline table takes no comma after its last entry",
    r"=\s*$": "the value is missing; it starts on the line of its key",
    r"=\s*\([^()]*,[^()]*\)\s*(?:[,}]|$)": "a list goes in square brackets",
}
STRING_OR_COMMENT = re.compile(r""""(?:[^"\\]|\\.)*+"|'[^']*+'|(#.*)""")
SHOWN, EXAMINED = 80, 2000  # characters of a line


def explained(text: str, error: ValueError) -> str:
    """The parser's message, with the line and the likely cause."""
    lines = text.split("\n")
    place = re.search(r"at line (\d+)", str(error))
    line = lines[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    line = line.strip()[:EXAMINED]
    return f"{error}, in {line:.{SHOWN}}; {_cause(line, str(error))}"


def _cause(line: str, message: str) -> str:
    for part, cause in BY_MESSAGE.items():
        if part in message:
            return cause
    code = STRING_OR_COMMENT.sub(lambda found: "" if found[1] else '""', line).strip()
    for pattern, cause in BY_PATTERN.items():
        if found := re.search(pattern, code):
            return cause.format_map(found.groupdict())
    if code.count("{") > code.count("}") and code.count("[") == code.count("]"):
        return ONE_LINE
    if "Unclosed" in message:
        return "a comma or a closing bracket is missing, or else an expression's quotes"
    if "key" in message or "declaration" in message:
        return "expected KEY = VALUE or [SECTION]; a name with spaces or signs goes in quotes"
    return "words and expressions go in quotes"
