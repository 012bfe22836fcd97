"""The estimated error beside the true one, on problems with known answers. Half of them are
under-resolved, or given to a scheme that does not suit them."""

import warnings
from collections.abc import Sequence

from mpi4py import MPI

import common
import known_answers as known
import numpy as np
from common import Row, select
from matplotlib.figure import Figure

import apfem

# The problem, its arguments, the scheme and the degree.
RESOLVED = [
    ("paper", (30, 1e-16), "multigrid", 1),
    ("paper", (20, 1), "multigrid", 2),
    ("paper", (400, 1e-8), "multigrid", 1),
    ("paper", (170, 1e-8), "multigrid", 2),
    ("paper", (48, 1e-16, 3), "multigrid", 1),
    ("paper", (30, 1e-16), "fixed-point", 1),
    ("paper", (30, 1e-4), "standard", 1),
    ("paper", (30, 1e-16), "limit", 1),
    ("layer", (40, 0.1), "multigrid", 1),
    ("layer", (12, 0.2, 1e-12, "triangle"), "relaxed", 2),
    ("layer", (4, 0.4, 1e-12, "tetrahedron", 3), "relaxed", 2),
    ("scrape_off", (40, 0.1), "multigrid", 1),
    ("cylinder", (16, 2), "multigrid", 1),
    ("curved", (16,), "relaxed", 2),
    ("curved", (100,), "relaxed", 2),
    ("curved", (10,), "relaxed", 3),
    ("curved", (16,), "micro-macro", 2),
    ("curved", (16, 1, "triangle"), "relaxed", 2),
    ("curved", (16, 1, "quadrilateral"), "relaxed", 2),
    ("curved", ([8, 8, 2], 1, "grid", 3), "relaxed", 2),
    ("island", (24,), "relaxed", 2),
    ("closed", (12, 1e14), "relaxed", 2),
    ("closed", (32, 1e3), "standard", 2),
    ("spitzer", (4, 0.05), "multigrid", 1),
    ("decay", (40, 20, 0.1), "multigrid", 1),
]
POOR = [
    ("paper", (3, 1), "multigrid", 1),
    ("paper", (30, 1e-16), "standard", 1),
    ("paper", (30, 0.3), "limit", 1),
    ("layer", (16, 1e-3), "multigrid", 1),
    ("layer", (400, 1e-3), "multigrid", 1),
    ("layer", (8, 0.01), "multigrid", 2),
    ("layer", (16, 0.02), "fixed-point", 1),
    ("layer", (8, 0.01, 1e-12, "triangle"), "relaxed", 2),
    ("layer", (8, 0.01, 1e-12, "quadrilateral"), "relaxed", 2),
    ("layer", (3, 0.03, 1e-12, "tetrahedron", 3), "relaxed", 2),
    ("layer", (3, 0.03, 1e-12, "hexahedron", 3), "relaxed", 2),
    ("scrape_off", (16, 1e-4), "multigrid", 1),
    ("front", (8, 1e-3), "multigrid", 1),
    ("front", (8, 0.01, "triangle"), "relaxed", 2),
    ("corner", (8,), "multigrid", 1),
    ("cylinder", (4, 6), "multigrid", 1),
    ("curved", (16,), "standard", 2),
    ("curved", (16,), "standard", 1),
    ("curved", (8, 8), "relaxed", 2),
    ("curved", (6, 4, "triangle"), "relaxed", 2),
    ("island", (3,), "relaxed", 2),
    ("island", (16, 1), "relaxed", 2),
    ("island", (16, 1, "triangle"), "relaxed", 2),
    ("closed", (16, 1e10), "standard", 2),
    ("strip", (32,), "relaxed", 2),
    ("decay", (40, 2, 0.4), "multigrid", 1),
    ("pulse", (10, 0.002), "multigrid", 1),
]


def measure(_: MPI.Comm, name: str, arguments: tuple, scheme: str, degree: int) -> Row:
    problem, fluxes = getattr(known, name)(*arguments)
    with warnings.catch_warnings(record=True, action="always") as caught:
        solution = apfem.solve(problem, scheme, degree=degree, estimate=True)
    totals = solution.boundary_flux
    misses = [abs(totals[side] - flux) for side, flux in fluxes.items()]
    return {
        "problem": f"{name}{arguments}",
        "scheme": scheme,
        "degree": degree,
        "nodes": solution.nodes,
        "true_phi": solution.errors.linf / (solution.max - solution.min),
        "estimated_phi": solution.estimate.phi,
        "true_flux": max(misses) / max(map(abs, totals.values())) if fluxes else np.nan,
        "estimated_flux": solution.estimate.flux,
        "warned": any("estimated error" in str(warning.message) for warning in caught),
    }


def plot(rows: Sequence[Row]) -> Figure:
    figure, panels = common.figure(2)
    titles = {
        "phi": "φ, as a share of its range",
        "flux": "A side's flux, as a share of the largest",
    }
    ends = np.array([1e-9, 3])
    for panel, (quantity, title) in zip(panels, titles.items(), strict=True):
        panel.fill_between(
            ends, ends / 2, 10 * ends, color="0.92", label="0.5 to 10 times the truth"
        )
        panel.plot(ends, ends, color="0.6", linewidth=0.8)
        panel.axhline(0.02, color="0.3", linestyle=":", label="the warning")
        for scheme, marker in zip(dict.fromkeys(select(rows, "scheme")), "osD^v<", strict=True):
            true, estimated = (
                np.minimum(select(rows, f"{kind}_{quantity}", scheme=scheme), 2)
                for kind in ("true", "estimated")
            )
            panel.loglog(true, estimated, marker, label=scheme)
        panel.set(title=title, xlabel="true error", ylabel="estimate", xlim=ends, ylim=ends)
    common.legend(figure, panels[0])
    return figure


if __name__ == "__main__":
    options = common.arguments(__doc__, None)
    rows = common.run_all("Estimates", measure, RESOLVED + POOR, 0)
    common.show("Estimated and true errors", list(rows[0]), [row.values() for row in rows])
    common.save(options.output / "estimates", rows, plot)
