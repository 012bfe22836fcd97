"""A matrix factored once by MUMPS, in parallel, and solved for many right-hand sides."""

from collections.abc import Mapping

from petsc4py import PETSc

import numpy as np

from apfem.errors import SolveError
from apfem.linalg.options import Options, OptionValue, reason_name
from apfem.runtime.parallel import anywhere

WORKSPACE = "mat_mumps_icntl_14"  # percent added to MUMPS's own estimate
MOST_WORKSPACE = 5000
ANSWER_IF_SINGULAR = {"mat_mumps_icntl_24": 1, "mat_mumps_cntl_3": -1e-300}
WORKSPACE_ERRORS = {-8, -9, -11, -12, -14, -15, -17, -20}
CAUSES = dict.fromkeys(WORKSPACE_ERRORS, "it ran out of workspace, even when given more") | {
    -5: "it could not allocate memory",
    -6: "the matrix is structurally singular",
    -7: "it could not allocate memory",
    -10: "the matrix is singular",
    -13: "it could not allocate memory",
    -19: "it needs more memory than mat_mumps_icntl_23 allows",
}


def ordering(dim: int) -> dict[str, OptionValue]:
    """QAMD is the fastest in 2D, where it also copes with dense rows. In 3D, MUMPS chooses."""
    return {"mat_mumps_icntl_7": 6 if dim == 2 else 7}


def times(matrix: PETSc.Mat, x: np.ndarray) -> np.ndarray:
    """A product, from and to this rank's rows."""
    vector, product = matrix.createVecs()
    vector.array[:] = x.ravel()
    matrix.mult(vector, product)
    return product.array.copy()


class Factors:
    """The factors of a matrix without the rows and columns of its `fixed` unknowns."""

    def __init__(
        self,
        matrix: PETSc.Mat,
        fixed: np.ndarray,
        options: Options,
        symmetric: bool,
        presets: Mapping[str, OptionValue] | None = None,
        withheld: tuple[str, ...] = (),
    ) -> None:
        self.comm, self._whole, self._free = matrix.comm.tompi4py(), matrix, ~fixed
        self._options, self._withheld = options, withheld
        rows = matrix.getOwnershipRange()[0] + np.flatnonzero(self._free)
        free = PETSc.IS().createGeneral(rows.astype(PETSc.IntType), comm=self.comm)
        self.matrix = matrix.createSubMatrix(free, free)
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        self._presets: dict[str, OptionValue] = {
            "ksp_type": "preonly",
            "pc_type": "cholesky" if symmetric else "lu",
            "pc_factor_mat_solver_type": "mumps",
            WORKSPACE: 40,
            **(presets or {}),
        }
        if self.matrix.getSize()[0]:
            self._factor()

    def _factor(self) -> None:
        workspace = None
        while True:
            self.ksp = PETSc.KSP().create(self.matrix.comm)
            self.ksp.setOptionsPrefix(prefix := Options.new_prefix())
            self.ksp.setOperators(self.matrix)
            with self._options.applied(prefix, self._presets, self._withheld):
                if workspace:
                    PETSc.Options(prefix)[WORKSPACE] = workspace
                self.ksp.setFromOptions()
                self.ksp.setUp()
            if self.ksp.pc.getFactorSolverType() != "mumps":
                return
            mumps = self.ksp.pc.getFactorMatrix()
            if (status := mumps.getMumpsInfog(1)) >= 0:
                return
            workspace = max(100, 3 * mumps.getMumpsIcntl(14))
            self.ksp.destroy()
            if status not in WORKSPACE_ERRORS or workspace > MOST_WORKSPACE:
                cause = CAUSES.get(status, "see its users' guide")
                raise SolveError(f"MUMPS failed with INFOG(1) = {status}: {cause}")

    def null_pivots(self) -> int:
        """How many pivots MUMPS found to be zero, if it was asked to look."""
        if not self.matrix.getSize()[0] or self.ksp.pc.getFactorSolverType() != "mumps":
            return 0
        return self.ksp.pc.getFactorMatrix().getMumpsInfog(28)

    def solve(self, load: np.ndarray, given: np.ndarray | None = None) -> np.ndarray:
        """Solve for this rank's rows. The fixed unknowns are zero, or as in `given`."""
        solution = np.zeros(len(load)) if given is None else np.where(self._free, 0.0, given)
        if not self.matrix.getSize()[0]:
            return solution
        lifted = 0 if given is None else times(self._whole, solution)
        x, b = self.matrix.createVecs()
        b.array[:] = (load - lifted)[self._free]
        with self._options.applied(self.ksp.getOptionsPrefix(), self._presets, self._withheld):
            self.ksp.solve(b, x)
        if self.ksp.getConvergedReason() < 0:
            raise SolveError(f"the linear solver did not converge: {reason_name(self.ksp)}")
        if anywhere(self.comm, ~np.isfinite(x.array)):
            raise SolveError("the linear solver returned values that are not finite")
        solution[self._free] = x.array
        return solution
