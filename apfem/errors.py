"""What apfem raises. Each error is raised on every rank, so catching one never hangs."""

import difflib
import functools
import inspect
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, cast


class InputError(ValueError):
    """The problem, or a file that states it, cannot be solved as given. The message names the key.

    Examples:
        >>> apfem.Axis(1, 0, 4)
        Traceback (most recent call last):
        apfem.errors.InputError: range must increase, but 0 follows 1
    """


class Name(NamedTuple):
    """Which coefficient is meant: an argument of a problem, or of the condition on a `side`.

    A message shows it as a case file's key. Nothing else in the solver knows those keys.
    """

    argument: str
    side: str | None = None
    component: int | tuple[int, int] | None = None

    def __str__(self) -> str:
        unknown = _unknown.get()
        section = f"unknown.{unknown}." if unknown else ""
        if self.side is not None:
            return f"{section}boundary.{self.side}.{self.argument}"
        key = _OTHER_KEYS.get(self.argument, f"equation.{self.argument}")
        if unknown:
            key = re.sub(r"\b(equation|time|solver)\.", section, key)
        indices = () if self.component is None else self.component
        return key + "".join(f"[{i}]" for i in ([indices] if isinstance(indices, int) else indices))


_OTHER_KEYS = {
    "conductivity": "equation.parallel / equation.epsilon",
    "direction": "field.direction",
    "initial": "time.initial",
    "guess": "solver.guess",
    "start": "start",
    "terms": "terms",
}
_unknown = ContextVar("unknown", default="")


@contextmanager
def naming(unknown: str) -> Iterator[None]:
    """Meanwhile a `Name` is a key of this one among several unknowns, if there is one."""
    before = _unknown.set(unknown)
    try:
        yield
    finally:
        _unknown.reset(before)


class CoefficientError(InputError):
    """A coefficient takes a value that it may not, somewhere in the domain."""

    coefficient: Name | None = None

    @classmethod
    def of(cls, coefficient: Name, fault: str) -> "CoefficientError":
        error = cls(f"{coefficient}: {fault}")
        error.coefficient = coefficient
        return error


class MemoryLimitError(InputError):
    """The problem does not fit the memory."""


class UnsuitedSchemeError(InputError):
    """The scheme has found that it cannot solve this problem accurately."""


class FolderError(InputError):
    """The folder for the results cannot take them."""


class SolveError(RuntimeError):
    """A solve failed, or missed its tolerance.

    Examples:
        >>> apfem.solve(apfem.gallery.paper(50, 1), max_iterations=2)
        Traceback (most recent call last):
        apfem.errors.SolveError: the solve did not converge: it reached solver.max_iterations...
    """


class AccuracyWarning(UserWarning):
    """An answer was returned, but it may be wrong.

    Examples:
        >>> with warnings.catch_warnings(action="error", category=apfem.AccuracyWarning):
        ...     apfem.solve(apfem.gallery.paper(50, 1e-16), "standard")
        Traceback (most recent call last):
        apfem.errors.AccuracyWarning: the estimated error is over 100% of the range of φ...
    """


class OptionWarning(UserWarning):
    """A setting had no effect, or something had to be assumed.

    Examples:
        >>> with warnings.catch_warnings(action="error", category=apfem.OptionWarning):
        ...     apfem.solve(apfem.gallery.paper(8, 1), max_nodes=1000)
        Traceback (most recent call last):
        apfem.errors.OptionWarning: solver.max_nodes: it has no effect without solver.accuracy
    """


OWN_WARNINGS = AccuracyWarning, OptionWarning


def nearest(name: str, valid: Iterable[str]) -> str | None:
    """The valid name that this one may be a misspelling of."""
    by_lowercase = {choice.lower(): choice for choice in valid}
    close = difflib.get_close_matches(name.lower(), by_lowercase, n=1)
    return by_lowercase[close[0]] if close else None


def suggestion(name: str, valid: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest valid one, or all of them."""
    choices = {choice.lower(): choice for choice in valid}.values()
    meant = nearest(name, choices)
    if meant is not None:
        return f"did you mean '{meant}'?"
    return "choose from " + ", ".join(choices) if choices else "there are none"


class MisspeltAttributeError(InputError, AttributeError):
    """An attribute was assigned under a name that is a slip of the pen away from a real one."""


def refuse_misspelt(owner: str, name: str, valid: Iterable[str]) -> None:
    """Users may add attributes of their own, so only a word that is nearly a valid one counts."""
    for meant in valid:
        slips = 1 if len(meant) < 8 else 2
        if name.isalpha() and _edit_distance(name.lower(), meant) <= slips:
            message = f"{owner} has no attribute '{name}'; did you mean '{meant}'?"
            raise MisspeltAttributeError(message)


@functools.lru_cache(maxsize=4096)
def _edit_distance(a: str, b: str) -> int:
    """The fewest letters to add, drop, change or swap with the next."""
    if not a or not b:
        return len(a) + len(b)
    if a[0] == b[0]:
        return _edit_distance(a[1:], b[1:])
    rests = [(a[1:], b), (a, b[1:]), (a[1:], b[1:])]
    if a[:2] == b[1::-1]:
        rests.append((a[2:], b[2:]))
    return 1 + min(_edit_distance(*rest) for rest in rests)


def require_keywords(owner: str, given: Iterable[str], valid: Collection[str]) -> None:
    """Raise Python's own error for an unknown keyword, with the nearest valid one added."""
    for name in given:
        if name not in valid:
            hint = suggestion(str(name), valid)
            raise TypeError(f"{owner} got an unexpected keyword argument '{name}'; {hint}")


def suggests_keywords[F: Callable](function: F) -> F:
    """Decorate a function or a class, so that a misspelt keyword names the nearest right one."""
    if isinstance(function, type):
        owner = cast(Any, function)
        owner.__init__ = suggests_keywords(owner.__init__)
        return owner
    valid = [name for name in inspect.signature(function).parameters if name != "self"]
    name = function.__qualname__.removesuffix(".__init__")

    @functools.wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        require_keywords(f"{name}()", keywords, valid)
        return function(*arguments, **keywords)

    return cast(F, checked)


@contextmanager
def under(key: str, joint: str = ": ") -> Iterator[None]:
    """Put a key before the message of any bad input."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{key}{joint}{error}") from None


@contextmanager
def held_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """The warnings of the block, which are given at its end if they are still in the list."""
    try:
        with warnings.catch_warnings(record=True, action="always") as held:
            yield held
    finally:
        for warning in held:
            warnings.warn_explicit(
                warning.message, warning.category, warning.filename, warning.lineno
            )
