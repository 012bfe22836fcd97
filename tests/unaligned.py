"""Benchmarks whose fields ignore the grid."""

from helpers import case

SOVINEC = {
    "grid.*.range": [-0.5, 0.5],
    "field.direction": ["cos(pi*x)*sin(pi*y)", "-sin(pi*x)*cos(pi*y)"],
    "equation.exact": "cos(pi*x)*cos(pi*y)",
    "equation.source": "2*pi^2*cos(pi*x)*cos(pi*y)",
    "boundary": {"boundary": {"value": 0}},
}


def problem(name, cells, epsilon, changes=None):
    keys = {"grid.*.cells": cells, "equation.epsilon": epsilon} | (changes or {})
    return case(SOVINEC | keys, "curved") if name == "sovinec" else case(keys, name)
