"""Compile UFL forms and expressions, once for all ranks and runs."""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import ffcx
import numpy as np
import ufl
from dolfinx import fem, jit
from ffcx.naming import compute_signature

from apfem.errors import SolveError
from apfem.runtime import cache, clock, native
from apfem.runtime.native import SCALARS
from apfem.runtime.parallel import sharing_errors

FLAGS = ["-O2", "-g0", "-w", "-fno-math-errno", "-ftree-vectorize"]


def form(comm: MPI.Comm, integral: ufl.Form) -> fem.Form:
    with clock.phase("compile"):
        integral = _in_order(integral)
        options = _build(comm, integral)
    return native.form(integral, options)


def expression(comm: MPI.Comm, value: ufl.core.expr.Expr, points: np.ndarray) -> fem.Expression:
    """An expression to evaluate at these points of the reference cell."""
    with clock.phase("compile"):
        value = _in_order(value)
        options = _build(comm, (value, points))
        return fem.Expression(value, points, comm=MPI.COMM_SELF, jit_options=options)


def _in_order(source: Any) -> Any:
    """UFL sorts constants by their serial numbers as text. A form would get a new signature, and
    be compiled again, whenever those numbers gained a digit."""
    constants = ufl.algorithms.extract_type(source, ufl.Constant)
    return ufl.replace(source, {c: native.Alias(c, 10**15 + c.count()) for c in constants})


def _build(comm: MPI.Comm, source: Any) -> dict[str, Any]:
    """Make sure that the cache holds the compiled source, and return the options that find it."""
    with sharing_errors(comm):
        tuning, processor = cache.processor()
        options: dict[str, Any] = {"cffi_extra_compile_args": FLAGS + tuning}
        # FFCx knows the points only as NumPy prints them: rounded, and cut short if they are many.
        points = source[1].tobytes() if isinstance(source, tuple) else b""
        name = compute_signature([source], str([options, processor, _settings(), points]))

        def build(draft: Path) -> None:
            try:
                jit.ffcx_jit(MPI.COMM_SELF, source, SCALARS, options | {"cache_dir": draft})
            except Exception as error:
                raise SolveError(f"a form could not be compiled: {error}") from error

        folder = cache.folder() / name
        cache.provide(folder, build)
    return options | {"cache_dir": folder}


def _settings() -> list[object]:
    """What else decides the code, or FFCx's name for it. Users have files of such options."""
    linking = [jit.get_options()[key] for key in ("cffi_debug", "cffi_libraries")]
    return [basix.__version__, ufl.__version__, ffcx.get_options(SCALARS), linking]
