"""Cutting outlines into triangles, for programs that fill concave polygons wrongly.

Ears are clipped in turn. Only a dent, a vertex that is not convex, can lie in an ear's way. A
binary tree of boxes over consecutive vertices finds those: node k has the children 2k and 2k + 1.
"""

import numpy as np

from polyhoop_mpi._compile.jit import inline, kernel, routine


@inline
def _side(points: np.ndarray, a: int, b: int, x: float, y: float) -> float:
    """Positive where (x, y) lies to the left of the line from a to b."""
    ax, ay = points[a, 0], points[a, 1]
    return (points[b, 0] - ax) * (y - ay) - (points[b, 1] - ay) * (x - ax)


@inline
def _is_convex(points: np.ndarray, a: int, b: int, c: int) -> bool:
    chord = (points[c, 0] - points[a, 0]) ** 2 + (points[c, 1] - points[a, 1]) ** 2
    return _side(points, a, b, points[c, 0], points[c, 1]) > 1e-9 * chord


@inline
def _reaches_left(points: np.ndarray, a: int, b: int, box: np.ndarray, margin: float) -> bool:
    """A box is (min x, min y, -max x, -max y), so that all four combine by taking the least."""
    x = box[0] if points[b, 1] > points[a, 1] else -box[2]
    y = -box[3] if points[b, 0] > points[a, 0] else box[1]
    return _side(points, a, b, x, y) >= margin


@routine
def _is_ear(points: np.ndarray, a: int, b: int, c: int, boxes: np.ndarray) -> bool:
    # A vertex on the cut but for rounding is in the way too: bisected edges leave many such.
    margin = -1e-9 * _side(points, a, b, points[c, 0], points[c, 1])
    leaves, node = len(boxes) // 2, 1
    while node:
        box, meets = boxes[node], True
        for axis in range(2):
            u, v, w = points[a, axis], points[b, axis], points[c, axis]
            meets &= box[axis] <= max(u, v, w) and -box[axis + 2] >= min(u, v, w)
        meets = meets and _reaches_left(points, c, a, box, margin)
        meets = meets and _reaches_left(points, a, b, box, margin)
        meets = meets and _reaches_left(points, b, c, box, margin)
        if meets and node < leaves:
            node *= 2
            continue
        if meets and node - leaves != a and node - leaves != b and node - leaves != c:
            return False
        while node & 1:
            node >>= 1
        node += node > 0
    return True


@routine
def _mark(points: np.ndarray, vertex: int, is_dent: bool, boxes: np.ndarray) -> None:
    node = len(boxes) // 2 + vertex
    if is_dent == (boxes[node, 0] < np.inf):
        return
    for axis in range(2):
        boxes[node, axis] = points[vertex, axis] if is_dent else np.inf
        boxes[node, axis + 2] = -points[vertex, axis] if is_dent else np.inf
    while node > 1:
        node >>= 1
        for k in range(4):
            boxes[node, k] = min(boxes[2 * node, k], boxes[2 * node + 1, k])


@kernel
def _clip_ears(points: np.ndarray, triangles: np.ndarray) -> None:
    size, leaves = len(points), 4
    while leaves < size:
        leaves *= 2
    boxes = np.full((2 * leaves, 4), np.inf)
    before, after = np.arange(-1, size - 1), np.arange(1, size + 1)
    before[0], after[-1] = size - 1, 0
    for b in range(size):
        _mark(points, b, not _is_convex(points, before[b], b, after[b]), boxes)

    # A clipped ear's neighbours go to the back of the queue, which gives fatter triangles than a
    # fan. Nothing else can become an ear, but for rounding: hence a last round over all.
    queue, place = np.empty(3 * size, np.int64), np.empty(size, np.int64)
    done = head = tail = b = 0
    done_before, is_stuck = -1, False
    while done < size - 2:
        if head == tail:
            # A whole round without an ear: the outline crosses itself, and any cut will do.
            is_stuck, done_before, head, tail = done == done_before, done, 0, size - done
            for k in range(tail):
                queue[k], place[b], b = b, k, after[b]
        vertex, head = queue[head], head + 1
        if place[vertex] != head - 1:
            continue
        a, c = before[vertex], after[vertex]
        if is_stuck or (_is_convex(points, a, vertex, c) and _is_ear(points, a, vertex, c, boxes)):
            triangles[done, 0], triangles[done, 1], triangles[done, 2] = a, vertex, c
            after[a], before[c], done, b = c, a, done + 1, c
            _mark(points, vertex, False, boxes)
            for end in (a, c):
                _mark(points, end, not _is_convex(points, before[end], end, after[end]), boxes)
                queue[tail], place[end], tail = end, tail, tail + 1


@kernel
def triangulate(points: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """n - 2 rows of vertex indices for each outline of n, outline after outline."""
    triangles = np.empty((len(points) - 2 * (len(offsets) - 1), 3), np.int64)
    for k in range(len(offsets) - 1):
        own = triangles[offsets[k] - 2 * k : offsets[k + 1] - 2 * (k + 1)]
        _clip_ears(points[offsets[k] : offsets[k + 1]], own)
        for row in range(len(own)):
            for corner in range(3):
                own[row, corner] += offsets[k]
    return triangles
