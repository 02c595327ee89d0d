"""Random circles inside any outline, by random sequential addition, the largest first.

A large packing is made tile by tile, so that a rank works out only its own tiles and those beside
them. Tiles take turns in four colours, and each keeps clear of the neighbours that came before it.
"""

import functools
import itertools
import math
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from polyhoop_mpi._compile.jit import inline, kernel
from polyhoop_mpi._start.generators.curves import (
    FEWEST_ON_A_CIRCLE,
    circle_points,
    circle_sizes,
    discs,
)
from polyhoop_mpi._start.generators.figures import GAP, SPACING
from polyhoop_mpi._start.generators.generator import Generator, Setting, Shapes, share_of
from polyhoop_mpi._start.generators.options import POSITIVE, Option, OptionError, number, whole
from polyhoop_mpi._start.generators.room import INSIDE, Room
from polyhoop_mpi._state.ensemble import offsets_of
from polyhoop_mpi._state.randomness import uniform

BATCH = 1 << 13
# The search gives up after this many trial places, and so many more for each circle placed.
TRIALS, TRIALS_PER_CIRCLE = 1 << 20, 100
MOST_IN_ONE_TILE, _CIRCLES_PER_TILE, _PROBES = 100_000, 4096, 64


class Placed(NamedTuple):
    """The circles so far, chained in a hashed grid."""

    centers: np.ndarray
    radii: np.ndarray  # each includes half the gap
    first: np.ndarray  # by bucket; -1 if it is empty
    following: np.ndarray  # by circle; -1 at the end of a chain
    low: np.ndarray  # of the grid
    pitch: np.ndarray
    cells: np.ndarray  # after which the grid repeats, along each axis; 0 if it does not


@inline
def _bucket(placed: Placed, column: int, row: int) -> int:
    """Each row of the grid starts at a random bucket, so rows do not pile up."""
    column = column % placed.cells[0] if placed.cells[0] else column
    row = row % placed.cells[1] if placed.cells[1] else row
    buckets = len(placed.first)
    return (column + int(buckets * uniform(np.uint64(0), row))) % buckets


@inline
def _shortest(placed: Placed, axis: int, way: float) -> float:
    period = placed.cells[axis] * placed.pitch[axis]
    return way - period * math.floor(way / period + 0.5) if period else way


@inline
def _is_free(placed: Placed, x: float, y: float, radius: float, column: int, row: int) -> bool:
    for k in range(9):
        other = placed.first[_bucket(placed, column + k % 3 - 1, row + k // 3 - 1)]
        while other >= 0:
            dx = _shortest(placed, 0, placed.centers[other, 0] - x)
            dy = _shortest(placed, 1, placed.centers[other, 1] - y)
            if dx * dx + dy * dy < (radius + placed.radii[other]) ** 2:
                return False
            other = placed.following[other]
    return True


@kernel
def _add_circles(
    placed: Placed, count: int, trials: np.ndarray, clearance: np.ndarray, is_given: bool
) -> int:
    """Put the next circle at each trial place that has room for it. Returns the new count."""
    for i in range(len(trials)):
        if count == len(placed.radii):
            break
        x, y, radius = trials[i, 0], trials[i, 1], placed.radii[count]
        column = math.floor((x - placed.low[0]) / placed.pitch[0])
        row = math.floor((y - placed.low[1]) / placed.pitch[1])
        if is_given or (clearance[i] >= radius and _is_free(placed, x, y, radius, column, row)):
            bucket = _bucket(placed, column, row)
            placed.centers[count, 0], placed.centers[count, 1] = x, y
            placed.following[count], placed.first[bucket] = placed.first[bucket], count
            count += 1
    return count


class _Tiles:
    def __init__(self, options: SimpleNamespace, setting: Setting) -> None:
        self._options, self._setting = options, setting
        self._pitch = 2 * options.radius * (1 + options.spread) + options.gap
        self._room = room = Room(options.inside, setting, 0.5 * (self._pitch + options.gap))
        if ((room.period > 0) & (room.period < self._pitch)).any():
            raise OptionError("radius", "the periodic box is too small for circles of this radius")
        extent, self._shape = room.high - room.low, np.ones(2, np.int64)
        if options.count > MOST_IN_ONE_TILE:
            side = max(
                math.sqrt(extent.prod() * _CIRCLES_PER_TILE / options.count), 4 * self._pitch
            )
            self._shape = np.maximum(extent // (2 * side) * 2, 1).astype(np.int64)
        self._size, self.quotas = extent / self._shape, np.array([options.count])
        if (tiles := int(self._shape.prod())) > 1:
            own = np.array(
                [self._free_probes(tile) for tile in share_of(tiles, setting.comm)], float
            )
            free = np.cumsum(setting.comm.concatenate(own) + 1e-9)
            self.quotas = np.diff(np.rint(options.count * free / free[-1]), prepend=0).astype(int)
        self._starts = offsets_of(self.quotas)
        self.circles = functools.cache(self._fill)

    def _place_of(self, tile: int) -> np.ndarray:
        return np.array(divmod(tile, self._shape[0])[::-1])

    def _points(self, tile: int, unit: np.ndarray) -> np.ndarray:
        return self._room.low + (self._place_of(tile) + unit) * self._size

    def _free_probes(self, tile: int) -> int:
        unit = (np.indices((_PROBES, _PROBES)).reshape(2, -1).T + 0.5) / _PROBES
        return int((self._room.clearance(self._points(tile, unit)) > self._options.radius).sum())

    def _earlier_neighbours(self, tile: int) -> tuple[np.ndarray, np.ndarray]:
        place, found = self._place_of(tile), [(np.zeros((0, 2)), np.zeros(0))]
        for step in itertools.product(*((-1, 0, 1) if n > 1 else (0,) for n in self._shape)):
            laps, other = np.divmod(place + step, self._shape)
            exists = ((laps == 0) | (self._room.period > 0)).all()
            if exists and tuple(other % 2) < tuple(place % 2):
                centers, radii = self.circles(int(other[0] + other[1] * self._shape[0]))
                found.append((centers + laps * self._room.period, radii))
        return np.concatenate([c for c, _ in found]), np.concatenate([r for _, r in found])

    def _fill(self, tile: int) -> tuple[np.ndarray, np.ndarray]:
        options, setting, room, margin = (
            self._options,
            self._setting,
            self._room,
            self._options.gap / 2,
        )
        scatter = (
            2 * np.sort(setting.uniforms(np.arange(*self._starts[tile : tile + 2]), 0))[::-1] - 1
        )
        radii = options.radius * (1 + options.spread * scatter)
        given, their_radii = self._earlier_neighbours(tile)
        count = len(given) + len(radii)
        cells = np.where(self._shape == 1, room.period // self._pitch, 0).astype(np.int64)
        placed = Placed(
            centers=np.empty((count, 2)),
            radii=np.concatenate([their_radii, radii]) + margin,
            first=np.full(2 * count + 1, -1, np.int32),
            following=np.empty(count, np.int32),
            low=room.low.copy(),
            pitch=np.where(cells, room.period / np.maximum(cells, 1), self._pitch),
            cells=cells,
        )
        done, tried = _add_circles(placed, 0, given, their_radii, True), 0
        while done < count:
            if tried > TRIALS + TRIALS_PER_CIRCLE * done:
                fitted = (done - len(given)) * options.count // len(radii)
                raise OptionError("count", _no_room(fitted, options))
            keys = np.arange(tried, tried + BATCH) + (tile << 32)
            unit = np.column_stack([setting.uniforms(keys, 1), setting.uniforms(keys, 2)])
            trials = self._points(tile, unit)
            done = _add_circles(placed, done, trials, room.clearance(trials) - margin, False)
            tried += BATCH
        return placed.centers[len(given) :], radii


def packing(options: SimpleNamespace, setting: Setting) -> Shapes:
    vertices = options.count * max(2 * np.pi * options.radius / options.spacing, FEWEST_ON_A_CIRCLE)
    setting.reserve(vertices)
    tiles = _Tiles(options, setting)
    if len(tiles.quotas) == 1:
        return discs(*tiles.circles(0), options.spacing, setting)
    filled, failure = np.flatnonzero(tiles.quotas).tolist(), ""
    try:
        for k in share_of(len(filled), setting.comm):
            tiles.circles(filled[k])
    except OptionError as error:
        failure = str(error)
    if failure := next(filter(None, setting.comm.allgather(failure)), ""):
        raise OptionError("count", failure)

    def part(k: int) -> tuple[np.ndarray, np.ndarray]:
        centers, radii = tiles.circles(filled[k])
        sizes = circle_sizes(radii, options.spacing).astype(np.int64)
        return circle_points(centers, radii, sizes), sizes

    return Shapes(offsets_of(tiles.quotas[filled]), vertices, part)


def _no_room(done: int, options: SimpleNamespace) -> str:
    where = " and ".join(options.inside)
    if done == 0:
        return f"no circle fits inside {where}; lower radius, or name the wall around it there too"
    return (
        f"only {done} of {options.count} circles fit inside {where}, the largest first; lower "
        "count or radius (circles placed at random cover about half of the area)"
    )


PACKING = Generator(
    packing,
    (
        *(INSIDE, SPACING, GAP),
        Option("count", whole(1)),
        Option("radius", POSITIVE, 1.0),
        Option("spread", number("a number from 0 to 0.9", lambda x: 0 <= x <= 0.9), 0.0),
    ),
)
