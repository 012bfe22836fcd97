"""Pictures of solutions in physical space, and plots of curves."""

from apfem.post.pictures.curves import draw_history, draw_profile, draw_sweep, draw_targets
from apfem.post.pictures.figure import draw, draw_own
from apfem.post.pictures.solutions import draw_solution
from apfem.post.pictures.style import Style

__all__ = [
    "Style",
    "draw",
    "draw_history",
    "draw_own",
    "draw_profile",
    "draw_solution",
    "draw_sweep",
    "draw_targets",
]
