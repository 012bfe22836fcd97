"""The user's PETSc options, kept out of every other solver's way."""

import itertools
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc

from apfem.errors import InputError, SolveError
from apfem.runtime import machine

type OptionValue = str | float | bool | None

OUT_OF_MEMORY = 55  # PETSC_ERR_MEM
# These take the name of a viewer, and would make a file called "true" or "false".
VIEWERS = re.compile(r"monitor|_view|converged_(reason|rate)")
_serial = itertools.count()


class Options:
    """Options that win over a solver's presets, with a record of which ones PETSc read."""

    def __init__(self, given: Mapping[str, OptionValue] | None = None) -> None:
        self.given = {
            name.lstrip("-"): value
            for name, value in (given or {}).items()
            if not (VIEWERS.search(name) and str(value).lower() in ("false", "no", "off", "0"))
        }
        self._used: set[str] = set()

    @staticmethod
    def new_prefix() -> str:
        return f"apfem{next(_serial)}_"

    @contextmanager
    def applied(
        self,
        prefix: str,
        presets: Mapping[str, OptionValue],
        withheld: tuple[str, ...] = (),
        overrides: Mapping[str, OptionValue] | None = None,
    ) -> Iterator[None]:
        """Put them in PETSc's database for a while, but for those that start as `withheld`."""
        given = {name: v for name, v in self.given.items() if not name.startswith(withheld)}
        database, options = PETSc.Options(prefix), {**presets, **given, **(overrides or {})}
        for name, value in options.items():
            database[name] = None if str(value).lower() == "true" else value
        try:
            yield
        except PETSc.Error as error:
            lines = [line.partition("] ")[2] for line in str(error).splitlines()]
            reason = "; ".join(line for line in lines if line and "() at " not in line) or str(
                error
            )
            if error.ierr == OUT_OF_MEMORY:
                raise SolveError(f"PETSc ran out of memory; {machine.ADVICE}") from error
            if given:
                raise InputError(f"solver.petsc: with {', '.join(given)}: {reason}") from error
            raise SolveError(f"PETSc failed: {reason}") from error
        finally:
            self._used.update(name for name in given if PETSc.Options().used(prefix + name))
            for name in options:
                del database[name]

    def unused(self) -> list[str]:
        return [name for name in self.given if name not in self._used]


def reason_name(ksp: PETSc.KSP) -> str:
    reasons = vars(PETSc.KSP.ConvergedReason)
    return max((name for name in reasons if reasons[name] == ksp.getConvergedReason()), key=len)
