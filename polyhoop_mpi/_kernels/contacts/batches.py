"""Sifting candidates into batches of pairs that touch, and giving each pair its law.

Most candidates fail the cheap test. The costly part then runs on full lanes.
"""

import math

from polyhoop_mpi._compile.jit import inline, routine
from polyhoop_mpi._compile.lane_memory import copy_two, load, load_places, store
from polyhoop_mpi._compile.lanes import WIDTH, bits
from polyhoop_mpi._compile.native import lowest_bit, prefetch
from polyhoop_mpi._kernels.contacts.law import approach, touches
from polyhoop_mpi._kernels.contacts.search import pad
from polyhoop_mpi._state.world import Record, World


@inline
def sift(world: World, batch: Record, start: int, stop: int, reach_squared: float) -> None:
    """Append those of at most SIFTED_AT_ONCE candidates that touch.

    The tests only set bits. A store whose address hung on a test would hold up the next loads.
    """
    position, pairs, touching, k = world.position, world.pairs, 0, start
    while k < stop:
        vertices, edges = load_places(pairs, 2 * k), load_places(pairs, 2 * k + 1)
        touching |= bits(touches(position, vertices, edges, reach_squared)) << (k - start)
        k += WIDTH
    count = batch.count
    while touching:
        copy_two(batch.pairs, count, pairs, start + lowest_bit(touching))
        touching &= touching - 1
        count += 1
    batch.count = count


@inline
def pair_at(batch: Record, k: int) -> tuple[int, int]:
    """The vertex of a pair, and the first vertex of its edge."""
    return batch.pairs[2 * k] >> 1, batch.pairs[2 * k + 1] >> 1


@inline
def law_index(world: World, vertex_side: Record, edge_side: Record) -> int:
    return vertex_side.law_class * world.model.classes + edge_side.law_class


@routine
def _within_thickness(world: World, first: int, size: int, vertex: int, edge: int) -> bool:
    """Whether the way along the outline from the vertex to an end of the edge is at most h."""
    position = world.position
    for direction in (1, -1):
        at, way = vertex - first, 0.0
        goal = edge - first if direction == 1 else (edge - first + 1) % size
        while at != goal and way <= world.model.h:
            here, there = 2 * (first + at), 2 * (first + at + direction)
            dx, dy = position[there] - position[here], position[there + 1] - position[here + 1]
            way += math.sqrt(dx * dx + dy * dy)
            at += direction
            at += size * ((at < 0) - (at == size))
        if way <= world.model.h:
            return True
    return False


@routine
def assign_laws(world: World, batch: Record, spare_thick_outline: bool) -> None:
    """Fill in adhesion and friction, and which of an edge's nodes may take part."""
    for k in range(batch.count):
        vertex, edge = pair_at(batch, k)
        vertex_side = world.sections[world.section_of[vertex]]
        edge_side = world.sections[world.section_of[edge]]
        if vertex_side.row != edge_side.row:
            law = world.pair_laws[law_index(world, vertex_side, edge_side)]
            batch.k_h[k], batch.mu[k] = law.k_h, law.mu
            batch.by_start[k] = batch.by_end[k] = 1.0
            continue
        batch.k_h[k] = batch.mu[k] = 0.0
        first, size = world.slots[edge_side.row].first, world.polygons[edge_side.row].size
        if spare_thick_outline and _within_thickness(world, first, size, vertex, edge):
            batch.by_start[k] = batch.by_end[k] = 0.0
        else:  # a node has no contact with its two neighbours
            apart = vertex - edge if vertex > edge else vertex - edge + size
            batch.by_start[k], batch.by_end[k] = apart != size - 1, apart != 2


@inline
def measure_batch(world: World, batch: Record) -> None:
    """Fill in the geometry of each pair, in a loop of its own: its root and division are slow."""
    position, pairs, count, varied = world.position, batch.pairs, batch.count, batch.varied
    velocity, force = world.velocity, world.force
    pad(pairs, 0, count)
    k = 0
    while k < count:
        vertices, edges = load_places(pairs, 2 * k), load_places(pairs, 2 * k + 1)
        for i in range(0, WIDTH, WIDTH - 1):  # for the loop that applies the forces
            prefetch(velocity, vertices[i])
            prefetch(force, vertices[i])
            prefetch(velocity, edges[i])
            prefetch(force, edges[i])
        by_start, by_end = load(batch.by_start, k * varied), load(batch.by_end, k * varied)
        u, distance, xi, weight = approach(position, vertices, edges, by_start, by_end)
        store(batch.u_x, k, u.x)
        store(batch.u_y, k, u.y)
        store(batch.distance, k, distance)
        store(batch.xi, k, xi)
        store(batch.weight, k, weight)
        k += WIDTH
