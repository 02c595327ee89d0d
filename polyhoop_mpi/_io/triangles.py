"""Cutting outlines into triangles, for programs that fill concave polygons wrongly."""

import numpy as np

from polyhoop_mpi._compile.jit import inline, kernel, routine


@inline
def _turn(points: np.ndarray, a: int, b: int, c: int) -> float:
    """Positive where a, b, c turn left."""
    ax, ay = points[a, 0], points[a, 1]
    return (points[b, 0] - ax) * (points[c, 1] - ay) - (points[b, 1] - ay) * (points[c, 0] - ax)


@routine
def _is_ear(points: np.ndarray, a: int, b: int, c: int, dents: np.ndarray) -> bool:
    """Only a vertex that is not convex can lie in the way. -1 marks one that has gone."""
    area = _turn(points, a, b, c)
    # A vertex on the cut but for rounding is in the way too: bisected edges leave many such.
    margin = -1e-9 * area
    for p in dents:
        if (
            p >= 0
            and p != a
            and p != b
            and p != c
            and _turn(points, c, a, p) >= margin
            and _turn(points, a, b, p) >= margin
            and _turn(points, b, c, p) >= margin
        ):
            return False
    return True


@inline
def _is_convex(points: np.ndarray, a: int, b: int, c: int) -> bool:
    chord = (points[c, 0] - points[a, 0]) ** 2 + (points[c, 1] - points[a, 1]) ** 2
    return _turn(points, a, b, c) > 1e-9 * chord


@kernel
def triangulate(points: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Clip ears: n - 2 rows of vertex indices for each outline of n, outline after outline."""
    triangles = np.empty((len(points) - 2 * (len(offsets) - 1), 3), np.int64)
    before = np.empty(len(points), np.int64)
    after = np.empty(len(points), np.int64)
    dents = np.empty(len(points), np.int64)
    place = np.empty(len(points), np.int64)  # of each vertex in `dents`, or -1
    row = 0
    for polygon in range(len(offsets) - 1):
        first, last = offsets[polygon], offsets[polygon + 1] - 1
        dent_count = 0
        for b in range(first, last + 1):
            before[b] = b - 1 if b > first else last
            after[b] = b + 1 if b < last else first
            place[b] = -1
            if not _is_convex(points, before[b], b, after[b]):
                dents[dent_count], place[b] = b, dent_count
                dent_count += 1
        b, left, misses = first, last - first + 1, 0
        while left > 2:
            a, c = before[b], after[b]
            # A whole round without an ear: the outline crosses itself, and any cut will do.
            stuck = misses > left
            if stuck or (
                _is_convex(points, a, b, c) and _is_ear(points, a, b, c, dents[:dent_count])
            ):
                triangles[row, 0], triangles[row, 1], triangles[row, 2] = a, b, c
                after[a], before[c] = c, a
                if place[b] >= 0:
                    dents[place[b]] = -1
                row, left, misses = row + 1, left - 1, misses if stuck else 0
                b = after[c]  # every other vertex, which gives fatter triangles than a fan
            else:
                b, misses = c, misses + 1
    return triangles
