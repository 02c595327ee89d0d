"""Random circles inside any outline, by random sequential addition, the largest first.

Every rank works out all the centres (about 50 bytes a circle) but only its own share of vertices.
"""

import math
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from polyhoop_mpi._compile.jit import inline, kernel
from polyhoop_mpi._start.generators.curves import FEWEST_ON_A_CIRCLE, discs
from polyhoop_mpi._start.generators.figures import GAP, SPACING
from polyhoop_mpi._start.generators.generator import Generator, Setting, Shapes
from polyhoop_mpi._start.generators.options import POSITIVE, Option, OptionError, number, whole
from polyhoop_mpi._start.generators.room import INSIDE, Room
from polyhoop_mpi._state.randomness import uniform

BATCH = 1 << 13
# The search gives up after this many trial places, and so many more for each circle placed.
TRIALS, TRIALS_PER_CIRCLE = 1 << 20, 100


class Placed(NamedTuple):
    """The circles so far, chained in a hashed grid."""

    centers: np.ndarray
    radii: np.ndarray  # each includes half the gap
    first: np.ndarray  # by bucket; -1 if it is empty
    following: np.ndarray  # by circle; -1 at the end of a chain
    pitch: float


@inline
def _bucket(placed: Placed, column: int, row: int) -> int:
    """Each row of the grid starts at a random bucket, so rows do not pile up."""
    buckets = len(placed.first)
    return (column + int(buckets * uniform(np.uint64(0), row))) % buckets


@inline
def _is_free(placed: Placed, x: float, y: float, radius: float, column: int, row: int) -> bool:
    for k in range(9):
        other = placed.first[_bucket(placed, column + k % 3 - 1, row + k // 3 - 1)]
        while other >= 0:
            dx, dy = placed.centers[other, 0] - x, placed.centers[other, 1] - y
            if dx * dx + dy * dy < (radius + placed.radii[other]) ** 2:
                return False
            other = placed.following[other]
    return True


@kernel
def _add_circles(placed: Placed, count: int, trials: np.ndarray, clearance: np.ndarray) -> int:
    """Put the next circle at each trial place that has room for it. Returns the new count."""
    for i in range(len(trials)):
        if count == len(placed.radii):
            break
        x, y, radius = trials[i, 0], trials[i, 1], placed.radii[count]
        column, row = math.floor(x / placed.pitch), math.floor(y / placed.pitch)
        if clearance[i] >= radius and _is_free(placed, x, y, radius, column, row):
            bucket = _bucket(placed, column, row)
            placed.centers[count, 0], placed.centers[count, 1] = x, y
            placed.following[count], placed.first[bucket] = placed.first[bucket], count
            count += 1
    return count


def packing(options: SimpleNamespace, setting: Setting) -> Shapes:
    count, margin = options.count, 0.5 * options.gap
    setting.reserve(count * max(2 * np.pi * options.radius / options.spacing, FEWEST_ON_A_CIRCLE))
    scatter = 2 * np.sort(setting.uniforms(np.arange(count), 0))[::-1] - 1
    radii = options.radius * (1 + options.spread * scatter)
    room = Room(options.inside, setting.earlier, radii[0] + options.gap)
    placed = Placed(
        centers=np.empty((count, 2)),
        radii=radii + margin,
        first=np.full(2 * count + 1, -1, np.int32),
        following=np.empty(count, np.int32),
        pitch=2 * (radii[0] + margin),
    )
    done = tried = 0
    while done < count:
        if tried > TRIALS + TRIALS_PER_CIRCLE * done:
            raise OptionError("count", _no_room(done, options))
        keys = np.arange(tried, tried + BATCH)
        unit = np.column_stack([setting.uniforms(keys, 1), setting.uniforms(keys, 2)])
        trials = room.low + unit * (room.high - room.low)
        done = _add_circles(placed, done, trials, room.clearance(trials) - margin)
        tried += BATCH
    return discs(placed.centers, radii, options.spacing, setting)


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
