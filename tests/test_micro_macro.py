"""The micro-macro scheme, where it is valid and where it must hand over."""

import pytest
import unaligned
from helpers import difference, textbook

import apfem

pytestmark = pytest.mark.ranks


# The L² errors of a separate code.
@pytest.mark.parametrize(
    ("name", "error"), [("curved", 4.5e-6), ("sovinec", 2.6e-6), ("island", 2.4e-5)]
)
def test_the_smooth_benchmarks(name, error):
    solution = apfem.solve(unaligned.problem(name, 40, 1e-10), "micro-macro")
    assert solution.scheme == "micro-macro" and solution.error_norms()[0] < 1.1 * error


@pytest.mark.parametrize(
    "name",
    [
        "heated_line",
        "graded_profile",
        "winding_lines",
        "value_and_sheath",
        "strong_middle",
        "thin_island",
        "two_point",
    ],
)
def test_it_hands_over_where_lines_carry_a_large_flux(name):
    with pytest.warns(apfem.AccuracyWarning, match="'relaxed', which takes over"):
        solution = apfem.solve(problem := textbook(name), "micro-macro")
    relaxed = apfem.solve(problem)
    assert solution.scheme == "relaxed" and difference(solution.phi, relaxed.phi) < 1e-6
    assert solution.boundary_flux == pytest.approx(relaxed.boundary_flux, rel=1e-6, abs=1e-6)
