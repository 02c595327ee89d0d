"""Vertices along circles and straight sides."""

import numpy as np

from polyhoop_mpi._start.generators.generator import Setting, Shapes
from polyhoop_mpi._state.ensemble import ranges

FEWEST_ON_A_CIRCLE = 8


def on_circle(radius: float | np.ndarray, angles: np.ndarray) -> np.ndarray:
    return np.column_stack([radius * np.cos(angles), radius * np.sin(angles)])


def circle_sizes(radii: np.ndarray, spacing: float) -> np.ndarray:
    return np.maximum(np.ceil(2 * np.pi * radii / spacing), FEWEST_ON_A_CIRCLE)


def circle_points(centers: np.ndarray, radii: np.ndarray, n: np.ndarray) -> np.ndarray:
    angles = 2 * np.pi * ranges(np.zeros_like(n), n) / np.repeat(n, n)
    return np.repeat(centers, n, 0) + on_circle(np.repeat(radii, n), angles)


def discs(centers: np.ndarray, radii: np.ndarray, spacing: float, setting: Setting) -> Shapes:
    """Regular polygons, inscribed in the circles."""
    counts = circle_sizes(radii, spacing)
    setting.reserve(counts.sum())
    sizes = counts.astype(np.int64)
    return Shapes.sized(sizes, lambda some: circle_points(centers[some], radii[some], sizes[some]))


def side_lengths(corners: np.ndarray) -> np.ndarray:
    return np.hypot(*(np.roll(corners, -1, 0) - corners).T)


def subdivided(corners: np.ndarray, spacing: float, setting: Setting) -> np.ndarray:
    """The outline through the corners, each side cut evenly into edges of at most `spacing`."""
    counts = np.ceil(side_lengths(corners) / spacing)
    setting.reserve(counts.sum())
    n = counts.astype(np.int64)
    along = ranges(np.zeros_like(n), n) / np.repeat(n, n)
    sides = np.roll(corners, -1, 0) - corners
    return np.repeat(corners, n, 0) + along[:, None] * np.repeat(sides, n, 0)


def resampled(curve: np.ndarray, spacing: float, setting: Setting) -> np.ndarray:
    """Vertices at equal distances, of at most `spacing`, along a finely drawn closed curve."""
    travelled = np.concatenate([[0.0], np.cumsum(side_lengths(curve))])
    count = max(np.ceil(travelled[-1] / spacing), FEWEST_ON_A_CIRCLE)
    setting.reserve(count)
    stops = np.linspace(0, travelled[-1], int(count), endpoint=False)
    return np.column_stack([np.interp(stops, travelled, np.append(x, x[0])) for x in curve.T])


def rounded(corners: np.ndarray) -> np.ndarray:
    """The quadratic B-spline of the corners, by Chaikin's corner cutting."""
    for _ in range(6):
        sides = np.roll(corners, -1, 0) - corners
        corners = np.stack([corners + 0.25 * sides, corners + 0.75 * sides], 1).reshape(-1, 2)
    return corners


def _wedge(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def meeting_sides(corners: np.ndarray) -> tuple[int, int] | None:
    """Two sides that cross, touch or double back on each other, if there are any."""
    ends = np.roll(corners, -1, 0)
    sides, low, high = ends - corners, np.minimum(corners, ends), np.maximum(corners, ends)
    n = len(corners)
    for i in range(n):
        if _wedge(sides[i - 1], sides[i]) == 0 and sides[i - 1] @ sides[i] < 0:
            return (i - 1) % n, i
        near = np.flatnonzero(((low <= high[i]) & (high >= low[i])).all(1))
        j = near[(near > i + 1) & (near < i + n - 1)]
        theirs = _wedge(sides[i], corners[j] - corners[i]) * _wedge(sides[i], ends[j] - corners[i])
        ours = _wedge(sides[j], corners[i] - corners[j]) * _wedge(sides[j], ends[i] - corners[j])
        if len(met := j[(theirs <= 0) & (ours <= 0)]):
            return i, int(met[0])
    return None
