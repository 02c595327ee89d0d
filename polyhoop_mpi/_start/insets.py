"""From shapes that share their edges to outlines with a gap between them. It needs Shapely."""

from dataclasses import replace

import numpy as np
import shapely

from polyhoop_mpi._case.case import Case
from polyhoop_mpi._errors import InputError
from polyhoop_mpi._state.ensemble import Outlines, offsets_of


def shapes_of(points: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    owners = np.repeat(np.arange(len(sizes)), sizes)
    return shapely.polygons(shapely.linearrings(points, indices=owners))


def largest_pieces(shapes: np.ndarray) -> np.ndarray:
    for k in np.flatnonzero(shapely.get_type_id(shapes) != shapely.GeometryType.POLYGON):
        pieces = shapely.get_parts(shapes[k])
        shapes[k] = pieces[shapely.area(pieces).argmax()] if len(pieces) else shapely.Polygon()
    return shapes


def drawn_in(shapes: np.ndarray, depth: float) -> np.ndarray:
    """Corners stay sharp. A shape that is too narrow comes back empty."""
    return largest_pieces(shapely.buffer(shapes, -depth, join_style="mitre", mitre_limit=2.0))


def outlines_of(shapes: np.ndarray, spacing: float | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Points and sizes, counter-clockwise, with no edge longer than `spacing`."""
    rings = shapely.get_exterior_ring(shapely.orient_polygons(shapes))
    rings = shapely.segmentize(rings, spacing) if spacing else rings
    counts = shapely.get_num_coordinates(rings).astype(np.int64)
    return np.delete(shapely.get_coordinates(rings), offsets_of(counts)[1:] - 1, axis=0), counts - 1


def separated(part: Outlines, case: Case, place: str) -> Outlines:
    """Scaled, and drawn in by h/2."""
    shapes = shapes_of(part.points * case.scale, part.sizes)
    crossed = ~shapely.is_valid(shapes)
    inner = drawn_in(shapes, case.h / 2)
    lost = shapely.area(shapes) - shapely.area(inner) > shapely.length(shapes) * case.h
    for faulty, cause in (
        (crossed, "crosses itself"),
        (
            shapely.is_empty(inner) | lost,
            f"is narrower than h = {case.h:g}; raise scale, or lower h",
        ),
    ):
        if faulty.any():
            culprit = part.ids[faulty.argmax()]
            raise InputError(f"{place}: polygon {culprit} cannot be drawn in, since it {cause}")
    points, sizes = outlines_of(inner)
    return replace(part, points=points, sizes=sizes)
