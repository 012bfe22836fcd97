"""How far a solution is from the truth, by routes that do not share the solve's blind spots."""
