"""Going through the contacts without applying them, for their energy."""

import math

from polyhoop_mpi._compile.jit import serial, threaded
from polyhoop_mpi._compile.linking import address_of_kernel
from polyhoop_mpi._compile.native import fetch_add
from polyhoop_mpi._kernels.contacts.batches import pair_at, section_at
from polyhoop_mpi._kernels.contacts.cursors import follow
from polyhoop_mpi._kernels.contacts.law import elastic_energy
from polyhoop_mpi._kernels.contacts.references import Kind
from polyhoop_mpi._kernels.team import on_all_threads
from polyhoop_mpi._state.world import World


@threaded(reads="batches chains model sections", writes="polygons")
def _tally_batch(world: World, which: int) -> None:
    """Each contact is left to the rank that owns its edge."""
    model, batch = world.model, world.batches.table[which]
    for k in range(batch.count):
        edge_side = section_at(world, pair_at(world, batch, k)[1])
        if batch.touching >> k & 1 and edge_side.kind == Kind.OWN:
            k_h = batch.k_h[k * batch.varied]
            energy = batch.weight[k] * elastic_energy(model, k_h, batch.distance[k])
            quanta = math.floor(energy / model.energy_quantum + 0.5)
            fetch_add(world.polygons.slots[edge_side.row], "contact_energy", quanta)


@threaded(reads="chains")
def _tally_share(world: World, thread: int) -> None:
    for k in range(2 * thread, 2 * thread + 2):
        queue = world.chains.queues[k]
        follow(world, thread, queue.start, queue.end, address_of_kernel(_tally_batch))


@serial()
def survey_contacts(world: World) -> None:
    """Add up each polygon's contact energy. Ghosts and lists must be up to date."""
    on_all_threads(world, address_of_kernel(_tally_share))
