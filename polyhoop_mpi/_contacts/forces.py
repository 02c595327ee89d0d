"""Adding up the contact forces.

Each contribution is rounded to a multiple of one power of two. Sums of those are exact, so their
order, and with it the lists, the threads and the ranks, cannot change a bit.
"""

from polyhoop_mpi._compile.jit import inline, routine, task
from polyhoop_mpi._compile.lane_memory import (
    gather,
    load,
    load_places,
    scatter_add,
    scatter_add_atomically,
)
from polyhoop_mpi._compile.lanes import WIDTH, select
from polyhoop_mpi._contacts.batches import assign_laws, sift
from polyhoop_mpi._contacts.law import approach, contact_force
from polyhoop_mpi._contacts.search import pad, purge, whole_lanes
from polyhoop_mpi._world import BATCH_SIZE, NONE, Record, World


@routine
def _apply(world: World, batch: Record, shared: bool) -> None:
    """Add a batch's forces and empty it; `shared` if other threads add to the same vertices."""
    model, position, velocity, force = world.model, world.position, world.velocity, world.force
    pairs, count, varied, rounder = batch.pairs, batch.count, batch.varied, model.rounder
    if varied:
        assign_laws(world, batch, model.l_min < model.h)
    pad(pairs, 0, count)
    k = 0
    while k < count:
        vertices, edges, law = load_places(pairs, 2 * k), load_places(pairs, 2 * k + 1), k * varied
        by_start, by_end = load(batch.by_start, law), load(batch.by_end, law)
        u, distance, xi, weight = approach(position, vertices, edges, by_start, by_end)
        v_start = gather(velocity, edges, 0)
        w = gather(velocity, vertices, 0) - v_start - xi * (gather(velocity, edges, 1) - v_start)
        w = select(weight > 0.0, w, 0.0)
        f = weight * contact_force(model, load(batch.k_h, law), load(batch.mu, law), u, distance, w)
        on_vertex = (f + rounder) - rounder
        on_end = rounder - (xi * f + rounder)
        on_start = -on_vertex - on_end
        if shared:
            scatter_add_atomically(force, vertices, 0, on_vertex)
            scatter_add_atomically(force, edges, 0, on_start)
            scatter_add_atomically(force, edges, 1, on_end)
        else:
            scatter_add(force, vertices, 0, on_vertex)
            scatter_add(force, edges, 0, on_start)
            scatter_add(force, edges, 1, on_end)
        k += WIDTH
    batch.count = 0


@inline
def _feed(world: World, batch: Record, start: int, count: int, shared: bool) -> None:
    stop, reach = start + count, world.model.reach
    while start < stop:
        sift(world, batch, start, min(stop, start + BATCH_SIZE), reach * reach)
        start += BATCH_SIZE
        if batch.count >= BATCH_SIZE:
            _apply(world, batch, shared)


@inline
def _feed_section(world: World, thread: int, own: Record, shared: bool) -> None:
    if own.stale:
        purge(world, own)
    _feed(world, world.batches[2 * thread], own.start, own.own_pairs, shared)
    others = own.start + whole_lanes(own.own_pairs)
    _feed(world, world.batches[2 * thread + 1], others, own.other_pairs, shared)


@inline
def _flush(world: World, thread: int, shared: bool) -> None:
    for k in range(2 * thread, 2 * thread + 2):
        _apply(world, world.batches[k], shared)


@task
def interior_contacts(world: World, thread: int) -> None:
    """The contacts among one thread's own polygons. The other lists are put off."""
    worker, slots, sections = world.workers[thread], world.slots, world.sections
    worker.deferred = NONE
    row = worker.polygon
    while row >= 0:
        section = slots[row].section
        while section >= 0:
            own = sections[section]
            if own.border:
                own.next_deferred, worker.deferred = worker.deferred, section
            else:
                _feed_section(world, thread, own, False)
            section = own.next
        row = slots[row].next
    _flush(world, thread, False)


@task
def border_contacts(world: World, thread: int) -> None:
    """The lists that one thread put off, and its share of the ghosts' lists."""
    threads, ghosts = world.team.size, world.tally.ghost_count
    deferred, ghost = world.workers[thread].deferred, ghosts * thread // threads
    while deferred >= 0 or ghost < ghosts * (thread + 1) // threads:
        if deferred >= 0:
            own = world.sections[deferred]
            deferred = own.next_deferred
        else:
            own = world.sections[world.ghosts[ghost].section]
            ghost += 1
        _feed_section(world, thread, own, threads > 1)
    _flush(world, thread, threads > 1)
