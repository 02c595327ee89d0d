"""Adding up the contact forces.

Each contribution is rounded to a multiple of one power of two. Sums of those are exact, so their
order, and with it the lists, the threads and the ranks, cannot change a bit. For the same reason a
force can be taken back without a trace, when an outline changes after its contacts were added.
"""

import numpy as np

from polyhoop_mpi._compile.jit import inline, serial, threaded
from polyhoop_mpi._compile.lane_memory import (
    WORD,
    add_atomically,
    load,
    load_places,
    load_vectors,
    scatter_add,
    store_for_scatter,
)
from polyhoop_mpi._compile.lanes import WIDTH, bits, multiply_add
from polyhoop_mpi._compile.linking import address_of_kernel
from polyhoop_mpi._compile.native import lowest_bit
from polyhoop_mpi._kernels.contacts.chains import BORDER, INTERIOR, has_applied_any
from polyhoop_mpi._kernels.contacts.cursors import follow
from polyhoop_mpi._kernels.contacts.due import note_due_pairs
from polyhoop_mpi._kernels.team import on_all_threads
from polyhoop_mpi._state.world import Record, World


@inline
def _scatter(world: World, batch: Record, column: int, shift: int, terms: np.ndarray) -> None:
    """All of one kind at a time, since neighbouring pairs share the ends of their edges."""
    force, pairs, at = world.vertices.force, world.chains.pairs, 2 * batch.start + column
    count, k = batch.count, 0
    while k < count:
        scatter_add(force, load_places(pairs, at + 2 * k), shift, terms, k)
        k += WIDTH


@threaded(reads="chains laws model sections", writes="batches due vertices")
def _apply_batch(world: World, which: int) -> None:
    """The three forces of a pair cancel exactly."""
    model, batch = world.model, world.batches.table[which]
    count, rounder, sign, k = batch.count, model.rounder, batch.sign, 0
    on_vertices, on_starts, on_ends = batch.force, batch.u, batch.spare
    while k < count:
        f = sign * load_vectors(batch.force, k)
        on_vertex = (f + rounder) - rounder
        on_end = rounder - multiply_add(load(batch.xi, k), f, rounder)
        store_for_scatter(on_vertices, k, on_vertex)
        store_for_scatter(on_starts, k, -on_vertex - on_end)
        store_for_scatter(on_ends, k, on_end)
        k += WIDTH
    if batch.shared:
        force, pairs, touching = world.vertices.force, world.chains.pairs, batch.touching
        while touching:
            k, touching = lowest_bit(touching), touching & (touching - 1)
            vertex, edge = pairs[2 * (batch.start + k)], pairs[2 * (batch.start + k) + 1]
            add_atomically(force, vertex, on_vertices, k)
            add_atomically(force, edge, on_starts, k)
            add_atomically(force, edge + 2, on_ends, k)
    else:
        _scatter(world, batch, 0, 0, on_vertices)
        _scatter(world, batch, 1, 0, on_starts)
        _scatter(world, batch, 1, 1, on_ends)
    if model.theta > 0.0 and sign > 0.0:
        close = 0
        for k in range(0, count, WIDTH):
            close |= bits(load(batch.distance, k) < model.theta * model.h) << k
        if close & batch.touching:
            note_due_pairs(world, batch, close & batch.touching)


@threaded(reads="team", writes="batches")
def apply_stretch(world: World, thread: int, side: int, start: int, stop: int) -> None:
    """Some chains of one of a thread's queues. The caller keeps track of which are done."""
    batches = world.batches.table
    batches[2 * thread].shared = batches[2 * thread + 1].shared = side * (world.team.size > 1)
    follow(world, thread, start, stop, address_of_kernel(_apply_batch))


@inline
def _apply_queue(world: World, thread: int, side: int, slices: int) -> None:
    queue = world.chains.queues[2 * thread + side]
    stop = min(queue.applied + (queue.end - queue.applied) // slices + WORD, queue.end)
    apply_stretch(world, thread, side, queue.applied, stop)
    queue.applied = stop


@threaded(writes="chains")
def _apply_interior(world: World, thread: int) -> None:
    _apply_queue(world, thread, INTERIOR, world.chains.slices_left)


@threaded(writes="chains")
def _apply_border(world: World, thread: int) -> None:
    _apply_queue(world, thread, BORDER, 1)


@serial(writes="chains")
def apply_chains(world: World, side: int, slices: int) -> None:
    """Add the forces that are still missing on one side; of the interior, the next of `slices`."""
    chains, waiting = world.chains, 0
    for k in range(side, len(chains.queues), 2):
        waiting += chains.queues[k].end - chains.queues[k].applied
    if waiting:
        chains.slices_left = slices
        if side == INTERIOR:
            on_all_threads(world, address_of_kernel(_apply_interior))
        else:
            on_all_threads(world, address_of_kernel(_apply_border))


@serial(writes="batches")
def take_back(world: World, start: int, stop: int) -> None:
    batches = world.batches.table
    batches[0].sign = batches[1].sign = -1.0
    follow(world, 0, start, stop, address_of_kernel(_apply_batch))
    batches[0].sign = batches[1].sign = 1.0


@inline
def forget_contacts(world: World) -> None:
    """The forces have been spent, or set to zero."""
    for k in range(len(world.chains.queues)):
        world.chains.queues[k].applied = world.chains.queues[k].start
        world.chains.wasted += world.chains.queues[k].blanked
    world.due.tally[0].count = 0


@serial(writes="chains due vertices")
def restart_contacts(world: World) -> None:
    """Drop the forces that this step has added so far."""
    if has_applied_any(world.chains):
        for i in range(2 * world.vertices.end):
            world.vertices.force[i] = 0.0
    forget_contacts(world)
