"""Case files: their keys and expressions, and the problem that they state."""
