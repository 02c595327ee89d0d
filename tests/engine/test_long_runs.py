"""Trajectories are chaotic, so long runs are compared with PolyHoop C++ by their statistics."""

import pytest
from layouts import same_as_alone, stored

from polyhoop_mpi import Simulation


def test_the_default_run_ends_like_polyhoop_cpp():
    """The ranges are those of seven runs of PolyHoop C++ from rotated and perturbed starts.

    They are narrow: other seeds often fall just outside one of them. If a change to the random
    numbers fails this test, compare the spread over seeds, as docs/model.md does.
    """
    simulation = Simulation(threads=1)
    simulation.advance(100_000)
    snapshot = simulation._driver.engine.snapshot()
    polygons, derived = snapshot.polygons, snapshot.derived
    assert 127 <= len(polygons) <= 128
    assert 5400 <= polygons["size"].sum() <= 5500
    assert 262.3 <= polygons["area"].sum() <= 264.1
    assert 5.06 <= derived["neighbors"].mean() <= 5.16
    assert 3.87 <= derived["shape_index"].mean() <= 3.90


@pytest.mark.mpi(min_size=2)
def test_the_emulsion_fuses_across_ranks_with_the_same_bits():
    _, statistics, state = same_as_alone(*stored("workloads/emulsion"), 20_000)
    assert statistics.remote_fusions > 0 and len(state) < 15
