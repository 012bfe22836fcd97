"""Tokamaks and the ionosphere. They only build maps, fields and coefficients for the core."""
