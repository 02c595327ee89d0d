"""Removal and division, and the events that they leave."""

import math

import numpy as np

from polyhoop_mpi._compile.heap import Array, Number, Part, reserve
from polyhoop_mpi._compile.jit import serial
from polyhoop_mpi._kernels.mechanics.shape import FEWEST_TO_DIVIDE, Fate, fate_of
from polyhoop_mpi._kernels.storage.outlines import (
    NEWBORN_SPARE,
    close_polygon,
    new_row,
    open_polygon,
)
from polyhoop_mpi._kernels.topology.division import REST_LENGTH, cut_in_two
from polyhoop_mpi._state.fields import EVENT, NO_POLYGON, EventKind
from polyhoop_mpi._state.geometry import signed_area
from polyhoop_mpi._state.growth_laws import GROWTH, draw_growth
from polyhoop_mpi._state.randomness import Purpose, new_id, stream, uniform
from polyhoop_mpi._state.world import World


class Lineage(Part):
    growth = Array(GROWTH)  # the laws from which daughters draw, by type
    events = Array(EVENT)  # since they were last cleared
    event_count = Number()


@serial(reads="clock model", writes="lineage")
def note_event(world: World, kind: int, polygon: int, other: int) -> None:
    lineage = world.lineage
    reserve(lineage, "events", lineage.event_count + 1)
    event = lineage.events[lineage.event_count]
    event.step, event.time = world.clock.step, world.clock.step * world.model.dt
    event.kind, event.id, event.other = kind, polygon, other
    lineage.event_count += 1


@serial(reads="polygons")
def remove_polygon(world: World, row: int) -> None:
    note_event(world, EventKind.REMOVAL.value, world.polygons.state[row].id, NO_POLYGON)
    close_polygon(world, row)


@serial(reads="clock lineage model", writes="polygons vertices", allocates=True)
def divide_polygon(world: World, row: int, angle: float) -> bool:
    """False if it has too few vertices, or no room for gaps of h. `angle` may be NaN."""
    model, polygons, vertices, step = world.model, world.polygons, world.vertices, world.clock.step
    first, size = polygons.slots[row].first, polygons.state[row].size
    mother_id = polygons.state[row].id
    if size < FEWEST_TO_DIVIDE:
        return False
    mother = np.empty((size, 5))
    for i in range(size):
        for axis in range(2):
            mother[i, axis] = vertices.position[2 * (first + i) + axis]
            mother[i, 2 + axis] = vertices.velocity[2 * (first + i) + axis]
        mother[i, REST_LENGTH] = vertices.rest_length[first + i]
    chance = uniform(stream(model.seed, mother_id, step, Purpose.DIVISION_AXIS.value), 0)
    halves, count = cut_in_two(mother, model.h, model.l_max, angle, 2.0 * math.pi * chance)
    if count == 0:
        return False

    close_polygon(world, row)
    area = signed_area(halves[:count]) + signed_area(halves[count:])
    for k in range(2):
        half = halves[count:] if k else halves[:count]
        born = new_row(world, len(half), NEWBORN_SPARE, row)
        first = polygons.slots[born].first
        for i in range(len(half)):
            for axis in range(2):
                vertices.position[2 * (first + i) + axis] = half[i, axis]
                vertices.velocity[2 * (first + i) + axis] = half[i, 2 + axis]
            vertices.rest_length[first + i] = half[i, REST_LENGTH]
        polygons.state[born] = polygons.state[row]
        for column in range(polygons.extra_count):
            value = polygons.extras[row * polygons.extra_count + column]
            polygons.extras[born * polygons.extra_count + column] = value
        daughter = polygons.state[born]
        daughter.id = new_id(stream(model.seed, mother_id, step, Purpose.DAUGHTER_ID.value), k)
        daughter.size, daughter.mother, daughter.birth_time = len(half), mother_id, step * model.dt
        daughter.target_area *= signed_area(half) / area
        if k:
            daughter.age_origin = step * model.dt
        draw_growth(daughter, world.lineage.growth[daughter.type], model.seed, step)
        note_event(world, EventKind.BIRTH.value, daughter.id, mother_id)
        open_polygon(world, born)
    return True


@serial(reads="polygons")
def remove_and_divide(world: World) -> None:
    """The polygons that are flagged now. A daughter's own fate waits for the next step."""
    for k in range(world.polygons.flagged_count):
        row = world.polygons.flagged[k]
        polygon = world.polygons.state[row]
        if polygon.size and fate_of(polygon) == Fate.VANISHES:
            remove_polygon(world, row)
        elif polygon.size and fate_of(polygon) == Fate.DIVIDES:
            divide_polygon(world, row, math.nan)
