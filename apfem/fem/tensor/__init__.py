"""Evaluate and integrate UFL on a grid, which is a product of axes, with nothing to compile."""
