"""Candidate lists, threads and memory layout may change the speed, and nothing else."""

import numpy as np
import pytest
import twins
from hypothesis import given, settings
from hypothesis import strategies as st
from launching import same_ensemble
from layouts import REMESHING, SPREAD, account, cluster, spread_out, stored
from shapes import blob, circle
from trials import prepare, running, state_of

from polyhoop_mpi._engine import phases
from polyhoop_mpi._kernels.storage.polygons import extract, live_rows
from polyhoop_mpi._parallel.communicator import serial
from polyhoop_mpi._state.world import DUMMY_VERTEX, Kind

BUSY = REMESHING | {"l_min": 0.07, "l_max": 0.15, "A_max": 0.82, "alpha": 8, "gamma": 3e3}


def listed_pairs(engine):
    """The ensemble, and each (vertex, edge) in the lists, numbered as in that ensemble."""
    world = engine._world
    phases.survey_contacts(world, False)  # brings all lists up to date
    rows = live_rows(world, rigid=True)
    ensemble = extract(world, rows)
    number = np.full(world.tally["vertex_end"], -1)
    for first, start, size in zip(
        world.slots["first"][rows], ensemble.offsets, ensemble.polygons["size"], strict=False
    ):
        number[first : first + size] = range(start, start + size)
    sections, pairs = world.sections[: world.tally["section_end"]], world.pairs.reshape(-1, 2) // 2
    sections = sections[sections["kind"] != Kind.UNUSED]
    ends = (
        sections["start"] + -(-sections["own_pairs"].astype(int) // 4) * 4 + sections["other_pairs"]
    )
    listed = np.concatenate([pairs[a:b] for a, b in zip(sections["start"], ends, strict=True)])
    return ensemble, number[listed[listed[:, 0] != DUMMY_VERTEX]]


def assert_lists_hold_each_contact_once(engine, case):
    ensemble, listed = listed_pairs(engine)
    assert listed.min(initial=0) >= 0, "a list names a vertex that is gone"
    as_set = set(map(tuple, listed.tolist()))
    assert len(as_set) == len(listed)
    p, n, m, *_ = twins.contacts(ensemble, case)
    edge = np.where((m == n + 1) | (m < n - 1), n, m)
    assert set(zip(p.tolist(), edge.tolist(), strict=True)) <= as_set
    return len(p)


@pytest.mark.parametrize("skin", [0, 0.002, 0.03, 0.2])
def test_contacts_equal_brute_force_at_every_step(skin):
    """Each step must be the one that brute force takes from the state before it."""
    ensemble, case = prepare(cluster(2, 2), skin=skin, **BUSY)
    contacts, compared, sizes = 0, 0, set()
    with running(ensemble, case) as engine:
        for _ in range(400):
            engine.advance(1)
            contacts += assert_lists_hold_each_contact_once(engine, case)
            after = state_of(engine)
            # Undoing the Euler step gives the state in which the forces were computed.
            before = after.take(slice(None))
            before.vertices["position"] -= case.dt * after.vertices["velocity"]
            if np.array_equal(ensemble.polygons["size"], after.polygons["size"]) and np.allclose(
                ensemble.vertices["position"], before.vertices["position"], rtol=0, atol=1e-12
            ):
                expected = twins.contact_forces(ensemble, case) + twins.polygon_forces(
                    ensemble, case
                )
                change = after.vertices["velocity"] - ensemble.vertices["velocity"]
                np.testing.assert_allclose(change / case.dt, expected, rtol=0, atol=1e-4)
                compared += 1
            sizes.add((len(after), len(after.vertices)))
            ensemble = after
    assert len(ensemble) == 8 and len(sizes) > 10 and contacts > 5000 and compared > 250


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([0.01, 0.1, 0.4]), st.sampled_from([0, 1e5]))
def test_lists_keep_up_with_outlines_that_pass_through_each_other(seed, s_h, offset):
    rng = np.random.default_rng(seed)
    outlines = [blob(rng, rng.uniform(0.03, 0.3)) + offset for _ in range(3)]
    free = dict.fromkeys(("k_a", "gamma", "k_l", "k_r", "k_h", "c_c", "c_v"), 0)
    ensemble, case = prepare(outlines, s_h=s_h, rigid=seed % 2, l_min=0.02, l_max=0.25, **free)
    moving = np.repeat(ensemble.polygons["rigid"] == 0, ensemble.polygons["size"])
    ensemble.vertices["velocity"][moving] = rng.normal(0, 8, (moving.sum(), 2))
    with running(ensemble, case) as engine:
        for _ in range(15):
            engine.advance(7)
            assert_lists_hold_each_contact_once(engine, case)


@pytest.mark.parametrize(("threads", "skin"), [(2, 0), (3, 0.01), (1, 0.3)])
def test_threads_and_skins_keep_the_bits(threads, skin):
    results = []
    for count, values in ((1, {}), (threads, {"skin": skin})):
        with spread_out(*stored("workloads/tissue", **values), serial(), count) as engine:
            engine.advance(500)
            assert engine._world.team["size"] == count
            results.append((state_of(engine), account(engine, serial())))
    same_ensemble(results[0][0], results[1][0])
    assert results[0][1] == results[1][1]


def test_a_stray_droplet_and_a_long_wall_cost_no_memory():
    wall = np.array([[-3e3, -0.52], [-3e3, -9], [3e3, -9], [3e3, -0.52]])
    outlines = [wall, *cluster(3, 1), circle(0.5, 24, (1e7, 1e7))]
    ensemble, case = prepare(outlines, **SPREAD | REMESHING | {"rigid": 1})
    with running(ensemble, case) as engine:
        for _ in range(2):  # before the wall is refined, and after
            snapshot = engine.snapshot()
            assert sorted(snapshot.contacts.tolist()) == [[0, 1], [0, 2], [0, 3], [1, 2], [2, 3]]
            engine.advance(2)
        assert len(engine._world.buckets) < engine.vertex_count


def test_crossing_outlines_are_named():
    bow = np.array([[5, 0], [8, 0], [8, 2], [6, -1], [5, 2.0]])
    outlines = [circle(), circle(centre=(1, 0)), circle(0.2, 9), bow, circle(centre=(0, 2.001))]
    with running(*prepare(outlines)) as engine:
        assert engine.crossings()[["id_a", "id_b"]].tolist() == [(0, 1), (1, 2), (3, 3)]
