"""A hashed grid of boxes. Empty space costs nothing.

A box is filed once, under the cell of its centre, on a level whose cells are about its size.
"""

import math

import numpy as np

from polyhoop_mpi._compile.heap import Array, Number, Part, reserve
from polyhoop_mpi._compile.jit import inline, routine
from polyhoop_mpi._compile.native import prefetch
from polyhoop_mpi._state.world import NONE, Record, record

BOUNDS = "x_low y_low x_high y_high"
BOX = record(f8=BOUNDS, u8="cell", i4="next level")
_LEVELS = 48
_COARSENING = 2.0
_FARTHEST_CELL = 2.0**52
_FEWEST_BUCKETS = 1024
_FIRST_ROOM = 1024


class Grid(Part):
    boxes = Array(BOX)
    end = Number()  # of the boxes in use; `level` is NONE for one that is not filed
    buckets = Array("i4")
    bucket_mask = Number()
    cell_size = Number("f8")  # on the finest level
    levels = Number()
    widest = Array("f8")  # half the largest box on each level
    found = Array("u4")  # the answers to queries
    waiting = Array(
        "u8"
    )  # boxes that a query has yet to look at, each with the cell that it is for
    room = Number()  # each thread's share of `found`

    def clear(self, boxes: int, cell_size: float, threads: int) -> None:
        self.end, self.levels, self.cell_size = 0, 0, cell_size
        self.resize("boxes", boxes + boxes // 4)
        self.assign("widest", np.zeros(_LEVELS))
        self.resize("buckets", max(_FEWEST_BUCKETS, 1 << boxes.bit_length()))
        self.buckets[:], self.bucket_mask = NONE, len(self.buckets) - 1
        self.room = max(self.room, _FIRST_ROOM)
        self.resize("found", self.room * threads)
        self.resize("waiting", 2 * self.room * threads)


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
    scattered = np.uint64(column * _LEVELS + level) * np.uint64(0x9E3779B97F4A7C15)
    return (scattered ^ (scattered >> np.uint64(32))) + np.uint64(row)


@inline
def _bucket(grid: Record, key: np.uint64) -> np.uint64:
    return key & np.uint64(grid.bucket_mask)


@inline
def _link(grid: Record, item: int) -> None:
    bucket = _bucket(grid, grid.boxes[item].cell)
    grid.boxes[item].next = grid.buckets[bucket]
    grid.buckets[bucket] = item


@inline
def new_box(grid: Record) -> int:
    grid.end += 1
    reserve(grid, "boxes", grid.end)
    grid.boxes[grid.end - 1].level = NONE
    return grid.end - 1


@routine
def unfile(grid: Record, item: int) -> None:
    box = grid.boxes[item]
    if box.level == NONE:
        return
    box.level = NONE
    bucket = _bucket(grid, box.cell)
    earlier = grid.buckets[bucket]
    if earlier == item:
        grid.buckets[bucket] = box.next
        return
    while grid.boxes[earlier].next != item:
        earlier = grid.boxes[earlier].next
    grid.boxes[earlier].next = box.next


@routine
def _rehash(grid: Record) -> None:
    count = 2 * (grid.bucket_mask + 1)
    reserve(grid, "buckets", count)
    grid.bucket_mask = count - 1
    for bucket in range(count):
        grid.buckets[bucket] = NONE
    for item in range(grid.end):
        if grid.boxes[item].level != NONE:
            _link(grid, item)


@routine
def file(grid: Record, item: int) -> None:
    """File a new box, or one that has changed."""
    box = grid.boxes[item]
    if grid.end > 2 * grid.bucket_mask:
        _rehash(grid)
    half = 0.5 * max(box.x_high - box.x_low, box.y_high - box.y_low)
    level, size = 0, grid.cell_size
    while half > size and level < _LEVELS - 1:
        level, size = level + 1, size * _COARSENING
    grid.levels = max(grid.levels, level + 1)
    grid.widest[level] = max(grid.widest[level], 1.001 * half)
    column = _cell_index(0.5 * (box.x_low + box.x_high) / size)
    key = _cell_key(level, column, _cell_index(0.5 * (box.y_low + box.y_high) / size))
    if box.level != level or box.cell != key:
        unfile(grid, item)
        box.level, box.cell = level, key
        _link(grid, item)


@routine
def overlapping(grid: Record, box: Record, slack: float, start: int) -> int:
    """Put in `found[start:]` the boxes that come within `slack` of one, and count them.

    A result of `room` means that they may not all have fitted.
    """
    boxes, found, room = grid.boxes, grid.found, grid.room
    waiting, head, tail = grid.waiting, 2 * start, 2 * start
    count, size, last = 0, grid.cell_size / _COARSENING, 2 * (start + room) - 2
    for level in range(grid.levels):
        size *= _COARSENING
        if grid.widest[level] == 0.0:
            continue
        rim = grid.widest[level] + slack
        left, right = _cell_index((box.x_low - rim) / size), _cell_index((box.x_high + rim) / size)
        low, high = _cell_index((box.y_low - rim) / size), _cell_index((box.y_high + rim) / size)
        if float(right - left + 1) * float(high - low + 1) > grid.end:
            for other in range(grid.end):
                if boxes[other].level == level and overlap(box, boxes[other], slack):
                    found[start + count] = other
                    count += 1
                    if count == room:
                        return room
            continue
        for column in range(left, right + 1):
            for row in range(low, high + 1):
                key = _cell_key(level, column, row)
                other = grid.buckets[_bucket(grid, key)]
                prefetch(boxes, other)
                waiting[np.uint64(tail)], waiting[np.uint64(tail + 1)] = other, key
                tail += 2 * (other >= 0)
                if tail == last:
                    return room
    # All buckets are walked side by side, so that their misses of the cache overlap.
    while head < tail:
        item, key = waiting[np.uint64(head)], waiting[np.uint64(head + 1)]
        candidate = boxes[item]
        prefetch(boxes, candidate.next)
        found[np.uint64(start + count)] = item
        count += overlap(box, candidate, slack) & (candidate.cell == key)
        waiting[np.uint64(tail)], waiting[np.uint64(tail + 1)] = candidate.next, key
        head, tail = head + 2, tail + 2 * (candidate.next >= 0)
        if (count == room) | (tail == last):
            return room
    return count


@inline
def widen(grid: Record, threads: int) -> None:
    grid.room *= 2
    reserve(grid, "found", grid.room * threads)
    reserve(grid, "waiting", 2 * grid.room * threads)


@routine
def all_overlapping(grid: Record, box: Record, slack: float, threads: int) -> int:
    """As `overlapping`, from the start of `found`, for when only one thread is at work."""
    while True:
        count = overlapping(grid, box, slack, 0)
        if count < grid.room:
            return count
        widen(grid, threads)
