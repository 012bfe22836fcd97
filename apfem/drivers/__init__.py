"""Linear, nonlinear and transient solves, on top of any scheme."""
