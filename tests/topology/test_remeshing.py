import numpy as np
import twins
from hypothesis import example, given, settings
from hypothesis import strategies as st
from trials import prepare, running, state_of

from polyhoop_mpi._kernels.topology.remeshing import remesh


@settings(max_examples=150)
@given(st.lists(st.sampled_from([0.004, 0.015, 0.05, 0.198, 0.45]), min_size=3, max_size=14))
@example([0.1, 0.1, 0.1, 0.015, 0.198])  # the walk ends on a merge that overstretches the next edge
@example([0.004] * 9)
def test_the_walk_equals_its_twin(edges):
    """All but the first edge lie along a gentle arc; the last of them is the closing edge."""
    way = np.cumsum([0, *edges]) * (1 + 1e-3 * np.arange(len(edges) + 1))
    outline = np.roll(2 * np.column_stack([np.cos(way / 2), np.sin(way / 2)]), 1, axis=0)
    ensemble, case = prepare([outline], l_min=0.02, l_max=0.2)
    ensemble.vertices["velocity"] = outline[:, ::-1]
    expected = twins.remesh(ensemble.vertices, case)
    with running(ensemble, case) as engine:
        remesh(engine._world)
        found = state_of(engine).vertices
    assert len(found) == len(expected)
    first = np.argmin(np.hypot(*(found["position"] - expected["position"][0]).T))
    for name in found.dtype.names:
        np.testing.assert_allclose(np.roll(found[name], -first, axis=0), expected[name], atol=1e-14)
