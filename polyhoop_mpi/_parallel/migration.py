"""Handing whole polygons to other ranks, a bounded amount at a time."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from polyhoop_mpi._kernels.storage.polygons import add, deposit, extract, remove
from polyhoop_mpi._parallel.communicator import Communicator
from polyhoop_mpi._parallel.partition import Partition
from polyhoop_mpi._state.ensemble import Ensemble, Source, parts
from polyhoop_mpi._state.geometry import centroids as centroids_of
from polyhoop_mpi._state.world import World


def send(comm: Communicator, outgoing: Mapping[int, Ensemble]) -> list[Ensemble]:
    """Collective: send polygons to the ranks named, and return those that came."""
    messages = comm.exchange({rank: part.packed() for rank, part in outgoing.items()}, np.uint8)
    return list(map(Ensemble.unpacked, messages.values()))


def _deliver(comm: Communicator, loads: Iterator[dict[int, Ensemble]]) -> Iterator[Ensemble]:
    while True:
        with comm.agreeing():
            outgoing = next(loads, None)
        if not comm.max([outgoing is not None])[0]:
            return
        yield from send(comm, outgoing or {}) if comm.size > 1 else (outgoing or {}).values()


def migrate(
    world: World,
    comm: Communicator,
    rows: np.ndarray,
    owners: np.ndarray,
    copy_of: Callable[[World, np.ndarray], Ensemble] = extract,
) -> None:
    """Collective: give these rows to their new owners."""

    def loads() -> Iterator[dict[int, Ensemble]]:
        for part in parts(world.polygons.state["size"][rows]):
            leaving, to = rows[part], owners[part]
            yield {rank: copy_of(world, leaving[to == rank]) for rank in np.unique(to)}
            for row in leaving:
                remove(world, row)

    for part in _deliver(comm, loads()):
        add(world, part)


def centroids_in(ensemble: Ensemble) -> np.ndarray:
    points = np.ascontiguousarray(ensemble.vertices["position"])
    found = centroids_of(points, ensemble.offsets)
    return np.where(np.isfinite(found), found, points[ensemble.offsets[:-1]])


def scout(comm: Communicator, source: Source) -> tuple[np.ndarray, np.ndarray, Ensemble]:
    """Collective: centroids and sizes of this rank's free polygons, and everyone's rigid ones."""
    centroids, sizes, rigid = [np.zeros((0, 2))], [np.zeros(0, np.int32)], []
    with comm.agreeing():
        for part in source():
            free = part.polygons["rigid"] == 0
            centroids.append(centroids_in(part)[free])
            sizes.append(part.polygons["size"][free])
            if not free.all():
                rigid.append(part.take(~free))
    own = Ensemble.join(rigid)
    messages = comm.parts(own.packed()[: None if len(own) else 0])
    all_rigid = Ensemble.join([Ensemble.unpacked(each) for each in messages if len(each)])
    return np.concatenate(centroids), np.concatenate(sizes), all_rigid


def distribute(world: World, comm: Communicator, source: Source, partition: Partition) -> None:
    """Collective: store each free polygon of a source on its owner, to be laid out."""

    def loads() -> Iterator[dict[int, Ensemble]]:
        for part in source():
            free = part.polygons["rigid"] == 0
            if comm.size == 1 and free.all():
                yield {0: part}
                continue
            to = partition.owners(centroids_in(part))
            yield {rank: part.take(free & (to == rank)) for rank in np.unique(to[free])}

    for part in _deliver(comm, loads()):
        deposit(world, part)
