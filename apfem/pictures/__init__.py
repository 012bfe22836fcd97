"""Pictures of solutions in physical space."""

from apfem.pictures.figure import draw

__all__ = ["draw"]
