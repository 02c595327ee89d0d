"""Passive polygons against theory."""

import numpy as np
import pytest
import twins
from shapes import blob, circle
from trials import derived, forces_of, prepare, running, state_of

NO_FORCES = dict.fromkeys(("k_a", "gamma", "k_l", "k_r", "k_h"), 0.0)


def energy_gradient(ensemble, case, nudge=1e-7):
    position = ensemble.vertices["position"]
    gradient = np.zeros_like(position)
    for index in np.ndindex(position.shape):
        start = position[index]
        for sign in (1, -1):
            position[index] = start + sign * nudge
            gradient[index] += sign * sum(twins.energy(ensemble, case).values()) / (2 * nudge)
        position[index] = start
    return gradient


def assert_conservative(ensemble, case, tolerance=1e-6):
    with running(ensemble, case) as engine:
        force = forces_of(engine)
    largest = np.abs(force).max()
    assert largest > 0
    np.testing.assert_allclose(force, -energy_gradient(ensemble, case), atol=tolerance * largest)


@pytest.mark.parametrize(
    "term",
    [{"k_a": 1e3}, {"gamma": 5.0}, {"k_l": 50.0, "Q": 1.3}, {"rho": 3.0, "g": 2.0}, {"g_l": 2.0}],
    ids=lambda term: next(iter(term)),
)
def test_each_force_within_a_polygon_is_minus_the_gradient_of_its_energy(term):
    ensemble, case = prepare([blob(np.random.default_rng(0), 0.3)], phase=-1, **NO_FORCES | term)
    ensemble.polygons["target_area"] *= 1.2
    assert_conservative(ensemble, case)


def test_bending_is_minus_the_gradient_of_its_energy_where_curvature_is_gentle():
    # The model holds edge lengths constant in this gradient. That errs in proportion to the slope.
    angles = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    ripple = 1 + 0.001 * np.random.default_rng(0).normal(size=(len(angles), 1))
    hoop = prepare([ripple * circle(1, len(angles))], **NO_FORCES, k_b=2.0)
    assert_conservative(*hoop, tolerance=0.1)


def test_contact_forces_are_minus_the_gradient_of_their_energy():
    discs = [circle(0.1, 16, (0, 0), 0.1), circle(0.1, 16, (0.202, 0), 0.25)]
    ensemble, case = prepare(discs, **NO_FORCES | {"k_r": 1e4, "k_h": 3e3, "s_s": 0.02})
    distances = np.hypot(*twins.contacts(ensemble, case).gap.T)
    assert np.histogram(distances, [0, 0.01, 0.02, 0.04])[0].all()
    assert_conservative(ensemble, case)


@pytest.mark.parametrize(("radius", "gamma"), [(0.5, 100.0), (1.0, 400.0)])
def test_a_drop_settles_at_the_laplace_pressure(radius, gamma):
    ellipse = circle(radius, 100) * [1.1, 1 / 1.1]
    with running(*prepare([ellipse], gamma=gamma, k_l=0.0, c_v=20.0)) as engine:
        engine.advance(20_000)
        area, pressure = state_of(engine).polygons["area"][0], derived(engine, "pressure")[0]
    assert pressure == pytest.approx(gamma / np.sqrt(area / np.pi), rel=1e-3)


@pytest.mark.parametrize(("phase", "c_v", "c_d"), [(-1, 10, 0), (1, 10, 0), (-1, 2, 5)])
def test_a_drop_reaches_the_speed_at_which_drag_balances_buoyancy(phase, c_v, c_d):
    rho, g, count = 100.0, 2.0, 80
    drop = prepare([circle(1, count)], phase, rho=rho, g=g, c_v=c_v, c_d=c_d, k_l=1e5, gamma=1e4)
    with running(*drop) as engine:
        engine.advance(25_000)
        state = state_of(engine)
    area, (vx, vy) = state.polygons["area"][0], state.vertices["velocity"].mean(axis=0)
    width = np.ptp(state.vertices["position"][:, 0])
    drag = (count * c_v + rho * c_d * width * abs(vy)) * vy
    assert drag == pytest.approx(-phase * rho * g * area, rel=2e-3)
    assert abs(vx) < 1e-6


def test_a_collision_with_adhesion_damping_and_friction_conserves_momentum():
    ensemble, case = prepare([circle(0.5, 40), circle(0.4, 30, (1, 0.3))], c_v=0.0, mu=0.5)
    ensemble.vertices["velocity"][:40] = 3, 0
    with running(ensemble, case) as engine:
        engine.advance(3000)
        velocity = state_of(engine).vertices["velocity"]
    assert velocity[40:, 0].sum() > 30
    np.testing.assert_allclose(velocity.sum(axis=0), [120, 0], atol=1e-6)


def test_a_damped_hoop_loses_energy_until_it_rests():
    with running(*prepare([circle(1, 40) * [1.3, 0.8]], k_b=1.0, c_v=10.0)) as engine:
        history = []
        for _ in range(40):
            history.append(engine.snapshot().energy)
            engine.advance(300)
    assert (np.diff([sum(terms.values()) for terms in history]) < 0).all()
    kinetic = [terms["kinetic"] for terms in history]
    assert kinetic[-1] < 1e-4 * max(kinetic)


@pytest.mark.parametrize(
    ("beta", "alpha", "final"), [(0, 1, 1.5), (0.8, 1, 1.25), (1.1, 1, 1), (1.1, -1, 0.5)]
)
def test_growth_stops_at_its_gate_but_shrinking_does_not(beta, alpha, final):
    # With no forces the area stays at 1, so the gate shuts when the target reaches 1 / beta.
    square = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
    with running(*prepare([square], **NO_FORCES, alpha=alpha, beta=beta, dt=1e-3)) as engine:
        engine.advance(500)
        assert state_of(engine).polygons["target_area"][0] == pytest.approx(final, abs=1.1e-3)
