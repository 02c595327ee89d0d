"""Smooth outlines round numbered regions. Two that touch get the very same border."""

import math

import numpy as np

from polyhoop_mpi._compile.jit import inline, kernel

_SMOOTHING_PASSES = 4
_FEWEST_ON_A_LOOP = 12


@inline
def _ahead(numbers: np.ndarray, x: int, y: int, dx: int, dy: int, side: int) -> int:
    """The pixel to the left (1) or the right (−1) of the edge that leaves the corner (x, y)."""
    return numbers[y + ((dy + side * dx - 1) >> 1), x + ((dx - side * dy - 1) >> 1)]


@inline
def _is_junction(numbers: np.ndarray, x: int, y: int) -> bool:
    a, b, c, d = numbers[y - 1, x - 1], numbers[y - 1, x], numbers[y, x], numbers[y, x - 1]
    return (a != b) + (b != c) + (c != d) + (d != a) > 2


@kernel
def _walk(numbers: np.ndarray, x0: int, y0: int, corners: np.ndarray) -> int:
    """Rows of x, y, the region beyond the edge from there, and whether borders meet there."""
    own, x, y, dx, dy, count = numbers[y0, x0], x0, y0, 1, 0, 0
    while count == 0 or x != x0 or y != y0:
        corners[count, 0], corners[count, 1] = x, y
        corners[count, 2], corners[count, 3] = (
            _ahead(numbers, x, y, dx, dy, -1),
            _is_junction(numbers, x, y),
        )
        x, y, count = x + dx, y + dy, count + 1
        if _ahead(numbers, x, y, dx, dy, 1) != own:
            dx, dy = -dy, dx
        elif _ahead(numbers, x, y, dx, dy, -1) == own:
            dx, dy = dy, -dx
    return count


@kernel
def _smooth(corners: np.ndarray) -> None:
    for _ in range(_SMOOTHING_PASSES):
        for axis in range(2):
            before, first = corners[-1, axis], corners[0, axis]
            for i in range(len(corners)):
                here, after = (
                    corners[i, axis],
                    corners[i + 1, axis] if i + 1 < len(corners) else first,
                )
                if not corners[i, 3]:
                    corners[i, axis] = 0.5 * here + 0.25 * (before + after)
                before = here


@kernel
def _thin_out(corners: np.ndarray, own: int, stride: float, points: np.ndarray) -> int:
    """Keep the junctions, and between them the same corners whichever way one goes."""
    size, first, count = len(corners), 0, 0
    while first < size and not corners[first, 3]:
        first += 1
    start, fewest = first, _FEWEST_ON_A_LOOP if first == size else 1
    while start < first + size:
        length = 1
        while length < size and not corners[(start + length) % size, 3]:
            length += 1
        edges = max(math.ceil(length / stride), fewest, 2 * (2 * length > stride))
        for k in range(length):
            place = k if own > corners[start % size, 2] else length - k
            if k == 0 or place * edges // length != (place - 1) * edges // length:
                points[count, 0], points[count, 1] = (
                    corners[(start + k) % size, 0],
                    corners[(start + k) % size, 1],
                )
                count += 1
        start += length
    return count


@kernel
def trace(
    numbers: np.ndarray, stride: float, edges: int, sizes: np.ndarray, areas: np.ndarray
) -> np.ndarray:
    """The outlines of an image with a rim of 0, in the order in which its rows meet the regions.

    `edges` bounds the number of borders between pixels. `sizes` and `areas`, which are those within
    the outer border, are filled in by number.
    """
    corners, points, end = np.empty((edges, 4)), np.empty((2 * edges, 2)), 0
    for y in range(numbers.shape[0]):
        for x in range(numbers.shape[1]):
            own = numbers[y, x]
            if own and not sizes[own]:
                ring = corners[: _walk(numbers, x, y, corners)]
                for i in range(len(ring)):
                    areas[own] += ring[i, 0] * (ring[i, 1] - ring[i - 1, 1])
                _smooth(ring)
                sizes[own] = _thin_out(ring, own, stride, points[end:])
                end += sizes[own]
    return points[:end]
