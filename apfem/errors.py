"""What apfem raises. Each error is raised on every rank, so catching one never hangs."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """The problem, or a file that states it, cannot be solved as given. The message names the key.

    Examples:
        >>> apfem.Axis(1, 0, 4)
        Traceback (most recent call last):
        apfem.errors.InputError: range must increase, but 0 follows 1
    """


class CoefficientError(InputError):
    """A coefficient takes a value that it may not, somewhere in the domain."""


class RoomError(InputError):
    """The problem does not fit the memory."""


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
    """A setting had no effect, or something had to be assumed."""


def nearest(name: str, valid: Iterable[str]) -> str | None:
    """The valid name that this one may be a misspelling of."""
    by_lowercase = {choice.lower(): choice for choice in valid}
    close = difflib.get_close_matches(name.lower(), by_lowercase, n=1)
    return by_lowercase[close[0]] if close else None


def suggestion(name: str, valid: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest valid one, or all of them."""
    choices = {choice.lower(): choice for choice in valid}.values()
    if (meant := nearest(name, choices)) is not None:
        return f"did you mean '{meant}'?"
    return "choose from " + ", ".join(choices) if choices else "there are none"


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
        for x in held:
            warnings.warn_explicit(x.message, x.category, x.filename, x.lineno)
