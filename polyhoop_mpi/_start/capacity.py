"""Refusing, before it is tried, a start that memory or floating point cannot hold."""

import numpy as np

from polyhoop_mpi._case.case import Case
from polyhoop_mpi._errors import InputError
from polyhoop_mpi._parallel.communicator import Communicator
from polyhoop_mpi._parallel.memory import shortage_of
from polyhoop_mpi._state import geometry
from polyhoop_mpi._state.ensemble import Ensemble, Source

# In units of the smaller of h and l_max, which then still span a million rounding errors.
FARTHEST_VERTEX = 1e9


def require_room(source: Source, case: Case, comm: Communicator, place: str) -> None:
    """Refuse a state that would be too large once its edges are halved to l_max. Collective."""
    vertices = farthest = 0.0
    for part in source():
        if len(part):
            vertices += float(refined_sizes(part, case.l_max).sum())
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
