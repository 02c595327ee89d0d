"""The exchange of ghosts, and the one reduction that goes with it.

Each rank publishes a territory: a box round all its polygons, with room to spare. It is sent the
runs of outline that reach into that box, by whichever ranks have them. When a rank outgrows its
territory, or a message its buffer, the reduction says so, and all ranks agree on new ones.
"""

import numpy as np

from polyhoop_mpi._parallel import ghosts
from polyhoop_mpi._parallel.communicator import Communicator, wait_yielding
from polyhoop_mpi._state.world import NONE, PEER, Kind, World

_TAG = 1
_BOUNDS = ("x_low", "y_low", "x_high", "y_high")
_SPARE_ROOM = 0.15  # of the grid's cell size: a few edge lengths
_RENEW, _BLOWN_UP, _POLYGONS = range(3)


class Halo:
    """Collective. Between `start` and `finish` a rank can work on what needs no ghosts."""

    def __init__(self, world: World, comm: Communicator) -> None:
        self._world, self._comm, self._tally = world, comm, world.tally
        self._report, self._sums = np.zeros((2, 3), np.int64)
        self._outbox = self._inbox = np.zeros(0)
        self._links: list[tuple[int, np.ndarray, np.ndarray]] = []
        self._requests: list[object] = []
        self.bytes_sent = 0
        world.resize("peers", 0)
        self._tally["outgrown"] = 1

    @property
    def polygon_count(self) -> int:
        """How many polygons, not rigid, all ranks had at the last `start`."""
        return int(self._sums[_POLYGONS])

    def start(self) -> None:
        tally = self._tally
        if self._comm.mpi is None:
            self._sums[_POLYGONS] = tally["own_polygons"]
            return
        fits = ghosts.pack(self._world, self._outbox)
        blown_up = tally["blown_up"] != NONE
        self._report[:] = tally["outgrown"] or not fits, blown_up, tally["own_polygons"]
        self._post(fits)
        self._requests.append(self._comm.mpi.Iallreduce(self._report, self._sums))

    def finish(self) -> bool:
        """False, on all ranks, if one of them had blown up."""
        if self._comm.mpi is None:
            return bool(self._tally["blown_up"] == NONE)
        wait_yielding(self._requests)
        if self._sums[_BLOWN_UP]:
            return False
        if self._sums[_RENEW]:
            self._renew()
        ghosts.unpack(self._world, self._inbox)
        return True

    def _post(self, fits: bool) -> None:
        mpi, self._requests = self._comm.mpi, []
        for rank, outgoing, incoming in self._links:
            message = outgoing[: 2 * int(outgoing[0]) if fits else 0]
            self._requests += mpi.Irecv(incoming, rank, _TAG), mpi.Isend(message, rank, _TAG)
            self.bytes_sent += message.nbytes

    def _own_territory(self) -> np.ndarray:
        count = self._tally["section_end"]
        boxes, own = self._world.boxes[:count], self._world.sections["kind"][:count] == Kind.OWN
        low = [boxes[name].min(initial=np.inf, where=own) for name in _BOUNDS[:2]]
        high = [boxes[name].max(initial=-np.inf, where=own) for name in _BOUNDS[2:]]
        spare = _SPARE_ROOM * self._tally["cell_size"]
        return np.concatenate([np.array(low) - spare, np.array(high) + spare])

    def _renew(self) -> None:
        world, comm = self._world, self._comm
        own, lands = self._own_territory(), np.empty((comm.size, 4))
        wait_yielding([comm.mpi.Iallgather(own, lands)])
        ranks = np.flatnonzero(((lands[:, :2] <= own[2:]) & (lands[:, 2:] >= own[:2])).all(axis=1))
        ranks = ranks[ranks != comm.rank]
        world.assign("peers", np.zeros(len(ranks), PEER))
        peers = world.peers
        peers["rank"], self._tally["outgrown"] = ranks, 0
        for k, name in enumerate(_BOUNDS):
            peers[name], world.territory[name] = lands[ranks, k], own[k]

        ghosts.offer_all(world)
        ghosts.pack(world, self._outbox)  # with no room, it only measures
        out_room = peers["out_used"] * 3 // 2 + 256
        in_room = np.empty_like(out_room)
        requests = []
        for k, rank in enumerate(ranks.tolist()):
            requests.append(comm.mpi.Irecv(in_room[k : k + 1], rank, _TAG))
            requests.append(comm.mpi.Isend(out_room[k : k + 1], rank, _TAG))
        wait_yielding(requests)

        peers["out_room"], peers["out_start"] = out_room, np.cumsum(out_room) - out_room
        peers["in_start"] = np.cumsum(in_room) - in_room
        self._outbox, self._inbox = np.empty(2 * out_room.sum()), np.empty(2 * in_room.sum())
        outgoing = np.split(self._outbox, 2 * peers["out_start"][1:])
        incoming = np.split(self._inbox, 2 * peers["in_start"][1:])
        self._links = list(zip(ranks.tolist(), outgoing, incoming, strict=False))
        self._post(ghosts.pack(world, self._outbox))
        wait_yielding(self._requests)
