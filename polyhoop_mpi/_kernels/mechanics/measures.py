"""What frames report of each polygon: its perimeter, centroid and energies."""

import math

import numpy as np

from polyhoop_mpi._compile.jit import routine, task
from polyhoop_mpi._kernels.mechanics.hoop import rest_scale
from polyhoop_mpi._state.world import Record, World

ENERGY_TERMS = ("kinetic", "area", "tension", "elasticity", "bending", "buoyancy", "weight")
_MEASURES = np.dtype([(name, "f8") for name in ("perimeter", "x", "y", *ENERGY_TERMS)])


@routine
def _centroid(world: World, row: int) -> tuple[float, float]:
    position, first = world.position, world.slots[row].first
    x0, y0 = position[2 * first], position[2 * first + 1]
    weight = x = y = xa = ya = 0.0
    for i in range(first + 1, first + world.polygons[row].size):
        xb, yb = position[2 * i] - x0, position[2 * i + 1] - y0
        twice_area = xa * yb - xb * ya
        weight, x, y = weight + twice_area, x + twice_area * (xa + xb), y + twice_area * (ya + yb)
        xa, ya = xb, yb
    if weight <= 0.0:  # collapsed, and about to be removed
        return x0, y0
    return x0 + x / (3.0 * weight), y0 + y / (3.0 * weight)


@task
def _centroids(world: World, rows: np.ndarray, result: np.ndarray) -> None:
    for k in range(len(rows)):
        result[k, 0], result[k, 1] = _centroid(world, rows[k])


@routine
def _measure(world: World, row: int, result: Record) -> None:
    position, polygon, slot = world.position, world.polygons[row], world.slots[row]
    sigma = rest_scale(polygon, slot.rest_sum)
    stretch = curvature = heights = 0.0
    xa = position[2 * slot.first] - position[2 * slot.first - 2]
    ya = position[2 * slot.first + 1] - position[2 * slot.first - 1]
    la = math.sqrt(xa * xa + ya * ya)
    for i in range(slot.first, slot.first + polygon.size):
        xb, yb = position[2 * i + 2] - position[2 * i], position[2 * i + 3] - position[2 * i + 1]
        lb = math.sqrt(xb * xb + yb * yb)
        result.perimeter += lb
        heights += position[2 * i + 1]
        result.kinetic += 0.5 * (world.velocity[2 * i] ** 2 + world.velocity[2 * i + 1] ** 2)
        if polygon.k_l != 0.0 and polygon.target_area > 0.0:
            l0 = world.rest_length[i] / sigma
            stretch += (lb - l0) ** 2 / l0
        if polygon.k_b != 0.0:
            a = (xa * yb - ya * xb) / (la * lb + xa * xb + ya * yb)
            curvature += 8.0 * a * a / (la + lb)
        xa, ya, la = xb, yb, lb
    result.x, result.y = _centroid(world, row)
    if not polygon.rigid:
        result.area = 0.5 * polygon.k_a * (polygon.area - polygon.target_area) ** 2
        result.tension = (polygon.gamma + polygon.tension_offset) * result.perimeter
        result.elasticity = 0.5 * polygon.k_l * stretch
        result.bending = 0.5 * polygon.k_b * curvature
        result.buoyancy = polygon.rho * world.model.g * polygon.phase * polygon.area * result.y
        result.weight = polygon.g_l * heights


@task
def _measures(world: World, rows: np.ndarray, result: np.ndarray) -> None:
    for k in range(len(rows)):
        _measure(world, rows[k], result[k])


def centroids(world: World, rows: np.ndarray) -> np.ndarray:
    result = np.empty((len(rows), 2))
    _centroids(world, rows, result)
    return result


def measures(world: World, rows: np.ndarray) -> np.ndarray:
    """A record for each row, with `perimeter`, the centroid's `x` and `y`, and ENERGY_TERMS."""
    result = np.zeros(len(rows), _MEASURES)
    _measures(world, rows, result)
    return result
