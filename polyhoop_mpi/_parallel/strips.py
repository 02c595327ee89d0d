"""Where the strips lie. A rank owns the polygons whose centroids are in its strip."""

from dataclasses import dataclass

import numpy as np

from polyhoop_mpi._parallel.communicator import Communicator
from polyhoop_mpi._state.ensemble import offsets_of

_TILT = 1e-6  # lets a cut pass through a row of a lattice, whose centroids would all tie
_PROBES, _REFINEMENTS = 32, 8  # each refinement narrows a cut down by the number of probes
_AXIS_HYSTERESIS = 1.3


@dataclass(frozen=True)
class Strips:
    axis: int
    cuts: np.ndarray  # ascending; one fewer than there are strips

    @property
    def count(self) -> int:
        return len(self.cuts) + 1

    def along(self, centroids: np.ndarray) -> np.ndarray:
        return centroids[:, self.axis] + _TILT * centroids[:, 1 - self.axis]

    def owners(self, centroids: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.cuts, self.along(centroids))

    def overshoot(self, centroids: np.ndarray, rank: int) -> np.ndarray:
        """How far each centroid lies outside a rank's strip; negative inside it."""
        low, high = np.concatenate([[-np.inf], self.cuts, [np.inf]])[rank : rank + 2]
        along = self.along(centroids)
        return np.maximum(low - along, along - high)


ONE_STRIP = Strips(0, np.zeros(0))


def balanced_strips(
    comm: Communicator, centroids: np.ndarray, loads: np.ndarray, count: int, former: Strips
) -> Strips:
    """Collective: `count` strips of equal load, cut across the longer axis. Nothing is gathered."""
    if count == 1:
        return ONE_STRIP
    bounds = [-centroids.min(axis=0, initial=np.inf), centroids.max(axis=0, initial=-np.inf)]
    extent, axis = comm.max(bounds).sum(axis=0), former.axis
    if extent[1 - axis] > (_AXIS_HYSTERESIS if former.count > 1 else 1.01) * extent[axis]:
        axis = 1 - axis
    along = Strips(axis, former.cuts).along(centroids)
    order = np.argsort(along)
    along, below = along[order], offsets_of(loads[order])
    least, most = comm.max([-along.min(initial=np.inf), along.max(initial=-np.inf)]) * [-1, 1]
    wanted = comm.sum([below[-1]]) * np.arange(1, count) / count

    low, high = np.full(count - 1, np.nextafter(least, -np.inf)), np.full(count - 1, most)
    each = np.arange(count - 1)
    for _ in range(_REFINEMENTS):
        probes = np.linspace(low, high, _PROBES + 1, axis=1)
        load = comm.sum(below[np.searchsorted(along, probes, side="right")])
        above = np.clip((load < wanted[:, None]).sum(axis=1), 1, _PROBES)
        low, high = probes[each, above - 1], probes[each, above]
    lower_is_closer = wanted - load[each, above - 1] < load[each, above] - wanted
    return Strips(axis, np.sort(np.where(lower_is_closer, low, high)))
