"""Compile UFL forms and expressions, once for all ranks and runs."""

import shutil
import sysconfig
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, jit
from ffcx.naming import compute_signature

from apfem.errors import SolveError
from apfem.runtime import cache, clock, native
from apfem.runtime.parallel import sharing_errors

FLAGS = ["-O2", "-g0", "-w", "-fno-math-errno", "-ftree-vectorize"]


def form(comm: MPI.Comm, integral: ufl.Form) -> fem.Form:
    with clock.phase("compile"):
        options = _build(comm, integral := _in_order(integral))
    return fem.form(integral, jit_options=options, jit_comm=MPI.COMM_SELF)


def expression(comm: MPI.Comm, value: ufl.core.expr.Expr, points: np.ndarray) -> fem.Expression:
    """An expression to evaluate at these points of the reference cell."""
    with clock.phase("compile"):
        options = _build(comm, (value := _in_order(value), points))
        return fem.Expression(value, points, comm=MPI.COMM_SELF, jit_options=options)


def _in_order(source: Any) -> Any:
    """UFL sorts constants by their serial numbers as text. A form would get a new signature, and
    be compiled again, whenever those numbers gained a digit."""
    constants = ufl.algorithms.extract_type(source, ufl.Constant)
    return ufl.replace(source, {c: native.Alias(c, 10**15 + c.count()) for c in constants})


def _build(comm: MPI.Comm, source: Any) -> dict[str, Any]:
    """Make sure that the cache holds the compiled source, and return the options that find it."""
    tuning, processor = cache.processor()
    target = FLAGS, processor, sysconfig.get_config_vars("SOABI", "CFLAGS")
    name = compute_signature([source], str(target))
    folder = cache.folder() / name
    options = {"cache_dir": folder, "cffi_extra_compile_args": FLAGS + tuning, "timeout": 300}

    def is_ready() -> bool:
        sources = list(folder.glob("*.c"))
        return bool(sources) and all(c.with_suffix(".c.cached").exists() for c in sources)

    with sharing_errors(comm):
        if not is_ready():
            with cache.exclusive(name) as alone:
                if alone and not is_ready():
                    # FFCx would wait for what a killed run left half built.
                    shutil.rmtree(folder, ignore_errors=True)
                try:
                    jit.ffcx_jit(MPI.COMM_SELF, source, {"scalar_type": np.float64}, options)
                except Exception as error:
                    raise SolveError(f"a form could not be compiled: {error}") from error
    return options
