"""What sensitivities and a fit cost on a Spitzer divertor, over one solve of it."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import apfem

TEN = {
    "chi": 1, "power": 2e6, "density": 3e19, "mass": 3.344e-27, "kappa": 2000,
    "exponent": 2.5, "gamma": 7, "peaking": 2, "rise": 0.3, "loss": 1,
}  # fmt: skip
AT_THE_TRUTH = {f"parameters.{name}": value for name, value in TEN.items()} | {
    "parameters.shape": "plasma * abs(1 - psi_norm)^peaking",
    "equation.parallel": "kappa * phi^exponent",
    "equation.perpendicular": "e * density * chi * (1 + rise * psi_norm)",
    "equation.reaction": "loss",
    "boundary.wall.transfer": "gamma * e * density * sqrt(2 * e * phi / mass) * incidence",
}


def seconds(work: Callable[[], Any], repeats: int) -> float:
    """The least, of which the first run may have compiled."""
    times = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def measure(scale: float, repeats: int) -> dict[str, float]:
    """Seconds, from reading the case to its summary. The estimate would only add to both sides."""
    case = apfem.examples.case("fit")
    mesh = {"mesh.spacing": 0.04 / scale, "mesh.layer": 5e-3 / scale, "solver.estimate": False}
    truth = {"parameters.chi": 1, "parameters.power": 2e6}
    ten = {"output.sensitivities": list(TEN)}
    runs = {
        "ten parameters": partial(apfem.run, case, changes=mesh | AT_THE_TRUTH),
        "with their sensitivities": partial(apfem.run, case, changes=mesh | AT_THE_TRUTH | ten),
        "one solve": partial(apfem.run, case, changes=mesh | truth),
        "the fit": partial(apfem.fit, case, changes=mesh),
    }
    return {name: seconds(run, repeats) for name, run in runs.items()}
