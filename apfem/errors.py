"""What apfem raises. Each error is raised on every rank, so catching one never hangs."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The problem, or a file that states it, cannot be solved as given."""


class CoefficientError(InputError):
    """A coefficient takes a value that it may not, somewhere in the domain."""


class SolveError(RuntimeError):
    """A solve failed, or missed its tolerance."""


class AccuracyWarning(UserWarning):
    """An answer was returned, but it may be wrong."""


class OptionWarning(UserWarning):
    """A setting had no effect, or something had to be assumed."""


def suggestion(name: str, valid: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest valid one, or all of them."""
    by_lowercase = {choice.lower(): choice for choice in valid}
    if nearest := difflib.get_close_matches(name.lower(), by_lowercase, n=1):
        return f"did you mean '{by_lowercase[nearest[0]]}'?"
    return "choose from " + ", ".join(by_lowercase.values()) if by_lowercase else "there are none"
