"""Whole polygons into and out of a World."""

import numpy as np

from polyhoop_mpi._kernels.storage import outlines
from polyhoop_mpi._state.ensemble import Ensemble
from polyhoop_mpi._state.fields import VERTEX
from polyhoop_mpi._state.world import NONE, World

_NEWBORN_SPARE = 16  # vertices; a new polygon's closing edge is about to be refined


def live_rows(world: World, rigid: bool = False) -> np.ndarray:
    """The rows of the rank's own polygons; with `rigid`, of the rigid ones too."""
    polygons = world.polygons[: world.tally["rows"]]
    return np.flatnonzero((polygons["size"] > 0) & (rigid | (polygons["rigid"] == 0)))


def vertices_of(world: World, rows: np.ndarray) -> np.ndarray:
    vertices = np.empty(world.polygons["size"][rows].sum(), VERTEX)
    outlines.read(world, np.array(rows, np.int64), vertices)
    return vertices


def extract(world: World, rows: np.ndarray) -> Ensemble:
    """A copy of some polygons."""
    return Ensemble(world.polygons.take(rows), vertices_of(world, rows))


def deposit(world: World, ensemble: Ensemble, spare: int = 0, after: int = NONE) -> range:
    """Only store polygons. They are of no use until they are opened, or the World is laid out."""
    start = int(world.tally["rows"])
    stop = start + len(ensemble)
    if stop > len(world.polygons):
        world.resize("polygons", stop + stop // 2)
    world.polygons[start:stop] = ensemble.polygons
    outlines.append(
        world, np.require(ensemble.vertices, VERTEX, ["C", "W"]), len(ensemble), spare, after
    )
    return range(start, stop)


def remove(world: World, row: int) -> None:
    outlines.close_polygon(world, int(row))


def replace(world: World, row: int, ensemble: Ensemble) -> None:
    """Put new polygons to use in place of one."""
    remove(world, row)
    for new_row in deposit(world, ensemble, _NEWBORN_SPARE, int(row)):
        outlines.open_polygon(world, new_row)
