"""What is to be solved: the field, coefficients and boundary conditions."""
