"""A problem on its finite element space: what every scheme starts from."""
