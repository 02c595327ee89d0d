"""Keeping the work even: how many ranks own strips, where the cuts are, who hands over what."""

import numpy as np

from polyhoop_mpi._kernels.mechanics.measures import centroids
from polyhoop_mpi._kernels.storage.polygons import deposit, live_rows
from polyhoop_mpi._parallel.communicator import Communicator
from polyhoop_mpi._parallel.migration import distribute, migrate, scout
from polyhoop_mpi._parallel.strips import ONE_STRIP, Strips, balanced_strips
from polyhoop_mpi._state.ensemble import Source
from polyhoop_mpi._state.world import World

_TOLERATED_IMBALANCE = 1.03
_WORTHWHILE_GAIN = 1.01
_TOLERATED_OVERSHOOT = 0.5  # of the square root of a polygon's area
_GROWTH, _DECLINE = 1.25, 0.8


def workers_for(polygons: int, vertices: int, least_share: int, most: int, present: int = 0) -> int:
    """How many ranks or threads the work is worth. It keeps the present number while that fits."""
    shares = min(vertices / least_share, polygons)
    worth = max(1, min(int(shares), most))
    if worth == most or worth >= _GROWTH * present or shares < _DECLINE * present:
        return worth
    return present


class Balancer:
    """All methods are collective. After one that moves polygons, the World must be laid out."""

    def __init__(self, world: World, least_share: int) -> None:
        self._world, self._least_share = world, least_share
        self.strips = ONE_STRIP
        self.migrations = self.rebalances = 0

    def fill(self, comm: Communicator, source: Source) -> None:
        """Every rank gets the rigid polygons, which never change, and its strip of the others."""
        points, sizes, rigid = scout(comm, source)
        polygons, vertices = comm.sum([len(sizes), sizes.sum()]).tolist()
        count = workers_for(polygons, vertices, self._least_share, comm.size)
        self.strips = balanced_strips(comm, points, sizes, count, ONE_STRIP)
        deposit(self._world, rigid)
        distribute(self._world, comm, source, self.strips)

    def strips_wanted(self, polygons: int, vertices: int, ranks: int) -> int:
        return workers_for(polygons, vertices, self._least_share, ranks, self.strips.count)

    def regroup(self, comm: Communicator, count: int) -> None:
        """Change the number of strips. `comm` holds the idle ranks too."""
        rows = live_rows(self._world)
        points, sizes = centroids(self._world, rows), self._world.polygons["size"][rows]
        former = comm.broadcast(self.strips)
        self.rebalances += 1
        self._adopt(comm, balanced_strips(comm, points, sizes, count, former), rows, points)

    def even_out(self, comm: Communicator) -> bool:
        """Move cuts and polygons, if that is due, among the owners of strips."""
        world, strips = self._world, self.strips
        rows = live_rows(world)
        points, sizes = centroids(world, rows), world.polygons["size"][rows]
        tolerated = _TOLERATED_OVERSHOOT * np.sqrt(np.abs(world.polygons["area"][rows]))
        strayed = (strips.overshoot(points, comm.rank) > tolerated).any()
        heaviest, anyone_strayed = comm.max([sizes.sum(), strayed])
        mean = comm.sum([sizes.sum()])[0] / comm.size

        def heaviest_under(trial: Strips) -> float:
            return float(comm.sum(np.bincount(trial.owners(points), sizes, comm.size) * 1.0).max())

        if anyone_strayed:
            heaviest = heaviest_under(strips)
        if heaviest > _TOLERATED_IMBALANCE * mean:
            better = balanced_strips(comm, points, sizes, comm.size, strips)
            if heaviest > _WORTHWHILE_GAIN * heaviest_under(better):
                strips = better
                self.rebalances += 1
        if strips is self.strips and not anyone_strayed:
            return False
        self._adopt(comm, strips, rows, points)
        return True

    def _adopt(
        self, comm: Communicator, strips: Strips, rows: np.ndarray, points: np.ndarray
    ) -> None:
        self.strips, owners = strips, strips.owners(points)
        leaving = owners != comm.rank
        self.migrations += int(leaving.sum())
        migrate(self._world, comm, rows[leaving], owners[leaving])
