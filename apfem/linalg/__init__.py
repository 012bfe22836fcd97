"""Linear algebra, on PETSc objects and arrays alone."""
