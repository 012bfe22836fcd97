"""The weak forms, in UFL alone."""
