"""Trajectories are chaotic, so long runs are compared with PolyHoop C++ by their statistics."""

import pytest
from layouts import same_as_alone, stored

from polyhoop_mpi import Simulation


def test_the_default_run_ends_like_polyhoop_cpp():
    """Within five standard deviations of ten runs of PolyHoop C++ from perturbed starts."""
    simulation = Simulation(threads=1)
    simulation.advance(100_000)
    snapshot = simulation._driver.engine.snapshot()
    polygons, derived = snapshot.polygons, snapshot.derived
    assert len(polygons) == pytest.approx(127.5, abs=5 * 0.7)
    assert polygons["size"].sum() == pytest.approx(5439, abs=5 * 33)
    assert polygons["area"].sum() == pytest.approx(262.2, abs=5 * 0.6)
    assert derived["neighbors"].mean() == pytest.approx(5.06, abs=5 * 0.09)
    assert derived["shape_index"].mean() == pytest.approx(3.886, abs=5 * 0.014)


@pytest.mark.mpi(min_size=2)
def test_the_emulsion_fuses_across_ranks_with_the_same_bits():
    _, statistics, state = same_as_alone(*stored("workloads/emulsion"), 20_000)
    assert statistics.remote_fusions > 0 and len(state) < 15
