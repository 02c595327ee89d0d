"""Finding the candidates of a section: the (vertex, edge) pairs that may come into contact.

All candidates between two sections are in the list of the one that was searched last. A search
therefore writes one list. The lists of its partners only shrink, and do so when next they are read.
"""

import numpy as np

from polyhoop_mpi._compile.jit import inline, routine, task
from polyhoop_mpi._compile.lane_memory import copy_two, load_wide
from polyhoop_mpi._compile.lanes import (
    WIDTH,
    bits,
    dot,
    maximum,
    minimum,
    multiply_add,
    sqrt,
    vectors,
)
from polyhoop_mpi._compile.native import fetch_add, lowest_bit
from polyhoop_mpi._kernels.contacts import grid
from polyhoop_mpi._state.world import (
    DUMMY_EDGE,
    DUMMY_VERTEX,
    SECTION_SIZE,
    SIFTED_AT_ONCE,
    Kind,
    Record,
    World,
)

_MOST_FROM_ONE_PARTNER = 2 * SECTION_SIZE**2 + WIDTH


@inline
def whole_lanes(count: int) -> int:
    return (count + WIDTH - 1) & -WIDTH


@inline
def pad(pairs: np.ndarray, start: int, count: int) -> None:
    for k in range(start + count, start + whole_lanes(count)):
        pairs[2 * k], pairs[2 * k + 1] = 2 * DUMMY_VERTEX, 2 * DUMMY_EDGE


@routine
def _collect(world: World, of_vertices: int, of_edges: int, end: int) -> int:
    """Append to `found` the candidates among one section's vertices and another's edges."""
    points, outline = world.references[of_vertices], world.references[of_edges]
    vertex_side, edge_side = world.sections[of_vertices], world.sections[of_edges]
    box, found = world.boxes[of_edges], world.found
    shift_x = np.float32(points.anchor_x - outline.anchor_x)
    shift_y = np.float32(points.anchor_y - outline.anchor_y)
    x, y = load_wide(points.x, 0) + shift_x, load_wide(points.y, 0) + shift_y
    rim = points.margin + 0.5 * world.model.reach
    within = (x >= box.x_low - rim - outline.anchor_x) & (x <= box.x_high + rim - outline.anchor_x)
    within &= (y >= box.y_low - rim - outline.anchor_y) & (y <= box.y_high + rim - outline.anchor_y)
    vertices = bits(within) & ((1 << vertex_side.size) - 1)
    if vertices == 0:
        return end

    a = vectors(load_wide(outline.x, 0), load_wide(outline.y, 0))
    b = vectors(load_wide(outline.x, 1), load_wide(outline.y, 1))
    e, e_next = b - a, vectors(load_wide(outline.x, 2), load_wide(outline.y, 2)) - b
    inverse_square = 1.0 / maximum(dot(e, e), 1e-36)
    # Until the next search, a vertex can move this far against an edge, and the edge's ends this
    # far against each other. That bounds the change of a projection d·e by slip + wobble |d|.
    drift, wobble = points.margin + outline.margin, 2.0 * outline.margin
    slip = drift * (sqrt(maximum(dot(e, e), dot(e_next, e_next))) + wobble)
    reach = world.model.reach + drift
    edges = (1 << edge_side.size) - 1
    # A vertex cannot touch its own two edges, nor the next two unless the outline has a kink.
    period, spared = 0, 0
    if vertex_side.row == edge_side.row:
        period = world.polygons[edge_side.row].size
        spared = 1 if world.slots[edge_side.row].kinked else 2

    while vertices:
        i = lowest_bit(vertices)
        vertices &= vertices - 1
        d = vectors(points.x[i] + shift_x - a.x, points.y[i] + shift_y - a.y)
        along = dot(d, e)
        gap = multiply_add(-minimum(maximum(along * inverse_square, 0.0), 1.0), e, d)
        distance = sqrt(dot(gap, gap))
        leeway = multiply_add(wobble, distance, slip)
        # Before an edge's start there is no contact, nor past the corner at its end.
        past = minimum(dot(gap, e), dot(gap, e_next))
        near = bits((distance < reach) & (maximum(-along, past) <= leeway)) & edges
        vertex = vertex_side.first + i
        for step in range(-spared, spared):
            index = vertex_side.index + i + step
            index += period * ((index < 0) - (index >= period)) - edge_side.index
            near &= ~((0 <= index < SECTION_SIZE) << (index & 63))
        while near:
            edge = edge_side.first + lowest_bit(near)
            near &= near - 1
            found[np.uint64(2 * end)], found[np.uint64(2 * end + 1)] = 2 * vertex, 2 * edge
            end += 1
    return end


@routine
def _search(world: World, section: int, thread: int) -> bool:
    """Write a section's list. False if there was no room, and it must be tried again."""
    tally, sections, own = world.tally, world.sections, world.sections[section]
    start, room = thread * tally.search_room, tally.search_room
    partners = grid.overlapping(world, section, world.references[section].trail, start, room)
    end, own_pairs, border = start, 0, own.kind == Kind.GHOST
    for same_polygon in (True, False):
        for k in range(start, start + partners):
            partner = world.partners[k]
            other = sections[partner]
            if (other.row == own.row) != same_polygon:
                continue
            if own.kind != Kind.OWN and other.kind != Kind.OWN:
                continue
            if other.stamp != own.stamp:
                other.stale = 1
            elif partner > section:  # the later one takes it, and finds the other in the cache
                continue
            if not grid.overlap(world.boxes[section], world.boxes[partner], 0.0):
                continue  # it was near the previous box only
            if partners == room or end + _MOST_FROM_ONE_PARTNER > start + room:
                tally.short_of_room = 1
                return False
            before = end
            if other.kind != Kind.RIGID:
                end = _collect(world, section, partner, end)
            if own.kind != Kind.RIGID and partner != section:
                end = _collect(world, partner, section, end)
            border |= (end > before) & (other.thread != own.thread)
        if same_polygon:
            own_pairs = end - start
            pad(world.found, start, own_pairs)
            end = start + whole_lanes(own_pairs)
    if partners == room:
        tally.short_of_room = 1
        return False

    count = whole_lanes(end - start)
    pad(world.found, start, end - start)
    if count > own.room:
        ample = whole_lanes(count + count // 8)
        place = fetch_add(tally, "pair_end", ample)
        if 2 * (place + ample) > len(world.pairs):
            return False
        own.start, own.room = place, ample
    for k in range(count):
        copy_two(world.pairs, own.start + k, world.found, start + k)
    own.own_pairs, own.other_pairs = own_pairs, end - start - whole_lanes(own_pairs)
    own.stale, own.border = 0, border
    return True


@task
def search(world: World, thread: int) -> None:
    """One thread's share of the queued searches."""
    count, threads = world.tally.dirty_count, world.team.size
    for k in range(count * thread // threads, count * (thread + 1) // threads):
        section = world.dirty[k]
        own = world.sections[section]
        if own.kind == Kind.UNUSED or _search(world, section, thread):
            own.queued = 0


@inline
def _keep_current(world: World, stamp: int, start: int, count: int, to: int) -> int:
    pairs, sections, section_of = world.pairs, world.sections, world.section_of
    end, stop = to, start + count
    while start < stop:  # first the tests, then the moves, as in `sift`
        current = 0
        for k in range(start, min(start + SIFTED_AT_ONCE, stop)):
            vertex, edge = pairs[np.uint64(2 * k)] >> 1, pairs[np.uint64(2 * k + 1)] >> 1
            latest = max(sections[section_of[vertex]].stamp, sections[section_of[edge]].stamp)
            current |= (latest <= stamp) << (k - start)
        while current:
            copy_two(pairs, end, pairs, start + lowest_bit(current))
            current &= current - 1
            end += 1
        start += SIFTED_AT_ONCE
    pad(pairs, to, end - to)
    return end - to


@routine
def purge(world: World, own: Record) -> None:
    """Drop from a stale list the candidates with sections that were searched, or dropped, since."""
    others = own.start + whole_lanes(own.own_pairs)
    own.own_pairs = _keep_current(world, own.stamp, own.start, own.own_pairs, own.start)
    to = own.start + whole_lanes(own.own_pairs)
    own.other_pairs = _keep_current(world, own.stamp, others, own.other_pairs, to)
    own.stale = 0
