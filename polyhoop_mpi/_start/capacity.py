"""Refusing, before it is tried, a start that memory or floating point cannot hold."""

import numpy as np

from polyhoop_mpi._case.case import Case
from polyhoop_mpi._errors import InputError
from polyhoop_mpi._parallel.communicator import Communicator
from polyhoop_mpi._parallel.memory import shortage_of
from polyhoop_mpi._state import geometry
from polyhoop_mpi._state.ambient import BoxState
from polyhoop_mpi._state.ensemble import Ensemble, Source

# In units of the smaller of h and l_max, which then still span a million rounding errors.
FARTHEST_VERTEX = 1e9
_FREE_BOXES, _WALL_BOXES = 4, 20  # the most periods that an outline may span


def require_room(source: Source, case: Case, comm: Communicator, place: str) -> None:
    """Refuse a state that would be too large once its edges are halved to l_max. Collective."""
    vertices = farthest = 0.0
    for part in source():
        if len(part):
            copies = np.where(part.polygons["rigid"], comm.size, 1)  # every rank holds the walls
            vertices += float((refined_sizes(part, case.l_max) * copies).sum())
            farthest = max(farthest, float(np.abs(part.vertices["position"]).max()))
    vertices, farthest = float(comm.sum([vertices])[0]), float(comm.max([farthest])[0])
    if shortage := shortage_of(vertices, comm):
        raise InputError(
            f"{place}: refining its edges to l_max = {case.l_max:g} would give {shortage}. "
            "Raise l_max, check the unit of length, or use more nodes"
        )
    name, length = min(("h", case.h), ("l_max", case.l_max), key=lambda item: item[1])
    if farthest > FARTHEST_VERTEX * length:
        raise InputError(
            f"{place}: a coordinate of {farthest:g} is over {FARTHEST_VERTEX:g} times "
            f"{name} = {length:g}, where rounding would swamp the forces. Move the polygons "
            "towards the origin"
        )


def refined_sizes(part: Ensemble, l_max: float) -> np.ndarray:
    """How many vertices each polygon has once no edge is longer than l_max, as floats."""
    offsets = part.offsets
    lengths = geometry.edge_lengths(np.ascontiguousarray(part.vertices["position"]), offsets)
    with np.errstate(over="ignore"):
        pieces = np.exp2(np.ceil(np.log2(np.maximum(lengths / l_max, 1.0))))
        return np.add.reduceat(pieces, offsets[:-1])


def require_fitting_box(source: Source, case: Case, box: BoxState, comm: Communicator) -> None:
    """Refuse a polygon that spans several periodic boxes. Collective."""
    sides, widest = np.array(box.shape[:2]), np.zeros(2)
    for part in filter(len, source()):
        points, starts = part.vertices["position"], part.offsets[:-1]
        extents = np.maximum.reduceat(points, starts) - np.minimum.reduceat(points, starts)
        slack = np.where(part.polygons["rigid"], _WALL_BOXES / _FREE_BOXES, 1.0)[:, None]
        widest = np.maximum(widest, (extents / slack).max(axis=0))
    for axis, side, extent in zip("xy", sides, comm.max(widest), strict=True):
        if 0 < _FREE_BOXES * side < extent:
            raise InputError(
                f"{case.place(f'periodic.{axis}')}: the periodic box is too small for its "
                f"polygons: it is {side:g} long in {axis}, and one of them spans it many times"
            )
