"""Who is whose neighbour.

Each rank claims a territory: a box round all its polygons, with room to spare. Ranks whose
territories overlap are linked. A rank raises the alarm while it still has several steps to go to
the edge of its own, and then all claim new ones.
"""

import numpy as np

from polyhoop_mpi._kernels.contacts.grid import BOUNDS
from polyhoop_mpi._kernels.contacts.references import Kind
from polyhoop_mpi._parallel.census import LAG
from polyhoop_mpi._parallel.communicator import Communicator
from polyhoop_mpi._parallel.ghosts import retire_all
from polyhoop_mpi._parallel.halo import LINK, settle_mail
from polyhoop_mpi._state.world import NONE, World

_SPARE_ROOM = 0.8  # of the grid's cell size: several edge lengths
_NAMES = BOUNDS.split()
_OUTWARD = np.array([-1.0, -1.0, 1.0, 1.0])


def _bounds_of(world: World, kind: Kind) -> np.ndarray:
    count = world.grid.end
    boxes, chosen = world.grid.boxes[:count], world.sections.table["kind"][:count] == kind
    low = [boxes[name].min(initial=np.inf, where=chosen) for name in _NAMES[:2]]
    return np.array(
        [*low, *(boxes[name].max(initial=-np.inf, where=chosen) for name in _NAMES[2:])]
    )


def _overlap(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.asarray(((a[..., :2] <= b[..., 2:]) & (a[..., 2:] >= b[..., :2])).all(axis=-1))


def claim_territories(world: World, comm: Communicator) -> None:
    """Collective. The ghosts go, and the next exchange brings them anew."""
    settle_mail(world)
    retire_all(world)
    halo = world.halo
    safe = _bounds_of(world, Kind.OWN) + _OUTWARD * _SPARE_ROOM * world.grid.cell_size
    halo.x_low, halo.y_low, halo.x_high, halo.y_high = safe
    lands = comm.table(safe + _OUTWARD * (LAG + 2) * world.model.stride_limit)
    ranks = np.flatnonzero(_overlap(lands, lands[comm.rank]))
    ranks = ranks[ranks != comm.rank]
    links = np.zeros(len(ranks), LINK)
    links["rank"] = ranks
    for k, name in enumerate(_NAMES):
        links[name] = lands[ranks, k]
    _open_links(world, links, comm)
    halo.is_watching = world.sections.tells_of_drops = comm.size > 1


def _open_links(world: World, links: np.ndarray, comm: Communicator) -> None:
    links["first_export"] = links["last_export"] = NONE
    world.halo.assign("links", links)
    world.halo.is_new, world.halo.is_outgrown, world.sections.dropped_count = True, False, 0
    world.sections.table["link"][: world.grid.end] = NONE
    world.exports.clear()
    world.foreign.clear(0, world.grid.cell_size, 1)
    twins = np.full(len(links), NONE)
    for parity, mail in enumerate((world.notices, world.runs)):
        mail.address_to(links["rank"], np.full(len(links), parity), twins)
