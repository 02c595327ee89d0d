"""The engine computes what the brute-force twins do."""

import numpy as np
import pytest
import shapely
import twins
from shapes import blob, circle, traced
from trials import derived, forces_of, prepare, running, state_of

HOOP = {"k_b": 3.0, "Q": 1.2, "rho": 40.0, "g": 2.0, "g_l": 5.0, "c_d": 0.7, "propulsion": 0.4}
TYPES = {
    "types": {"a": {"gamma": 300.0, "k_b": 1.0}, "b": {"c_v": 2.0, "k_a": 4e4}},
    "pairs": [
        {"types": ["a", "b"], "k_h": 2e5, "mu": 0.9},
        {"types": ["b", "b"], "k_h": 0.0, "mu": 0.2},
    ],
    "type": [0, 1, 2, 2, 1, 1, 2, 0, 2],
}


def cluster(rng, count=40):
    """Nine rough discs, whose gaps cover every zone of the contact law."""
    return [
        circle(0.495, count, (x, y), rng.random()) + rng.normal(0, 0.002, (count, 2))
        for x in range(3)
        for y in range(3)
    ]


def hairpin(rng):
    """A thin strip with edges shorter than h, that touches itself along both arms."""
    spine = shapely.LineString([(0.3, 0), (0, 0), (0, 0.03), (0.3, 0.018)])
    return [traced(spine.buffer(0.004), 0.004, rng)]


SCENES = {
    "hoops": (lambda rng: [blob(rng, 0.1), blob(rng, 0.1) + 20], HOOP | {"phase": [1, -1]}),
    "adhesion": (cluster, {"s_h": 0.004, "s_s": 0.015}),
    "no hardening": (cluster, {"s_h": 0.0}),
    "no softening": (cluster, {"s_s": 0.0}),
    "friction": (cluster, {"mu": 0.4}),
    "rigid": (cluster, {"rigid": 4, "mu": 0.4}),
    "types": (cluster, TYPES | {"mu": 0.1}),
    "long range": (lambda rng: cluster(rng, 150), {"h": 0.1, "mu": 0.3}),
    "self-contact": (hairpin, {"mu": 0.4}),
    "self-contact, l_min = h": (hairpin, {"l_min": 0.01}),
    "far from the origin": (lambda rng: np.array(cluster(rng)) + 1e3, {"mu": 0.4}),
}


@pytest.fixture(params=SCENES)
def scene(request):
    rng = np.random.default_rng(1)
    shapes, values = SCENES[request.param]
    ensemble, case = prepare(shapes(rng), **values)
    vertices, moving = ensemble.vertices, ensemble.polygons["rigid"] == 0
    vertices["velocity"] = rng.normal(0, 1, (len(vertices), 2))
    vertices["velocity"][np.repeat(~moving, ensemble.polygons["size"])] = 0
    vertices["rest_length"] *= rng.uniform(0.8, 1.2, len(vertices))
    ensemble.polygons["target_area"][moving] *= 1.01
    assert request.param == "hoops" or len(twins.contacts(ensemble, case).p) > 10
    return ensemble, case


def test_forces(scene):
    ensemble, case = scene
    moving = np.repeat(ensemble.polygons["rigid"] == 0, ensemble.polygons["size"])
    expected = (twins.polygon_forces(*scene) + twins.contact_forces(*scene))[moving]
    with running(ensemble, case) as engine:
        np.testing.assert_allclose(forces_of(engine), expected, atol=1e-9 * np.abs(expected).max())


def test_neighbors(scene):
    with running(*scene) as engine:
        np.testing.assert_array_equal(derived(engine, "neighbors"), twins.neighbors(*scene))
        assert set(map(tuple, engine.snapshot().contacts.tolist())) == twins.neighbor_pairs(*scene)


def test_energy(scene):
    with running(*scene) as engine:
        assert engine.snapshot().energy == pytest.approx(twins.energy(*scene), rel=1e-7, abs=1e-6)


def test_the_tension_energy_includes_the_fluctuating_part():
    ensemble, case = prepare([circle()], gamma=10)
    ensemble.polygons["tension_offset"] = 5
    with running(ensemble, case) as engine:
        assert engine.snapshot().energy["tension"] == pytest.approx(15 * 80 * np.sin(np.pi / 40))


def test_a_step_moves_by_the_new_velocity():
    ensemble, case = prepare(cluster(np.random.default_rng(2)), mu=0.3, **HOOP)
    with running(ensemble, case) as engine:
        for _ in range(5):
            engine.advance(1)
            force = twins.polygon_forces(ensemble, case) + twins.contact_forces(ensemble, case)
            ensemble.vertices["velocity"] += case.dt * force
            ensemble.vertices["position"] += case.dt * ensemble.vertices["velocity"]
        reached = state_of(engine).vertices["position"]
    np.testing.assert_allclose(reached, ensemble.vertices["position"], rtol=0, atol=1e-10)


@pytest.mark.parametrize("l_max", [0.1, 0.3])
@pytest.mark.parametrize("seed", range(10))
def test_remeshing(seed, l_max):
    rng = np.random.default_rng(seed)
    angles = np.sort(rng.uniform(0, 2 * np.pi, 60))
    outline = np.column_stack([np.cos(angles), np.sin(angles)])
    # With no force and next to no time, a step does nothing but remesh.
    inert = dict.fromkeys(("k_a", "gamma", "k_l", "k_r", "c_v", "c_c"), 0.0) | {"dt": 1e-14}
    ensemble, case = prepare([outline], l_min=0.05, l_max=l_max, **inert)
    ensemble.vertices["velocity"] = rng.normal(size=(60, 2))
    ensemble.vertices["rest_length"] = rng.uniform(0.05, 0.1, 60)
    expected = twins.remesh(ensemble.vertices, case)
    with running(ensemble, case) as engine:
        engine.advance(1)
        found = state_of(engine).vertices
    found = np.roll(found, -np.hypot(*(found["position"] - expected["position"][0]).T).argmin())
    for name in found.dtype.names:
        np.testing.assert_allclose(found[name], expected[name], atol=1e-12)
