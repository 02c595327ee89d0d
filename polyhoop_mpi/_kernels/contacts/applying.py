"""Adding up the contact forces.

Each contribution is rounded to a multiple of one power of two. Sums of those are exact, so their
order, and with it the lists, the threads and the ranks, cannot change a bit.
"""

from polyhoop_mpi._compile.jit import inline, task
from polyhoop_mpi._compile.lane_memory import (
    gather,
    load,
    load_places,
    scatter_add,
    scatter_add_atomically,
)
from polyhoop_mpi._compile.lanes import WIDTH, multiply_add, vectors
from polyhoop_mpi._compile.native import call_kernel, prefetch
from polyhoop_mpi._kernels.contacts.batches import assign_laws, measure_batch, sift
from polyhoop_mpi._kernels.contacts.law import contact_force
from polyhoop_mpi._kernels.contacts.search import purge, whole_lanes
from polyhoop_mpi._state.world import BATCH_SIZE, NONE, SIFTED_AT_ONCE, Record, Task, World

_LOOKAHEAD = 4  # sections
_CACHED_VERTICES = 3000


@task
def apply_batch(world: World, which: int) -> None:
    """Add a batch's forces and empty it. The three forces of a pair cancel exactly."""
    model, velocity, force, batch = world.model, world.velocity, world.force, world.batches[which]
    pairs, count, varied, rounder = batch.pairs, batch.count, batch.varied, model.rounder
    if varied:
        assign_laws(world, batch, model.l_min < model.h)
    measure_batch(world, batch)
    k = 0
    while k < count:
        vertices, edges, law = load_places(pairs, 2 * k), load_places(pairs, 2 * k + 1), k * varied
        u, xi = vectors(load(batch.u_x, k), load(batch.u_y, k)), load(batch.xi, k)
        v_start = gather(velocity, edges, 0)
        w = gather(velocity, vertices, 0) - v_start
        w = multiply_add(-xi, gather(velocity, edges, 1) - v_start, w)
        k_h, mu, weight = load(batch.k_h, law), load(batch.mu, law), load(batch.weight, k)
        f = contact_force(model, k_h, mu, weight, u, load(batch.distance, k), w)
        on_vertex = (f + rounder) - rounder
        on_end = rounder - multiply_add(xi, f, rounder)
        if batch.shared:
            scatter_add_atomically(force, vertices, 0, on_vertex)
            scatter_add_atomically(force, edges, 0, -on_vertex - on_end)
            scatter_add_atomically(force, edges, 1, on_end)
        else:
            scatter_add(force, vertices, 0, on_vertex)
            scatter_add(force, edges, 0, -on_vertex - on_end)
            scatter_add(force, edges, 1, on_end)
        k += WIDTH
    batch.count = 0


@inline
def _feed(world: World, which: int, start: int, count: int) -> None:
    stop, reach = start + count, world.model.reach
    while start < stop:
        sift(world, world.batches[which], start, min(stop, start + SIFTED_AT_ONCE), reach * reach)
        start += SIFTED_AT_ONCE
        if world.batches[which].count >= BATCH_SIZE:
            call_kernel(world.tasks[Task.APPLY], world, which)


@inline
def _feed_section(world: World, thread: int, own: Record) -> None:
    if own.stale:
        purge(world, own)
    _feed(world, 2 * thread, own.start, own.own_pairs)
    _feed(world, 2 * thread + 1, own.start + whole_lanes(own.own_pairs), own.other_pairs)


@inline
def _flush(world: World, thread: int) -> None:
    for which in range(2 * thread, 2 * thread + 2):
        if world.batches[which].count:
            call_kernel(world.tasks[Task.APPLY], world, which)
        world.batches[which].shared = False


@inline
def _prefetch(world: World, section: int) -> None:
    """Ask for what a later section needs. Gathers hide the walk through memory from the CPU."""
    later = world.sections[min(section + _LOOKAHEAD, world.tally.section_end - 1)]
    prefetch(world.sections, section + 3 * _LOOKAHEAD)
    for line in range(5):
        prefetch(world.position, 2 * later.first + 8 * line)
    for line in range(7):
        prefetch(world.pairs, 2 * later.start + 16 * line)


@task
def interior_contacts(world: World, thread: int) -> None:
    """The contacts among one thread's own polygons. The other lists are put off."""
    worker, slots, sections = world.workers[thread], world.slots, world.sections
    worker.deferred, outgrows_cache = NONE, world.tally.vertex_end > _CACHED_VERTICES
    row = worker.polygon
    while row >= 0:
        section = slots[row].section
        while section >= 0:
            own = sections[section]
            if own.border:
                own.next_noted, worker.deferred = worker.deferred, section
            else:
                if outgrows_cache:
                    _prefetch(world, section)
                _feed_section(world, thread, own)
            section = own.next
        row = slots[row].next
    _flush(world, thread)


@task
def border_contacts(world: World, thread: int) -> None:
    """The lists that one thread put off, and its share of the ghosts' lists."""
    threads, ghosts = world.team.size, world.tally.ghost_count
    deferred, ghost = world.workers[thread].deferred, ghosts * thread // threads
    world.batches[2 * thread].shared = world.batches[2 * thread + 1].shared = threads > 1
    while deferred >= 0 or ghost < ghosts * (thread + 1) // threads:
        if deferred >= 0:
            own = world.sections[deferred]
            deferred = own.next_noted
        else:
            own = world.sections[world.ghosts[ghost].section]
            ghost += 1
        _feed_section(world, thread, own)
    _flush(world, thread)
