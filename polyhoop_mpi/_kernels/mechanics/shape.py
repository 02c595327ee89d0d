"""What the next step must know of an outline that has moved or changed."""

import math

import numpy as np

from polyhoop_mpi._compile.jit import inline, routine
from polyhoop_mpi._compile.lane_memory import copy_two, load_points
from polyhoop_mpi._compile.lanes import (
    WIDTH,
    bits,
    cross,
    dot,
    lane_numbers,
    maximum,
    minimum,
    preceding,
    select,
    splat,
    total,
    vectors,
)
from polyhoop_mpi._state.world import TRAIL, Record, World

RUNAWAY_STRETCH = 50


@inline
def wrap(points: np.ndarray, first: int, size: int) -> None:
    """Refresh the copies at both ends of an outline."""
    copy_two(points, first - 1, points, first + size - 1)
    for i in range(TRAIL):
        copy_two(points, first + size + i, points, first + i)


@inline
def measure(world: World, polygon: Record, slot: Record) -> bool:
    """Set the area, and note whether an edge is too long or too short. True if there is a kink."""
    position, first, size = world.position, slot.first, polygon.size
    longest = world.model.l_max * world.model.l_max
    shortest = (
        world.model.l_min * world.model.l_min if size > 3 and not polygon.rigid else -math.inf
    )
    origin = vectors(position[2 * first], position[2 * first + 1])
    twice_area, index, count = splat(0.0), lane_numbers(), splat(size)
    most, least, sharpest = splat(0.0), splat(math.inf), splat(math.inf)
    e = origin - vectors(position[2 * first - 2], position[2 * first - 1])
    i = 0
    while i < size:
        r = load_points(position, first + i)
        e_earlier, e = e, load_points(position, first + i + 1) - r
        real = index < count
        twice_area += select(real, cross(r - origin, e), 0.0)
        squared = select(real, dot(e, e), math.nan)
        most, least = maximum(squared, most), minimum(squared, least)
        sharpest = minimum(select(real, dot(preceding(e_earlier, e), e), math.nan), sharpest)
        index += WIDTH
        i += WIDTH
    polygon.area = 0.5 * total(twice_area)
    slot.misshapen = bits((most > longest) | (least < shortest)) != 0
    return bits(sharpest <= 0.0) != 0


@inline
def meets_fate(polygon: Record) -> bool:
    """Whether it is to be removed or divided."""
    vanishes = (polygon.area < polygon.A_min) | (polygon.target_area <= 0.0)
    return (vanishes | ((polygon.area > polygon.A_max) & (polygon.size > 5))) & (polygon.rigid == 0)


@routine
def has_run_away(world: World, polygon: Record, slot: Record) -> bool:
    """Whether the outline is so much longer than at rest that refining it would never end."""
    position, perimeter = world.position, 0.0
    for i in range(slot.first, slot.first + polygon.size):
        dx, dy = position[2 * i + 2] - position[2 * i], position[2 * i + 3] - position[2 * i + 1]
        perimeter += math.sqrt(dx * dx + dy * dy)
    wanted = math.sqrt(4.0 * math.pi * max(polygon.Q, 1.0) * max(polygon.target_area, 0.0))
    return perimeter > RUNAWAY_STRETCH * max(slot.rest_sum, wanted, world.model.l_max)


@routine
def is_shaking(world: World, polygon: Record, slot: Record) -> bool:
    """Whether two neighbours fly against each other, as under an unstable time step."""
    velocity, limit = world.velocity, 0.5 * world.model.resolved_stride / world.model.dt
    for i in range(slot.first, slot.first + polygon.size):
        dx, dy = velocity[2 * i + 2] - velocity[2 * i], velocity[2 * i + 3] - velocity[2 * i + 1]
        if dx * dx + dy * dy > limit * limit:
            return True
    return False
