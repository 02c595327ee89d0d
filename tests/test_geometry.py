import numba
import numpy as np
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from shapes import blob

from polyhoop_mpi._state import geometry as geometry
from polyhoop_mpi._state.ensemble import offsets_of


@numba.njit
def encloses(points, x, y):
    """The routine itself can be called only from compiled code."""
    return geometry.encloses(points, x, y)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.sampled_from([0.0, 1e6]))
def test_measures_agree_with_shapely_even_far_from_the_origin(seed, shift):
    rng = np.random.default_rng(seed)
    outlines = [blob(rng, 0.1) + shift for _ in range(3)]
    judges = [shapely.Polygon(outline - shift) for outline in outlines]
    packed = np.concatenate(outlines), offsets_of([len(outline) for outline in outlines])
    np.testing.assert_allclose(geometry.areas(*packed), shapely.area(judges), rtol=1e-12)
    np.testing.assert_allclose(geometry.perimeters(*packed), shapely.length(judges), rtol=1e-12)
    centres = shapely.get_coordinates(shapely.centroid(judges))
    np.testing.assert_allclose(geometry.centroids(*packed) - shift, centres, atol=1e-9)
    x, y = rng.uniform(-2, 2, (2, 200))
    inside = [encloses(outlines[0], *point) for point in zip(x + shift, y + shift, strict=True)]
    np.testing.assert_array_equal(inside, shapely.contains_xy(judges[0], x, y))


def test_a_clockwise_outline_has_negative_area_and_edges_start_at_their_vertex():
    points, offsets = np.array([[0, 0], [0, 4], [3, 0]]), np.array([0, 3])
    assert geometry.areas(points, offsets).tolist() == [-6]
    assert geometry.edge_lengths(points, offsets).tolist() == [4, 5, 3]
    assert encloses(1.0 * points, 1.0, 1.0) and not encloses(1.0 * points, -1.0, 0.0)


def test_no_outlines_have_no_measures():
    nothing = np.zeros((0, 2)), np.zeros(1, int)
    assert geometry.centroids(*nothing).shape == (0, 2)
    assert len(geometry.perimeters(*nothing)) == len(geometry.areas(*nothing)) == 0
