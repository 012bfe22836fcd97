"""Pictures of solutions in physical space, and plots of curves."""

from apfem.post.pictures.curves import draw_profile
from apfem.post.pictures.figure import draw, draw_own
from apfem.post.pictures.history import draw_history
from apfem.post.pictures.sides import draw_side, side_corners
from apfem.post.pictures.solutions import at_time_of, draw_solution
from apfem.post.pictures.style import Style
from apfem.post.pictures.targets import draw_targets
from apfem.post.pictures.upstream import draw_upstream

__all__ = [
    "Style",
    "at_time_of",
    "draw",
    "draw_history",
    "draw_own",
    "draw_profile",
    "draw_side",
    "draw_solution",
    "draw_targets",
    "draw_upstream",
    "side_corners",
]
