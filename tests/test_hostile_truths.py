"""The truths of the hostile problems, against values found by other routes. Nothing is solved."""

import numpy as np
import pytest
from hostile import KINDS, conductivities, draw, draw_model, loads, patches, pulses, slabs, topology
from hostile.model import Model, Parameters
from scipy import fftpack, integrate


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


def test_a_uniform_drift_conducts_across_the_slab():
    field = {"period": 2, "transform": 1, "shear": 0, "drift": 1e-4}
    p = Parameters(**field, k=1.25e10, y_peaking=0, z_peaking=0, y0=0, z0=0)
    truth = slabs.heated_slab(p, "volume").truth
    assert truth.phi(*np.full((3, 1), 0.5)) == pytest.approx(3 / 16 / 101, rel=1e-5)
    assert truth.integral == pytest.approx(1 / 8 / 101, rel=1e-5)
    assert truth.fluxes == pytest.approx({"x_min": 2 / 3, "x_max": 5 / 6})


@pytest.mark.parametrize("heated", ["volume", "wall", "islands"])
def test_a_truth_in_3d_dissipates_what_it_is_given(heated):
    """∫ ∇φ·K∇φ = ∫ φ source, with φ differentiated on a lattice."""
    p = Parameters(period=2, shear=0.8, k=30)
    if heated == "islands":
        vars(p).update(m=2, centre=0.45, phase=0.2, half_width=0.3)
        model = slabs.island_chain(p)
    else:
        vars(p).update(transform=0.7, drift=0, y_peaking=0.6, z_peaking=0.4, y0=0.2, z0=0.7)
        model = slabs.heated_slab(p, heated)
    xs = np.linspace(0, 1, 121) ** 2
    turns = np.arange(21) / 21
    x, y, z = np.meshgrid(xs, turns, p.period * turns, indexing="ij")
    phi = model.truth.phi(x.ravel(), y.ravel(), z.ravel()).reshape(x.shape)
    slopes = [
        np.gradient(phi, xs, axis=0, edge_order=2),
        np.apply_along_axis(fftpack.diff, 1, phi, period=1),
        np.apply_along_axis(fftpack.diff, 2, phi, period=p.period),
    ]
    terms = model.terms(p, x, y, z)
    B = np.broadcast_arrays(*terms["direction"])
    along = np.sum(np.multiply(B, slopes), axis=0) / np.linalg.norm(B, axis=0)
    dissipation = np.sum(np.square(slopes), axis=0) + (p.k - 1) * along**2

    def integral(values: np.ndarray) -> float:
        return integrate.simpson(values.mean(axis=(1, 2)), x=xs)

    work = integral(terms["source"] * phi)
    if heated == "wall":
        work -= np.mean(model.boundary(p, 0, y[0], z[0])["x_min"].flux * phi[0])
    assert integral(dissipation) == pytest.approx(work, rel=1e-3)
    assert integral(phi) == pytest.approx(model.truth.integral, rel=1e-5)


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
