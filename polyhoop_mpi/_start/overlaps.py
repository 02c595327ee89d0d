"""Finding a mesh in disguise: polygons with vertices of their own, but at the very same points.

Outlines that lie on each other have no direction in which to repel.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from polyhoop_mpi._parallel.communicator import Communicator
from polyhoop_mpi._state import geometry
from polyhoop_mpi._state.ensemble import Outlines, offsets_of

_NONE = 2**62


class Edge(NamedTuple):
    polygon: int
    ends: list[list[float]]  # in sorted order


def common_edge(
    parts: Callable[[], Iterable[Outlines]], rigid: int, comm: Communicator
) -> tuple[Edge, Edge] | None:
    """Two edges with the same ends, if there are any but between rigid polygons. Collective."""
    # The lowest bit marks an edge of a rigid polygon, which so sorts after a free twin.
    keys = np.zeros(0, np.int64)
    for part in parts():
        is_rigid = (part.ids < rigid) | (False if part.rigid is None else part.rigid != 0)
        keys.resize(len(keys) + len(part.points), refcheck=False)  # in place
        keys[-len(part.points) :] = 2 * _hashes(part) + np.repeat(is_rigid, part.sizes)
    keys.sort()
    if comm.size > 1:
        cuts = [2 * (_NONE * rank // comm.size) for rank in range(1, comm.size)]
        shares = dict(enumerate(np.split(keys, np.searchsorted(keys, cuts))))
        keys = np.concatenate(list(comm.exchange(shares, np.int64).values()))
        keys.sort()
    close = keys[:-1][np.diff(keys) <= 1]
    suspect = int(comm.min([close[close % 2 == 0].min(initial=2 * _NONE - 1)])[0])
    if suspect % 2:
        return None

    own = []
    for part in parts():
        offsets = offsets_of(part.sizes)
        following = geometry.successors(offsets)
        for i in np.flatnonzero(_hashes(part) == suspect // 2).tolist():
            polygon = int(part.ids[np.searchsorted(offsets, i, "right") - 1])
            own.append(Edge(polygon, sorted(part.points[[i, following[i]]].tolist())))
    first, *_, last = sorted(edge for edges in comm.allgather(own) for edge in edges)
    return (first, last) if first.ends == last.ends else None  # unless the hashes met by chance


def describe_common_edge(first: Edge, last: Edge, other: str) -> str:
    """`other` says where the first edge's polygon comes from."""
    (x0, y0), (x1, y1) = first.ends
    whom = "itself" if first == last else f"polygon {first.polygon}{other}"
    return (
        f"polygon {last.polygon} shares the vertices ({x0:g}, {y0:g}) and ({x1:g}, {y1:g}), and "
        f"the edge between them, with {whom}; leave a gap of h between outlines, or for an "
        "input set separate = true"
    )


def _hashes(part: Outlines) -> np.ndarray:
    """62 bits for each edge, whichever way it runs."""
    x, y = (part.points + 0.0).view(np.uint64).T  # adding zero turns −0 into 0
    points = _scramble(_scramble(x) + y)
    edges = points + points[geometry.successors(offsets_of(part.sizes))]
    return (edges >> np.uint64(2)).view(np.int64)


def _scramble(bits: np.ndarray) -> np.ndarray:
    for _ in range(2):
        bits = (bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return bits ^ (bits >> np.uint64(32))
