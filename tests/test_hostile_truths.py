"""The truths of the hostile problems, against values found by other routes. Nothing is solved."""

import numpy as np
import pytest
from hostile import KINDS, conductivities, draw, draw_model, loads, patches, pulses, topology
from hostile.model import Model, Parameters
from scipy import integrate


def on_lattice(model: Model, count: int = 81) -> np.ndarray:
    x, y = np.meshgrid(*(np.linspace(*ends, count) for ends in model.box))
    return model.truth.phi(x.ravel(), y.ravel())


def at(model: Model, x: float, y: float) -> float:
    return model.truth.phi(np.array([x]), np.array([y]))[0]


def test_slow_drift_conducts_across_the_lines():
    p = Parameters(bend=0.15, taper=0, phase=0, guide=0, drift=1e-4, k=1e10)
    assert on_lattice(topology.slow_drift(p)).max() == pytest.approx(0.001383, abs=5e-7)


def test_the_strong_load_does_not_reach_the_weak_one():
    p = Parameters(k=1e6, power=2, strong=1e5, radius=0.5**0.5, x0=0, y0=0)
    assert at(loads.two_loads(p), 0.5, 0) == pytest.approx(1.000)


def test_nearly_closed_lines_cover_the_torus():
    field = {"run": 1, "rise": 1, "miss": 1e-4, "guide": 0}
    p = Parameters(**field, k=1e11, loss=30, peaking=3, x0=0.75, y0=0.28)
    phi = on_lattice(topology.nearly_closed(p))
    assert [phi.min(), phi.max()] == pytest.approx([0.001965, 0.001973], abs=5e-7)


def test_a_thin_barrier_holds_the_heat_in():
    barrier = {"centre": 0.581, "half_width": 0.005, "contrast": 0.02}
    p = Parameters(**barrier, x_margin=0, y_margin=0, guide=0, k=1e9, shift=0.15)
    assert at(conductivities.circular_barrier(p, "where"), 0, 0) == pytest.approx(0.04986, abs=5e-6)


def test_what_enters_through_a_patch_leaves_through_the_far_wall():
    p = Parameters(guide=3, k=1e8, centre=0.5105, half_width=0.0175)
    assert patches.wall_patch(p, "flux").truth.fluxes["x_max"] == pytest.approx(0.035)


def test_a_value_patch_is_the_sum_of_its_series():
    p = Parameters(guide=0, k=100, centre=0.4, half_width=0.1)
    m = np.pi * np.arange(1, 200)
    amplitudes = 2 * (np.sin(0.5 * m) - np.sin(0.3 * m)) / m
    expected = 0.2 * 0.99 + amplitudes @ (np.exp(-0.1 * m) * np.cos(0.45 * m))
    assert at(patches.wall_patch(p, "value"), 0.01, 0.45) == pytest.approx(expected)


@pytest.mark.parametrize("shape", ["where", "gaussian"])
def test_a_pulse_decays_as_its_integral_says(shape):
    def integrand(t: float) -> float:
        z = (t - 0.03) / 0.004
        power = abs(z) < 1 if shape == "where" else np.exp(-(z**2))
        return power / 0.008 * np.exp(-20 * (0.05 - t))

    expected, _ = integrate.quad(integrand, 0, 0.05, points=[0.026, 0.034])
    p = Parameters(peak=0.03, half_width=0.004)
    assert pulses.amplitude(p, shape, 20, 0.05) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(len(KINDS)), ids=KINDS)
def test_a_seed_gives_the_same_trial_again(seed):
    first = draw(seed)
    second = draw(seed)
    points = np.array(list(first.probes.values()))
    assert first.kind == list(KINDS)[seed]
    assert first.description == second.description
    assert first.phi(points) == pytest.approx(second.phi(points), rel=1e-12, abs=0)
    assert all(first.phi(points) != first.offset)


@pytest.mark.parametrize("kind", ["two_loads", "nearly_closed", "smooth", "strong_planes"])
def test_the_integral_is_that_of_phi(kind):
    *_, model = draw_model(len(KINDS) + list(KINDS).index(kind))
    x, y = (np.linspace(*ends, 201) for ends in model.box)
    integral = integrate.simpson(
        integrate.simpson(on_lattice(model, 201).reshape(201, -1), x=x), x=y
    )
    assert integral == pytest.approx(model.truth.integral, rel=1e-5)
