"""What the terminal shows of a run's summary, and of a sweep's table."""

from collections.abc import Iterator, Mapping
from functools import reduce
from itertools import combinations
from operator import getitem
from pathlib import Path
from typing import Any

from apfem.case.outputs import MINOR, minor_targets
from apfem.cli import terminal
from apfem.post.figures import ERROR_OF, plus_minus, with_error
from apfem.runs.points import COLUMNS

OF_A_TARGET = {
    "power": "power",
    "peak": "peak",
    "edge_peak": "peak on its edges",
    "energy": "energy since t = 0",
    "peak_energy": "peak energy per area",
    "peak_parallel": "peak along the field",
    "width": "integral width on the wall",
    "width_midplane": "integral width at the midplane",
}
OF_A_FIT = {
    "lambda_q": "decay length at the midplane, Eich's lambda_q",
    "S": "spreading at the midplane, Eich's S",
}
MOST_STATIONS = 8
MOST_SENSITIVITIES = 8
ASKED = "probes.", "integrals.", "cross_polar_potential", "joule_heating"
OF_A_SWEEP = ("status", "iterations", "max", "estimate_phi", "l2", "order_l2")

type Summary = dict[str, Any]
type Lines = Iterator[tuple[str, str]]


def show_summary(summary: Summary, folder: Path) -> None:
    terminal.show(
        [
            *_problem(summary),
            *_figures(summary),
            *_sensitivities(summary),
            *_fit(summary),
            *_cost(summary),
            ("results", folder),
        ]
    )


def show_trial(trial: Mapping[str, Any]) -> None:
    values = ", ".join(f"{name} = {value:.6g}" for name, value in trial["parameters"].items())
    outcome = trial["message"] or f"chi square {trial['chi_square']:.6g}"
    print(f"trial {trial['trial']}: {values}: {outcome}", flush=True)


def show_trace(summary: Summary, folder: Path) -> None:
    axis = "R = {:.4f} m, Z = {:z.4f} m, at the angle 0".format(*summary["axis"])
    time = "{total:.2f} s".format(**summary["seconds"])
    field = [("periods", summary["periods"]), ("axis", axis), *_field_lines(summary)]
    terminal.show([*field, ("time", time), ("results", folder)])


def show_sweep(rows: list[dict[str, Any]], varied: list[str], folder: Path) -> None:
    columns = [column for column in rows[0] if column not in varied]
    figures = [c for c in columns if c not in COLUMNS and not c.startswith(ERROR_OF)]
    shown = [*varied, *(column for column in columns if column in (*OF_A_SWEEP, *figures[:3]))]
    terminal.show(([_cell(row, column) for column in shown] for row in rows), shown)
    print(f"Results are in {folder}")


def _cell(row: dict[str, Any], column: str) -> Any:
    if row[column] is None:
        return ""
    error = row.get(ERROR_OF + column)
    return with_error(row[column], error) if error else row[column]


def _problem(summary: Summary) -> Lines:
    yield "scheme", "{scheme}, degree {degree}, {iterations} iteration(s)".format(**summary)
    yield "size", "{nodes:,} nodes on {ranks} rank(s)".format(**summary)
    if "steps" in summary:
        steps = "{steps_taken} tried, {steps} saved" if "steps_taken" in summary else "{steps}"
        yield "steps", (steps + ", to t = {time:g}, with {set_ups} set-up(s)").format(**summary)


def _figures(summary: Summary) -> Lines:
    errors = summary.get("estimate", {}).get("figures", {})

    def figure(*path: str) -> str:
        value: Any = reduce(getitem, path, summary)
        return with_error(value, errors.get(".".join(path)))

    unknowns = {name: ["unknowns", name] for name in summary.get("unknowns", ())} or {"phi": []}
    for name, path in unknowns.items():
        yield name, f"least {figure(*path, 'min')}, greatest {figure(*path, 'max')}"
    if "separatrix_phi" in summary:
        values = ", ".join(f"{x} {figure(*path, 'separatrix_phi')}" for x, path in unknowns.items())
        yield "separatrix", f"{values} at the outer midplane"
    if summary.get("bound_moved"):
        yield "lower bound", "has moved {bound_moved:.3g}".format(**summary)
    if "radiated_share" in summary:
        yield "radiated share", figure("radiated_share")
    if "error" in summary:
        yield "error", "{l2:.3e} rms, {linf:.3e} largest".format(**summary["error"])
    if "estimate" in summary:
        shares = "{phi:.1e} of the range of phi, {flux:.1e} of the largest flux"
        yield "estimated error", shares.format(**summary["estimate"])
    for name, path in unknowns.items():
        totals = reduce(getitem, path, summary)["boundary_flux"]
        rows = [f"{side} {figure(*path, 'boundary_flux', side)}" for side in totals if totals[side]]
        if rows:
            yield f"flux of {name} out" if path else "flux out", "\n".join(rows)
    targets = summary.get("targets", {})
    is_device = summary["scheme"] == "traced"  # whose plates are many, and named by their files
    minor = minor_targets(targets) if is_device else []
    for name, target in targets.items():
        shown = {key: word for key, word in OF_A_TARGET.items() if key in target}
        if not target.get("edge_peak"):
            shown.pop("edge_peak", None)
        load = [f"{word} {figure('targets', name, key)}" for key, word in shown.items()]
        fit = {key: word for key, word in OF_A_FIT.items() if key in target.get("eich", ())}
        load += [f"{word} {figure('targets', name, 'eich', key)}" for key, word in fit.items()]
        if fit:
            load.append(f"misfit of Eich's function {target['eich']['misfit']:.1%}")
        if name not in minor:
            yield name if is_device else name.replace("_", " "), "\n".join(load)
    if minor:
        yield "other targets", f"{len(minor)} with under {MINOR:.0%} of the power: see summary.json"
    if "cross_polar_potential" in summary:
        yield "cross-polar potential", figure("cross_polar_potential")
    if "joule_heating" in summary:
        yield "Joule heating", figure("joule_heating")
    if summary.get("joule_heating") != summary["dissipation"]:
        yield "dissipation", figure("dissipation")
    stations = summary.get("magnetometers", {})
    rows = [
        f"{name}: " + ", ".join(f"{x} {figure('magnetometers', name, x)}" for x in field)
        for name, field in list(stations.items())[:MOST_STATIONS]
    ]
    if len(stations) > MOST_STATIONS:
        rows.append(f"and {len(stations) - MOST_STATIONS} more in summary.json")
    if rows:
        yield "magnetometers (nT)", "\n".join(rows)
    if "integrals" in summary:
        yield "integrals", "\n".join(f"{x} {figure('integrals', x)}" for x in summary["integrals"])
    for name, path in unknowns.items() if "probes" in summary else ():
        rows = [f"{probe} {figure(*path, 'probes', probe)}" for probe in summary["probes"]]
        yield f"probes of {name}" if path else "probes", "\n".join(rows)
    yield from _field_lines(summary)


def _sensitivities(summary: Summary) -> Lines:
    """Of the figures that the case asks for, and of the greatest φ."""
    slopes = summary.get("sensitivities", {})
    asked = [x for x in slopes if x.startswith(ASKED) or x.endswith((".power", ".peak"))]
    shown = [x for x in ["max", *asked] if x in slopes][:MOST_SENSITIVITIES]
    for name in dict.fromkeys(name for x in shown for name in slopes[x]):
        rows = [f"{x} {slopes[x][name]:.4g}" for x in shown if name in slopes[x]]
        yield f"derivative by {name}", "\n".join(rows)


def _fit(summary: Summary) -> Lines:
    if "fit" not in summary:
        return
    fit = summary["fit"]
    for name, found in fit["parameters"].items():
        yield f"fitted {name}", plus_minus(found["value"], found["error"])
    pairs = combinations(fit["parameters"], 2)
    rows = [f"{a} and {b} {fit['correlation'][a][b]:+.3f}" for a, b in pairs]
    if rows:
        yield "correlation", "\n".join(rows)
    yield "chi square", "{chi_square:.4g} for {points} points, after {solves} solves".format(**fit)


def _field_lines(summary: Summary) -> Lines:
    rows = []
    for name, line in summary.get("field_lines", {}).items():
        field = ", ".join(f"{x:z.4f}" for x in line["field"])
        length = "no end found" if line["length"] is None else f"{line['length']:.5g} m long"
        rows.append(f"{name}: {length}, B = [{field}] T")
    if rows:
        yield "field lines", "\n".join(rows)


def _cost(summary: Summary) -> Lines:
    counts = "{factorisations:,} factorisation(s), {linear_solves:,} linear solve(s)"
    work = counts.format(**summary)
    times = "{total:.2f} s: compile {compile:.2f}, assemble {assemble:.2f}, solve {solve:.2f}"
    if "estimate" in summary:
        share = "; {factorisations:,} and {linear_solves:,} for the estimate"
        work += share.format(**summary["estimate"])
        times += ", estimate {estimate:.2f}"
    yield "work", work
    yield "time", times.format(**summary["seconds"])
