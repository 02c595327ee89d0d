"""Neighbour exchanges (T1 events): two polygons part, and two that both touch come together."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import combinations

import numpy as np

from polyhoop_mpi._analysis.arrays import FrameArrays

_COLUMNS = ("frame", "time", "lost_a", "lost_b", "gained_a", "gained_b")
_EXCHANGE = np.dtype([(name, "f8" if name == "time" else "i8") for name in _COLUMNS])


def find_exchanges(frames: Iterable[FrameArrays]) -> dict[str, np.ndarray]:
    """The loss and the gain may show in different frames. The later one dates the exchange."""
    found: list[tuple] = []
    known: set[int] = set()
    before, lost, gained = (set[tuple[int, int]]() for _ in range(3))
    for frame in frames:
        free = set(frame["id"][frame["rigid"] == 0].tolist())
        now = {(a, b) for a, b in frame.contacts.tolist() if a in free and b in free}
        lasting, known = free & known, free
        ended, begun = before - now, now - before
        lost, gained = (lost - begun) | (ended - gained), (gained - ended) | (begun - lost)
        lost, gained = ({p for p in pairs if lasting.issuperset(p)} for pairs in (lost, gained))
        neighbors = defaultdict(set)
        for a, b in now:
            neighbors[a].add(b)
            neighbors[b].add(a)
        for a, b in sorted(lost):
            for pair in combinations(sorted(neighbors[a] & neighbors[b]), 2):
                if pair in gained:
                    found.append((frame.number, frame.time, a, b, *pair))
                    lost.remove((a, b))
                    gained.remove(pair)
                    break
        before = now
    table = np.array(found, _EXCHANGE)
    return {name: table[name].copy() for name in _COLUMNS}
