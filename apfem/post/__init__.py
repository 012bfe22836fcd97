"""What follows from a solve: the solution, its derived quantities, and pictures."""
