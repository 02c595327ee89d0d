"""Which vertices a fusion drops: two chains are shortened until two seams can close them."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from polyhoop_mpi._kernels.topology.chains import Chain, Parents, Seam
from polyhoop_mpi._kernels.topology.segments import gap_between

# Each look for edges in a seam's way costs a pass over the outlines, so their number is capped.
_MAX_LOOKS = 16


class FusionRules(NamedTuple):
    h: float
    l_max: float


def _edges_from_ends(chains: tuple[Chain, Chain], edge: int) -> Iterator[tuple[Chain, int, int]]:
    """The chain that holds an edge, if any, and how many of its edges lie before and after."""
    for chain in chains:
        before = (edge - chain.head) % chain.size
        if 0 <= edge - chain.offset < chain.size and before < len(chain) - 1:
            yield chain, before, len(chain) - 2 - before


def drop_crossings(chains: tuple[Chain, Chain], crossings: np.ndarray, reach: float) -> None:
    """Shorten the chains past each crossing that lies within `reach` edges of their ends."""
    # All places are found before any end moves, so the order of the crossings cannot matter.
    ends = []
    for edges in crossings.tolist():
        places = [place for edge in edges for place in _edges_from_ends(chains, edge)]
        if all(min(before, after) <= reach for _, before, after in places):
            for chain, before, after in places:
                if before <= after:
                    ends.append((chain, chain.start + before + 1, chain.stop))
                else:
                    ends.append((chain, chain.start, chain.stop - after - 1))
    for chain, start, stop in ends:
        chain.start, chain.stop = max(chain.start, start), min(chain.stop, stop)


def widen(
    parents: Parents, chains: tuple[Chain, Chain], seams: Callable[[], tuple[Seam, Seam]], h: float
) -> bool:
    """Drop the four ends in turn until the seams are h apart and free. False if they never are."""
    one, two = chains
    turns = itertools.cycle(((two, 1, 0), (two, 0, 1), (one, 1, 0), (one, 0, 1)))
    looks = 0
    while looks < _MAX_LOOKS and min(len(one), len(two)) >= 2:
        first, second = seams()
        if gap_between(parents.points, *first, *second) >= h:
            if not parents.blocked((first, second), (one.path(), two.path())):
                return True
            looks += 1
        chain, from_start, from_stop = next(turns)
        chain.start += from_start
        chain.stop -= from_stop
    return False


def is_local(
    parents: Parents, chains: tuple[Chain, Chain], area_change: float, rules: FusionRules
) -> bool:
    """Whether the area gained or lost is a sliver along the dropped outline, and not a lobe."""
    dropped = len(parents.points) - len(chains[0]) - len(chains[1]) + 2
    edge = min(parents.length / len(parents.points), rules.l_max)
    return abs(area_change) <= (rules.h + rules.l_max) * max(dropped * edge, rules.h + rules.l_max)
