"""The free space that a table's `inside` option describes."""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from polyhoop_mpi._case.entry import suggestion
from polyhoop_mpi._compile.jit import kernel
from polyhoop_mpi._start.generators.generator import Setting, Shapes, Table
from polyhoop_mpi._start.generators.options import NAME, Option, OptionError, one_or_many
from polyhoop_mpi._state.ensemble import offsets_of, ranges
from polyhoop_mpi._state.geometry import gap_to_edge, successors

INSIDE = Option("inside", one_or_many(NAME))
PERIODIC = "periodic"  # names the box, unless a table has that name
MOST_BANDS = 4096


class Bands(NamedTuple):
    """Edges sorted into horizontal bands. A band lists each edge that comes within reach of it."""

    edges: np.ndarray  # (n, 4): x and y of both ends
    offsets: np.ndarray  # where each band starts in `edges`
    bottom: float
    height: float
    reach: float


def _bands(shapes: Shapes, bottom: float, top: float, reach: float) -> Bands:
    height = max(0.5 * reach, (top - bottom) / MOST_BANDS)
    count = int((top - bottom) / height) + 1
    kept, numbers = [], []
    for points, sizes in shapes.in_parts():
        edges = np.hstack([points, points[successors(offsets_of(sizes))]])
        low, high = np.sort(edges[:, 1::2]).T
        first = np.clip((low - reach - bottom) / height, 0, count).astype(np.int64)
        last = np.clip((high + reach - bottom) / height + 1, 0, count).astype(np.int64)
        kept.append(np.repeat(edges, last - first, 0))
        numbers.append(ranges(first, last - first))
    band = np.concatenate(numbers)
    offsets = offsets_of(np.bincount(band, minlength=count))
    return Bands(
        np.concatenate(kept)[np.argsort(band, kind="stable")], offsets, bottom, height, reach
    )


@kernel
def _survey(bands: Bands, points: np.ndarray, enclosed: np.ndarray, distance: np.ndarray) -> None:
    """Whether an odd number of outlines enclose each point, and how near the nearest one is."""
    for i in range(len(points)):
        x, y = points[i, 0], points[i, 1]
        band = min(max(int((y - bands.bottom) / bands.height), 0), len(bands.offsets) - 2)
        odd, nearest = False, math.inf
        for e in range(bands.offsets[band], bands.offsets[band + 1]):
            ax, ay = bands.edges[e, 0] - x, bands.edges[e, 1] - y
            bx, by = bands.edges[e, 2] - x, bands.edges[e, 3] - y
            if (ay > 0.0) != (by > 0.0) and (ax * by - ay * bx > 0.0) == (by > 0.0):
                odd = not odd
            if min(ax, bx) > bands.reach or max(ax, bx) < -bands.reach:
                continue
            dx, dy = gap_to_edge(-ax, -ay, bx - ax, by - ay)
            nearest = min(nearest, dx * dx + dy * dy)
        enclosed[i], distance[i] = odd, math.sqrt(nearest)


def _surveyed(bands: Bands, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    enclosed, distance = np.empty(len(points), bool), np.empty(len(points))
    _survey(bands, np.ascontiguousarray(points), enclosed, distance)
    return enclosed, distance


def _bounds(shapes: Shapes) -> np.ndarray:
    corners = np.array([(points.min(0), points.max(0)) for points, _ in shapes.in_parts()])
    return np.array([corners[:, 0].min(0), corners[:, 1].max(0)])


def _surrounds(outer: Shapes, inner: Shapes, reach: float) -> bool:
    points = inner.first()
    bands = _bands(outer, points[:, 1].min(), points[:, 1].max(), reach)
    return bool(_surveyed(bands, points)[0].all())


def named_tables(names: Sequence[str], earlier: Sequence[Table]) -> list[Table]:
    """In the order of the case file, in which an outer table precedes an inner one."""
    known = {table.options.name: table for table in earlier if table.options.name}
    for name in names:
        if name not in known and name != PERIODIC:
            hint = suggestion(name, known) if known else "give one to the outline to fill"
            raise OptionError("inside", f"no earlier table has name = '{name}'; {hint}")
    return [table for name, table in known.items() if name in names]


class Room:
    """Within every named table, and outside all other earlier polygons but those around them."""

    def __init__(self, names: Sequence[str], setting: Setting, reach: float) -> None:
        earlier, self.period = setting.earlier, np.zeros(2)  # 0 along an open axis
        named = named_tables(names, earlier)
        bounds = np.array([[[-np.inf] * 2, [np.inf] * 2], *(_bounds(t.shapes) for t in named)])
        self.low, self.high = bounds[:, 0].max(0), bounds[:, 1].min(0)
        if len(named) < len(set(names)):
            self._take_in_box(setting)
        if (self.low >= self.high).any():
            raise OptionError("inside", f"{' and '.join(names)} have no area in common")
        self.bounds: list[tuple[Shapes, bool]] = []  # and whether the room lies within them
        for table in earlier:
            is_named = table.options.name in names
            if table.options.guide and not is_named:
                continue
            holds = is_named or any(_surrounds(table.shapes, t.shapes, reach) for t in named)
            self.bounds.append((table.shapes, holds))
        span = self.low[1] - self.period[1], self.high[1] + self.period[1], reach
        self._limits = [(_bands(shapes, *span), holds) for shapes, holds in self.bounds]
        self.shifts = np.array(list(product(*((0, -p, p) if p else (0,) for p in self.period))))

    def _take_in_box(self, setting: Setting) -> None:
        if setting.periodic is None:
            raise OptionError("inside", f"inside = '{PERIODIC}' needs a table [periodic]")
        for axis, ends in enumerate((setting.periodic.x, setting.periodic.y)):
            if ends:
                (self.low[axis], self.high[axis]), self.period[axis] = ends, ends[1] - ends[0]
            elif self.low[axis] == -np.inf:
                raise OptionError(
                    "inside",
                    f"the periodic box is open along {'xy'[axis]}; name a guide too",
                )

    def clearance(self, points: np.ndarray) -> np.ndarray:
        """Each point's distance from the room's edge, exact up to `reach`; 0 outside the room."""
        clearance = np.full(len(points), np.inf)
        for bands, holds in self._limits:
            for shift in self.shifts[: 1 if holds else None]:
                enclosed, distance = _surveyed(bands, points + shift)
                clearance = np.minimum(clearance, np.where(enclosed == holds, distance, 0.0))
        return np.where(((points >= self.low) & (points <= self.high)).all(1), clearance, 0.0)
