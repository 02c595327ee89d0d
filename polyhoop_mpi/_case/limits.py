"""Refusing, before it is tried, a start that memory or floating point cannot hold."""

import contextlib
import ctypes
import functools
import math
import os
import platform
import resource

import numpy as np

from polyhoop_mpi import _geometry
from polyhoop_mpi._case.case import Case
from polyhoop_mpi._ensemble import Ensemble, Source
from polyhoop_mpi._errors import InputError
from polyhoop_mpi._parallel.communicator import Communicator
from polyhoop_mpi._parallel.control_groups import memory_limit

BYTES_PER_VERTEX = 160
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
    if shortage := _shortage(vertices, comm):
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


def require_room_for(vertices: float, comm: Communicator, place: str) -> None:
    """Refuse a count of vertices that the job's memory cannot hold. Collective."""
    if shortage := _shortage(vertices, comm):
        raise InputError(f"{place}: this asks for {shortage}")


def refined_sizes(part: Ensemble, l_max: float) -> np.ndarray:
    """How many vertices each polygon has once no edge is longer than l_max, as floats."""
    offsets = part.offsets
    lengths = _geometry.edge_lengths(np.ascontiguousarray(part.vertices["position"]), offsets)
    with np.errstate(over="ignore"):
        pieces = np.exp2(np.ceil(np.log2(np.maximum(lengths / l_max, 1.0))))
        return np.add.reduceat(pieces, offsets[:-1])


def release_freed_memory() -> None:
    """glibc keeps freed arrays of up to 32 MB for itself, on top of all that is mapped later."""
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def _shortage(vertices: float, comm: Communicator) -> str | None:
    nodes: dict[str, list[tuple[float, float]]] = {}
    for node, *limits in comm.allgather((platform.node(), node_memory(), _process_memory())):
        nodes.setdefault(node, []).append((limits[0], limits[1]))
    memory = sum(
        min(max(shared for shared, _ in ranks), sum(own for _, own in ranks))
        for ranks in nodes.values()
    )
    if vertices * BYTES_PER_VERTEX <= memory:
        return None
    return (
        f"{min(vertices, 1e300):.3g} vertices, but at {BYTES_PER_VERTEX} B each this job's "
        f"{memory / 1e9:.3g} GB of memory hold {memory / BYTES_PER_VERTEX:.3g}"
    )


@functools.cache
def node_memory() -> float:
    """Bytes of physical memory, or the limit of the batch job or container if that is lower."""
    memory = math.inf
    with contextlib.suppress(AttributeError, OSError, ValueError):
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min(memory, memory_limit())


def _process_memory() -> float:
    """The limit that `ulimit -v` sets."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if limit == resource.RLIM_INFINITY else limit
