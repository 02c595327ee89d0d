"""Which outlines come within reach of each other, and which cross."""

import numpy as np

from polyhoop_mpi._compile.heap import Array, Part, reserve
from polyhoop_mpi._compile.jit import inline, routine, serial
from polyhoop_mpi._compile.lane_memory import load_points
from polyhoop_mpi._compile.lanes import (
    WIDTH,
    Lanes,
    Vectors,
    bits,
    cross,
    dot,
    vectors,
)
from polyhoop_mpi._kernels.contacts import grid
from polyhoop_mpi._kernels.contacts.references import Kind
from polyhoop_mpi._state.geometry import gap_to_edge
from polyhoop_mpi._state.world import NONE, Record, World, record

_REMEMBERED = 12  # meetings; an older one may be found again
MEETING = record(i8="row other_id other_rigid", f8="x y")


class Meetings(Part):
    table = Array(MEETING)


@inline
def distance_squared(p: Vectors, a: Vectors, b: Vectors) -> Lanes:
    x, y = gap_to_edge(p.x - a.x, p.y - a.y, b.x - a.x, b.y - a.y)
    return x * x + y * y


@routine
def _meet(world: World, own: Record, partner: int, reach: float) -> int:
    """The first edge of one section that crosses, or comes within reach of, the other, or NONE."""
    other, box = world.sections.table[partner], world.grid.boxes[partner]
    position = world.vertices.position
    for i in range(own.first, own.first + own.size):
        x, y = position[2 * i], position[2 * i + 1]
        x_end, y_end = position[2 * i + 2], position[2 * i + 3]
        if (
            (max(x, x_end) + reach < box.x_low)
            | (min(x, x_end) - reach > box.x_high)
            | (max(y, y_end) + reach < box.y_low)
            | (min(y, y_end) - reach > box.y_high)
        ):
            continue
        p, q = vectors(x, y), vectors(x_end, y_end)
        for j in range(0, other.size, WIDTH):
            a, b = (
                load_points(position, other.first + j),
                load_points(position, other.first + j + 1),
            )
            met = cross(q - p, a - p) * cross(q - p, b - p) < 0.0
            met &= cross(b - a, p - a) * cross(b - a, q - a) < 0.0
            # Rounding alone can make edges on one line seem to cross.
            turn = cross(q - p, b - a)
            met &= turn * turn > 1e-18 * dot(q - p, q - p) * dot(b - a, b - a)
            if reach > 0.0:
                met |= distance_squared(p, a, b) < reach * reach
                met |= distance_squared(a, p, q) < reach * reach
            if bits(met) & ((1 << (other.size - j)) - 1):
                return i
    return NONE


@inline
def _is_image(world: World, section: Record) -> bool:
    if section.row != NONE:
        return False
    return world.halo.links[section.link].i != 0 or world.halo.links[section.link].j != 0


@inline
def _known(world: World, start: int, count: int, other_id: int) -> bool:
    for k in range(max(start, count - _REMEMBERED), count):
        if world.meetings.table[k].other_id == other_id:
            return True
    return False


@serial(reads="halo polygons sections team vertices", writes="grid meetings")
def _find_meetings(world: World, rows: np.ndarray, reach: float, across_seam: bool) -> int:
    count = 0
    for k in range(len(rows)):
        start, slot = count, world.polygons.slots[rows[k]]
        for section in range(slot.section, slot.section_end):
            own = world.sections.table[section]
            for j in range(
                grid.all_overlapping(world.grid, world.grid.boxes[section], 0.0, world.team.size)
            ):
                partner = world.grid.found[j]
                other = world.sections.table[partner]
                if own.kind == Kind.RIGID and other.kind != Kind.RIGID:
                    continue
                if (other.id == own.id and reach > 0.0) or _known(world, start, count, other.id):
                    continue
                if across_seam and not _is_image(world, other):
                    continue
                edge = _meet(world, own, partner, reach)
                if edge != NONE:
                    reserve(world.meetings, "table", count + 1)
                    meeting = world.meetings.table[count]
                    meeting.row, meeting.other_id = rows[k], other.id
                    meeting.other_rigid = other.kind >= Kind.RIGID
                    meeting.x, meeting.y = (
                        world.vertices.position[2 * edge],
                        world.vertices.position[2 * edge + 1],
                    )
                    count += 1
    return count


def meetings(world: World, rows: np.ndarray, reach: float, across_seam: bool) -> np.ndarray:
    """The polygons within reach of those rows, once each, as MEETING records.

    With no reach these are the ones that cross, and a polygon may meet itself. A rigid polygon
    meets only rigid ones: the others that touch it may belong to any rank, and report it there.
    """
    count = _find_meetings(world, rows, float(reach), across_seam)
    found = world.meetings.table[:count]
    found = found[np.lexsort((found["other_id"], found["row"]))]
    fresh = np.ones(count, bool)
    fresh[1:] = (np.diff(found["row"]) != 0) | (np.diff(found["other_id"]) != 0)
    return found[fresh]
