"""Active motion and noise against theory, averaged over many cells that never meet."""

import numpy as np
import pytest
import twins
from shapes import circle
from trials import derived, forces_of, prepare, running, state_of

CELLS = 1600  # so a mean square has a standard error of 2.5 to 3.5%
# Soft triangles at rest: their Q is that of an equilateral one.
SOFT = {"k_a": 100.0, "k_l": 200.0, "gamma": 0.0, "Q": 3 * np.sqrt(3) / np.pi, "dt": 1e-3}


def lone_cells(**values):
    places = 20.0 * np.column_stack(np.divmod(np.arange(CELLS), 40))
    return prepare([circle(1, 3, place) for place in places], **SOFT | values)


def test_a_motile_cell_follows_the_active_brownian_law():
    speed, D_r, c_v = 1.5, 4.0, 200.0

    def spread(rate, t):
        """Mean squared displacement for a velocity correlation exp(-rate t)."""
        return 2 * (rate * t - 1 + np.exp(-rate * t)) / rate**2

    with running(*lone_cells(propulsion=speed, D_r=D_r, c_v=c_v)) as engine:
        engine.advance(50)  # ten times the time that it takes to get up to speed
        start, time = derived(engine, "centroid"), engine.time
        for steps in (50, 200, 1250):  # from ballistic to diffusive
            engine.advance(steps)
            shift, t = derived(engine, "centroid") - start, engine.time - time
            # The overdamped law, speed² spread(D_r, t), with the 2% that inertia changes.
            law = c_v * (c_v * spread(D_r, t) - D_r * spread(c_v, t)) / (c_v**2 - D_r**2)
            assert (shift**2).sum(axis=1).mean() == pytest.approx(speed**2 * law, rel=0.06)
    assert np.abs(shift.mean(axis=0)).max() < 4 * shift.std() / np.sqrt(CELLS)


@pytest.mark.parametrize(("kT", "c_v"), [(0.01, 10.0), (0.04, 20.0)])
def test_noise_gives_half_kT_to_each_degree_of_freedom(kT, c_v):
    with running(*lone_cells(kT=kT, c_v=c_v)) as engine:
        engine.advance(500)
        samples = []
        for _ in range(5):
            engine.advance(100)
            energy = engine.snapshot().energy
            samples.append((energy["kinetic"], energy["area"] + energy["elasticity"]))
    # A triangle has six velocity components and three ways to change its shape.
    np.testing.assert_allclose(np.mean(samples, axis=0) / CELLS, [3 * kT, 1.5 * kT], rtol=0.04)


def test_fluctuating_tension_has_its_variance_and_correlation_time():
    noise, memory = 2.0, 0.05
    with running(*lone_cells(tension_noise=noise, tension_time=memory)) as engine:
        engine.advance(150)
        offsets = []
        for _ in range(12):
            engine.advance(50)
            offsets.append(state_of(engine).polygons["tension_offset"] / noise)
    offsets = np.array(offsets)
    assert abs(offsets.mean()) < 0.04
    correlation = [(offsets[lag:] * offsets[: 12 - lag]).mean() for lag in range(3)]
    np.testing.assert_allclose(correlation, np.exp(-np.arange(3.0)), atol=0.04)


def test_the_fluctuation_acts_as_line_tension():
    ensemble, case = prepare([circle()], tension_noise=300.0, tension_time=0.01)
    with running(ensemble, case) as engine:
        engine.advance(200)
        state, force = state_of(engine), forces_of(engine)
    assert abs(state.polygons["tension_offset"][0]) > 1
    np.testing.assert_allclose(force, twins.polygon_forces(state, case), atol=1e-6)
