"""What frames report of each polygon: its perimeter, centroid and energies."""

import math

import numpy as np

from polyhoop_mpi._compile.jit import inline, routine, serial
from polyhoop_mpi._compile.lane_memory import as_points
from polyhoop_mpi._kernels.mechanics.hoop import rest_scale
from polyhoop_mpi._state.geometry import centroid
from polyhoop_mpi._state.world import Record, World

ENERGY_TERMS = ("kinetic", "area", "tension", "elasticity", "bending", "buoyancy", "weight")
_MEASURES = np.dtype([(name, "f8") for name in ("perimeter", "x", "y", *ENERGY_TERMS)])


@inline
def centroid_of(world: World, row: int) -> tuple[float, float]:
    first, size = world.polygons.slots[row].first, world.polygons.state[row].size
    return centroid(as_points(world.vertices.position, first, size))


@serial(reads="polygons vertices")
def _centroids(world: World, rows: np.ndarray, result: np.ndarray) -> None:
    for k in range(len(rows)):
        result[k, 0], result[k, 1] = centroid_of(world, rows[k])


@routine
def _measure(world: World, row: int, result: Record) -> None:
    position, polygon, slot = (
        world.vertices.position,
        world.polygons.state[row],
        world.polygons.slots[row],
    )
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
        result.kinetic += 0.5 * (
            world.vertices.velocity[2 * i] ** 2 + world.vertices.velocity[2 * i + 1] ** 2
        )
        if polygon.k_l != 0.0 and polygon.target_area > 0.0:
            l0 = world.vertices.rest_length[i] / sigma
            stretch += (lb - l0) ** 2 / l0
        if polygon.k_b != 0.0:
            a = (xa * yb - ya * xb) / (la * lb + xa * xb + ya * yb)
            curvature += 8.0 * a * a / (la + lb)
        xa, ya, la = xb, yb, lb
    result.x, result.y = centroid_of(world, row)
    if not polygon.rigid:
        result.area = 0.5 * polygon.k_a * (polygon.area - polygon.target_area) ** 2
        result.tension = (polygon.gamma + polygon.tension_offset) * result.perimeter
        result.elasticity = 0.5 * polygon.k_l * stretch
        result.bending = 0.5 * polygon.k_b * curvature
        result.buoyancy = polygon.rho * world.model.g * polygon.phase * polygon.area * result.y
        result.weight = polygon.g_l * heights


@serial(reads="model polygons vertices")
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
