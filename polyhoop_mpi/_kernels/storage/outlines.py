"""Kernels that store outlines in a World and put them to use."""

import numpy as np

from polyhoop_mpi._compile.heap import reserve
from polyhoop_mpi._compile.jit import inline, routine, task
from polyhoop_mpi._kernels.contacts.sections import drop_sections, open_sections
from polyhoop_mpi._kernels.mechanics.shape import measure, meets_fate, wrap
from polyhoop_mpi._state.world import LEAD, NONE, OVERREAD, TRAIL, Record, World


@routine
def claim_room(world: World, room: int) -> int:
    """Room for so many vertices, at the end of the arrays. Returns the index of the first."""
    first = world.tally.vertex_end + LEAD
    world.tally.vertex_end = end = first + room + TRAIL
    end += OVERREAD
    reserve(world, "position", 2 * end)
    reserve(world, "velocity", 2 * end)
    reserve(world, "force", 2 * end)
    reserve(world, "rest_length", end)
    reserve(world, "section_of", end)
    return first


@inline
def put_vertex(world: World, index: int, vertex: Record) -> None:
    for axis in range(2):
        world.position[2 * index + axis] = vertex.position[axis]
        world.velocity[2 * index + axis] = vertex.velocity[axis]
    world.rest_length[index] = vertex.rest_length


@inline
def get_vertex(world: World, index: int, vertex: Record) -> None:
    for axis in range(2):
        vertex.position[axis] = world.position[2 * index + axis]
        vertex.velocity[axis] = world.velocity[2 * index + axis]
    vertex.rest_length = world.rest_length[index]


@routine
def flag(world: World, row: int) -> None:
    """Have the next step look at a polygon."""
    tally = world.tally
    if not world.slots[row].flagged:
        world.slots[row].flagged = 1
        reserve(world, "flagged", tally.flagged_count + 1)
        world.flagged[tally.flagged_count] = row
        tally.flagged_count += 1
        tally.fates += meets_fate(world.polygons[row])


@inline
def _count(world: World, polygon: Record, sign: int) -> None:
    if polygon.rigid:
        world.tally.rigid_vertices += sign * polygon.size
    else:
        world.tally.own_polygons += sign
        world.tally.own_vertices += sign * polygon.size


@task
def open_polygon(world: World, row: int) -> None:
    """Derive all that stepping needs from a polygon's stored vertices."""
    polygon, slot = world.polygons[row], world.slots[row]
    first, size = slot.first, polygon.size
    wrap(world.position, first, size)
    wrap(world.velocity, first, size)
    slot.rest_sum = 0.0
    for i in range(first, first + size):
        slot.rest_sum += world.rest_length[i]
    for i in range(first - LEAD, first + size + TRAIL):
        world.force[2 * i] = world.force[2 * i + 1] = 0.0
        if not first <= i < first + size:
            world.rest_length[i] = 1.0
    slot.kinked = measure(world, polygon, slot)
    open_sections(world, row)
    _count(world, polygon, 1)
    if slot.misshapen or meets_fate(polygon):
        flag(world, row)


@task
def close_polygon(world: World, row: int) -> None:
    """Take a polygon out of use. Its row stays, with size 0."""
    drop_sections(world, row)
    _count(world, world.polygons[row], -1)
    world.polygons[row].size = 0


@task
def append(world: World, vertices: np.ndarray, count: int, spare: int, after: int) -> None:
    """Store the vertices of the next `count` rows of `polygons`, each with `spare` room to grow.

    They join the thread of row `after`, right behind it, or else the first thread.
    """
    reserve(world, "slots", world.tally.rows + count)
    done = 0
    for row in range(world.tally.rows, world.tally.rows + count):
        size, slot = world.polygons[row].size, world.slots[row]
        slot.room = size + spare
        slot.first = claim_room(world, size + spare)
        for i in range(size):
            put_vertex(world, slot.first + i, vertices[done + i])
        done += size
        slot.section, slot.flagged = NONE, 0
        if after == NONE:
            slot.thread, slot.margin = 0, 0.0
            slot.next, world.workers[0].polygon = world.workers[0].polygon, row
        else:
            slot.thread, slot.margin = world.slots[after].thread, world.slots[after].margin
            slot.next, world.slots[after].next = world.slots[after].next, row
    world.tally.rows += count


@task
def read(world: World, rows: np.ndarray, vertices: np.ndarray) -> None:
    done = 0
    for k in range(len(rows)):
        first, size = world.slots[rows[k]].first, world.polygons[rows[k]].size
        for i in range(size):
            get_vertex(world, first + i, vertices[done + i])
        done += size
