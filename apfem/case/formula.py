"""The expression language of case files. Text is parsed into a tree, and never executed."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from apfem.errors import InputError, suggestion

LONGEST = 20_000  # characters
DEEPEST = 100  # levels of brackets, calls, signs and powers

ONE_ARGUMENT = "sin cos tan asin acos atan sinh cosh tanh exp log log10 sqrt abs erf integral"
ARGUMENTS = dict.fromkeys(ONE_ARGUMENT.split(), 1) | {"atan2": 2, "where": 3, "min": 0, "max": 0}
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
CONDITIONS = (*COMPARISONS, "and", "or")
PRECEDENCE = {"or": 1, "and": 2} | dict.fromkeys(COMPARISONS, 3) | {"+": 4, "-": 4, "*": 5, "/": 5}
POWER = 6

NAME = r"[^\W\d]\w*"
TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?)|(?P<name>{NAME})"
    r"|(?P<sign>\*\*|[<>=!]=|[-+*/^<>(),])|(?P<other>\S)"
)
TYPESET = str.maketrans("−–×·", "--**")  # as pasted from a paper or a word processor


class Call(NamedTuple):
    """An operator or a function, applied."""

    operation: str
    arguments: tuple["Tree", ...]


type Tree = float | str | Call


@dataclass(frozen=True)
class Formula:
    tree: Tree

    @property
    def names(self) -> list[str]:
        """Every use of a name."""
        return [node for node, _ in self.nodes() if isinstance(node, str)]

    def nodes(self) -> Iterator[tuple[Tree, int]]:
        """Each node, with its depth."""
        stack = [(self.tree, 0)]
        while stack:
            yield (top := stack.pop())
            if isinstance(node := top[0], Call):
                stack += [(argument, top[1] + 1) for argument in node.arguments]


def parse(text: str) -> Formula:
    if len(text) > LONGEST:
        raise InputError(f"the expression is too long: {len(text):,} characters, over {LONGEST:,}")
    return Formula(_Parser(text).whole())


class _Parser:
    """Precedence climbing, with Python's precedence."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = list(TOKEN.finditer(text.translate(TYPESET)))[::-1]

    def whole(self) -> Tree:
        tree = self.value(self.expression(0, 0))
        if self.tokens:
            raise self.unexpected("an operator, such as * for a product")
        return tree

    def expression(self, weaker: int, depth: int) -> Tree:
        """Read on for as long as operators bind more tightly than `weaker`."""
        if depth > DEEPEST:
            raise InputError(f"the expression is nested more than {DEEPEST} levels deep")
        left = self.operand(depth)
        if self.take("**", "^"):
            left = Call("**", (self.value(left), self.value(self.expression(POWER, depth + 1))))
        while (level := PRECEDENCE.get(self.next, 0)) > weaker:
            operators, operands = [], [left]
            while PRECEDENCE.get(self.next) == level:
                operators.append(self.tokens.pop()[0])
                operands.append(self.expression(level, depth))
            left = self.chain(operators, operands)
        return left

    def chain(self, operators: list[str], operands: list[Tree]) -> Tree:
        """Operators of one precedence. Sums are balanced, so that a long one is not deep."""
        if operators[0] in ("and", "or"):
            return _balanced(operators[0], [self.condition(tree) for tree in operands])
        values = [self.value(tree) for tree in operands]
        steps = list(zip(operators, values, values[1:], strict=False))
        if operators[0] in COMPARISONS:
            return _balanced("and", [Call(op, (a, b)) for op, a, b in steps])
        if operators[0] in "+-":
            terms = [b if op == "+" else Call("negative", (b,)) for op, _, b in steps]
            return _balanced("+", [values[0], *terms])
        if len(steps) > DEEPEST:
            raise InputError(f"the expression has a product of more than {DEEPEST} factors")
        product = values[0]
        for op, _, b in steps:
            product = Call(op, (product, b))
        return product

    def operand(self, depth: int) -> Tree:
        if sign := self.take("-", "+"):
            inner = self.value(self.expression(POWER, depth + 1))
            return Call("negative", (inner,)) if sign == "-" else inner
        if self.take("("):
            inner = self.expression(0, depth + 1)
            self.expect(")")
            return inner
        kind = self.tokens[-1].lastgroup if self.tokens else None
        if kind not in ("number", "name") or self.next in PRECEDENCE:
            raise self.unexpected("a number, a name or a bracket")
        word = self.tokens.pop()[0]
        if kind == "number":
            return float(word.lower().replace("d", "e"))
        return self.call(word, depth) if self.take("(") else word

    def call(self, name: str, depth: int) -> Tree:
        if name not in ARGUMENTS:
            hint = "the natural logarithm is 'log'" if name == "ln" else suggestion(name, ARGUMENTS)
            raise InputError(f"unknown function '{name:.40}'; {hint}")
        arguments = [self.expression(0, depth + 1)]
        while self.take(","):
            arguments.append(self.expression(0, depth + 1))
        self.expect(")")
        count = ARGUMENTS[name]
        if len(arguments) != (count or max(len(arguments), 2)):
            raise InputError(
                f"{name} takes {count or '2 or more'} argument(s), not {len(arguments)}"
            )
        first = self.condition(arguments[0]) if name == "where" else self.value(arguments[0])
        checked = [first, *map(self.value, arguments[1:])]
        return Call(name, tuple(checked)) if count else _balanced(name, checked)

    @staticmethod
    def value(tree: Tree) -> Tree:
        if isinstance(tree, Call) and tree.operation in CONDITIONS:
            raise InputError("a comparison is not a number; write where(condition, a, b)")
        return tree

    @staticmethod
    def condition(tree: Tree) -> Tree:
        if not (isinstance(tree, Call) and tree.operation in CONDITIONS):
            raise InputError("expected a condition, such as x < 1, but found a number")
        return tree

    @property
    def next(self) -> str:
        return self.tokens[-1][0] if self.tokens else ""

    def take(self, *signs: str) -> str | None:
        return self.tokens.pop()[0] if self.next in signs else None

    def expect(self, sign: str) -> None:
        if not self.take(sign):
            raise self.unexpected(f"'{sign}'")

    def unexpected(self, wanted: str) -> InputError:
        if not self.tokens:
            return InputError(f"expected {wanted} at the end of {self.text[-40:]!r}")
        at = self.tokens[-1].start()
        around = self.text[max(at - 20, 0) : at + 20]
        hint = "; decimals take a point" if self.next == "," else ""
        return InputError(
            f"expected {wanted}, but found {self.next[:20]!r} at character {at + 1}, "
            f"in {around!r}{hint}"
        )


def _balanced(operation: str, operands: list[Tree]) -> Tree:
    if len(operands) == 1:
        return operands[0]
    half = (len(operands) + 1) // 2
    halves = _balanced(operation, operands[:half]), _balanced(operation, operands[half:])
    return Call(operation, halves)
