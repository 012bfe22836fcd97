"""Try to make apfem lie: solve seeded hostile problems, and hold each answer, its warnings and the
error of each figure against the truth. The exit status is 1 if any is wrong in silence."""

import sys
import warnings
from collections.abc import Sequence

from mpi4py import MPI

import common
import numpy as np
import ufl
from common import Row, select
from hostile import Trial, draw
from matplotlib.figure import Figure

import apfem

WRONG, RIGHT = 0.05, 0.005


def solve(trial: Trial) -> tuple[apfem.Solution, list[str]]:
    """As a user would, who leaves the degree to apfem unless it is raised."""

    def figures(solution: apfem.Solution) -> dict:
        probes = {name: solution(point) for name, point in trial.probes.items()}
        return {"probes": probes, "integral": solution.integral}

    degree = None if trial.degree == trial.problem.field.least_degree else trial.degree
    with warnings.catch_warnings(record=True, action="always") as caught:
        solution = apfem.solve(
            trial.problem, trial.scheme, degree=degree, estimate=True, figures=figures
        )
    said = [str(x.message) for x in caught if x.category is apfem.AccuracyWarning]
    # That `relaxed` has taken over from `micro-macro` says nothing of its answer.
    return solution, [text for text in said if "which takes over" not in text]


def judge(trial: Trial, solution: apfem.Solution) -> Row:
    """`error` is the worst of φ over its range, a flux over the largest, and a figure over itself.

    A ratio of estimated to true error is kept where the truth is good enough to tell it.
    """
    comm = solution.domain.comm
    truth = trial.phi(solution.at_nodes(ufl.as_vector(solution.domain.position)))
    misses = np.abs(solution.at_nodes(solution.domain.unknown) - truth)
    truth, misses = (np.concatenate(comm.allgather(x)) for x in (truth, misses))
    extent, largest = np.ptp(truth), max(map(abs, trial.fluxes.values()), default=0)

    # By name: the value, the truth, what its error is a share of, and the truth's own scale.
    figures = {"integral": (solution.integral, trial.integral, trial.integral, trial.integral)}
    for name, point in trial.probes.items():
        (right,) = trial.phi(point)
        figures[f"probes.{name}"] = solution(point), right, right, right - trial.offset
    for side, flux in trial.fluxes.items():
        figures[f"boundary_flux.{side}"] = solution.boundary_flux[side], flux, largest, largest

    shares, ratios = {"phi": misses.max() / extent}, []
    errors = solution.estimate.figures if solution.estimate else {}
    for name, (value, right, size, scale) in figures.items():
        shares[name] = abs((value - right) / size)
        if abs(value - right) > 10 * trial.accuracy * abs(scale):
            ratios.append(errors.get(name, 0) / abs(value - right))
    worst = max(shares, key=shares.__getitem__)
    return {"error": shares[worst], "worst": worst, "ratios": " ".join(f"{x:.4g}" for x in ratios)}


def measure(comm: MPI.Comm, seed: int, traced: bool = False) -> Row:
    trial = draw(seed, comm, traced)
    row = {"seed": seed, "kind": trial.kind, "cell": trial.cell, "scheme": trial.scheme}
    try:
        solution, said = solve(trial)
    except (apfem.InputError, apfem.SolveError) as refusal:
        return row | {"error": np.nan, "ratios": "", "knows_fluxes": False, "warning": str(refusal)}
    row |= {"solved_by": solution.scheme} | judge(trial, solution)
    row["knows_fluxes"] = bool(trial.fluxes or not trial.problem.boundary)
    return row | {"warning": " ".join(said), "description": trial.description}


def kinds_of(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(select(rows, "kind")))


def ratios_of(rows: Sequence[Row]) -> np.ndarray:
    return np.array(" ".join(select(rows, "ratios")).split(), dtype=float)


def tally(rows: Sequence[Row]) -> dict[str, int]:
    errors, warned = np.array(select(rows, "error")), np.array(select(rows, "warning")) != ""
    ratios = ratios_of(rows)
    # A warning may be of a side's total, so it can be called false only where those are known.
    is_right = (errors < RIGHT) & np.array(select(rows, "knows_fluxes"))
    return {
        "problems": len(rows),
        "refused": int(np.isnan(errors).sum()),
        "over 5 % off": int((errors > WRONG).sum()),
        "of those, silent": int((~warned & (errors > WRONG)).sum()),
        "within 0.5 %": int(is_right.sum()),
        "of those, warned": int((warned & is_right).sum()),
        "figures": len(ratios),
        "error 1 to 10 times the truth": int(((ratios >= 1) & (ratios <= 10)).sum()),
    }


def plot(rows: Sequence[Row]) -> Figure:
    figure, (left, right) = common.figure(2)
    kinds = kinds_of(rows)
    for is_warned, label, marker in (False, "no warning", "o"), (True, "warned", "x"):
        chosen = [row for row in rows if bool(row["warning"]) == is_warned]
        places = [kinds.index(kind) for kind in select(chosen, "kind")]
        errors = np.clip(select(chosen, "error"), 1e-7, 10)
        left.semilogx(errors, np.add(places, 0.3 * is_warned - 0.15), marker, ms=4, label=label)
    left.axvline(WRONG, color="0.3", linestyle=":", label="5 %")
    left.set_yticks(range(len(kinds)), [kind.replace("_", " ") for kind in kinds])
    left.set(xlabel="true error of the worst figure", title="Problems")
    right.axvspan(1, 10, color="0.92")
    right.hist(ratios_of(rows).clip(0.011, 990), np.geomspace(0.01, 1000, 41), zorder=2)
    right.set(xscale="log", xlabel="estimated error over true error", title="Figures")
    common.legend(figure, left)
    return figure


if __name__ == "__main__":
    seeds = {"type": int, "nargs": 2, "default": [0, 500], "metavar": ("FIRST", "END")}
    traced = {"action": "store_true", "help": "draw 3D problems for the scheme 'traced'"}
    options = common.arguments(__doc__, None, seeds=seeds, traced=traced)
    tasks = [(seed, options.traced) for seed in range(*options.seeds)]
    rows = common.run_all("Problems", measure, tasks, 0)
    groups = {kind: [row for row in rows if row["kind"] == kind] for kind in kinds_of(rows)}
    groups["all"] = rows
    lines = [[kind, *tally(group).values()] for kind, group in groups.items()]
    common.show("Hostile problems", ["kind", *tally(rows)], lines)
    name = "hostile_traced" if options.traced else "hostile_problems"
    common.save(options.output / name, rows, plot)
    sys.exit(bool(tally(rows)["of those, silent"]))
