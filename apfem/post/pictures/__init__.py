"""Pictures of solutions in physical space."""

from apfem.post.pictures.figure import draw

__all__ = ["draw"]
