"""A hashed grid of section boxes. Empty space costs nothing.

A box is filed once, under the cell of its centre, on a level whose cells are about its size.
"""

import math

import numpy as np

from polyhoop_mpi._compile.heap import reserve
from polyhoop_mpi._compile.jit import inline, routine
from polyhoop_mpi._state.world import GRID_LEVELS, NONE, Kind, Record, World

_COARSENING = 4.0
_FARTHEST_CELL = 2.0**52


@inline
def overlap(a: Record, b: Record, slack: float) -> bool:
    return (
        (a.x_low - slack <= b.x_high)
        & (a.x_high + slack >= b.x_low)
        & (a.y_low - slack <= b.y_high)
        & (a.y_high + slack >= b.y_low)
    )


@inline
def _cell_index(coordinate: float) -> int:
    return math.floor(min(max(coordinate, -_FARTHEST_CELL), _FARTHEST_CELL))


@inline
def _cell_key(level: int, column: int, row: int) -> np.uint64:
    """Cells of one column get consecutive keys, so that a query reads neighbouring buckets."""
    scattered = np.uint64(column * GRID_LEVELS + level) * np.uint64(0x9E3779B97F4A7C15)
    return (scattered ^ (scattered >> np.uint64(32))) + np.uint64(row)


@inline
def _bucket(world: World, key: np.uint64) -> np.uint64:
    return key & np.uint64(world.tally.bucket_mask)


@inline
def _link(world: World, section: int) -> None:
    bucket = _bucket(world, world.boxes[section].cell)
    world.boxes[section].next = world.buckets[bucket]
    world.buckets[bucket] = section


@routine
def unfile(world: World, section: int) -> None:
    box = world.boxes[section]
    if box.level == NONE:
        return
    box.level = NONE
    bucket = _bucket(world, box.cell)
    earlier = world.buckets[bucket]
    if earlier == section:
        world.buckets[bucket] = box.next
        return
    while world.boxes[earlier].next != section:
        earlier = world.boxes[earlier].next
    world.boxes[earlier].next = box.next


@routine
def _rehash(world: World) -> None:
    count = 2 * (world.tally.bucket_mask + 1)
    reserve(world, "buckets", count)
    world.tally.bucket_mask = count - 1
    for bucket in range(count):
        world.buckets[bucket] = NONE
    for section in range(world.tally.section_end):
        if world.sections[section].kind != Kind.UNUSED and world.boxes[section].level != NONE:
            _link(world, section)


@routine
def file(world: World, section: int) -> None:
    """File a new box, or one that has changed."""
    tally, box = world.tally, world.boxes[section]
    if tally.section_end > 2 * tally.bucket_mask:
        _rehash(world)
    half = 0.5 * max(box.x_high - box.x_low, box.y_high - box.y_low)
    level, size = 0, tally.cell_size
    while half > size and level < GRID_LEVELS - 1:
        level, size = level + 1, size * _COARSENING
    tally.levels = max(tally.levels, level + 1)
    tally.widest[level] = max(tally.widest[level], 1.001 * half)
    column = _cell_index(0.5 * (box.x_low + box.x_high) / size)
    key = _cell_key(level, column, _cell_index(0.5 * (box.y_low + box.y_high) / size))
    if box.level != level or box.cell != key:
        unfile(world, section)
        box.level, box.cell = level, key
        _link(world, section)


@routine
def overlapping(world: World, section: int, slack: float, start: int, room: int) -> int:
    """Put in `partners[start:]` the sections whose boxes come within `slack` of this one's.

    It is among them. A result of `room` means that they may not all have fitted.
    """
    tally, boxes, partners = world.tally, world.boxes, world.partners
    box = boxes[section]
    count, size = 0, tally.cell_size / _COARSENING
    for level in range(tally.levels):
        size *= _COARSENING
        if tally.widest[level] == 0.0:
            continue
        rim = tally.widest[level] + slack
        left, right = _cell_index((box.x_low - rim) / size), _cell_index((box.x_high + rim) / size)
        low, high = _cell_index((box.y_low - rim) / size), _cell_index((box.y_high + rim) / size)
        if float(right - left) * float(high - low) > tally.section_end:
            for other in range(tally.section_end):
                if boxes[other].level == level and overlap(box, boxes[other], slack):
                    partners[start + count] = other
                    count += 1
                    if count == room:
                        return room
            continue
        for column in range(left, right + 1):
            for row in range(low, high + 1):
                key = _cell_key(level, column, row)
                other = world.buckets[_bucket(world, key)]
                while other >= 0:
                    candidate = boxes[other]
                    if overlap(box, candidate, slack) & (candidate.cell == key):
                        partners[np.uint64(start + count)] = other
                        count += 1
                        if count == room:
                            return room
                    other = candidate.next
    return count


@routine
def widen_search(world: World) -> None:
    world.tally.search_room *= 2
    reserve(world, "partners", world.tally.search_room * world.team.size)
    reserve(world, "found", 2 * world.tally.search_room * world.team.size)


@routine
def all_overlapping(world: World, section: int, slack: float) -> int:
    """As `overlapping`, from the start of `partners`, for when only one thread is at work."""
    while True:
        count = overlapping(world, section, slack, 0, world.tally.search_room)
        if count < world.tally.search_room:
            return count
        widen_search(world)
