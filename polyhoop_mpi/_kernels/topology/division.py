"""Division: one polygon is cut across its long axis, through its centroid."""

import itertools
import math

import numpy as np

from polyhoop_mpi._compile.jit import kernel, routine
from polyhoop_mpi._kernels.topology.chains import Chain, Parents
from polyhoop_mpi._kernels.topology.segments import gap_between
from polyhoop_mpi._state.ensemble import Ensemble
from polyhoop_mpi._state.geometry import centroid, edge_lengths
from polyhoop_mpi._state.randomness import Purpose, new_ids, uniforms

MIN_VERTICES = 6
_MAX_ATTEMPTS = 7
# Principal moments this close, relative to their sum, differ by rounding only.
_ISOTROPY = 1e-12
# Where a cut leaves no two simple polygons, the vertices before and after each of its two gaps are
# exchanged for ones nearby, the nearest first.
_GAP_MOVES = [(i, j) for i in range(-2, 3) for j in range(i, 3)]
_MOVES = sorted(
    (first + second for first in _GAP_MOVES for second in _GAP_MOVES),
    key=lambda move: sum(map(abs, move)),
)


@routine
def _inertia(points: np.ndarray, cx: float, cy: float) -> tuple[float, float, float]:
    """I_xx, I_yy and I_xy = -∫xy about (cx, cy), each times 12."""
    xx = yy = xy = 0.0
    for i in range(len(points)):
        ax, ay = points[i - 1, 0] - cx, points[i - 1, 1] - cy
        bx, by = points[i, 0] - cx, points[i, 1] - cy
        wedge = ax * by - ay * bx
        xx += wedge * (ay * ay + ay * by + by * by)
        yy += wedge * (ax * ax + ax * bx + bx * bx)
        xy -= wedge * (ax * ay + bx * by + 0.5 * (ax * by + bx * ay))
    return xx, yy, xy


@kernel
def _division_line(points: np.ndarray) -> tuple[float, float, float, float]:
    """The centroid and the axis of the larger moment, which is (0, 0) if there is none."""
    cx, cy = centroid(points)
    xx, yy, xy = _inertia(points, cx, cy)
    half = 0.5 * (xx - yy)
    root = math.sqrt(half * half + xy * xy)
    if root <= _ISOTROPY * (xx + yy):
        return cx, cy, 0.0, 0.0
    return (cx, cy, xy, root - half) if half < 0.0 else (cx, cy, root + half, xy)


@kernel
def _cross_line(
    points: np.ndarray, line: tuple[float, float, float, float], out: np.ndarray
) -> int:
    """Fill rows of (place on the line, 1 if the line leaves there, edge), and count them."""
    cx, cy, ux, uy = line
    count = 0
    for i in range(len(points)):
        ax, ay = points[i - 1, 0] - cx, points[i - 1, 1] - cy
        bx, by = points[i, 0] - cx, points[i, 1] - cy
        before, after = ux * ay - uy * ax, ux * by - uy * bx
        if (before > 0.0) != (after > 0.0):
            xi = before / (before - after)
            out[count, 0] = ux * (ax + xi * (bx - ax)) + uy * (ay + xi * (by - ay))
            out[count, 1] = after > 0.0
            out[count, 2] = i - 1
            count += 1
    return count


def _chords(points: np.ndarray, line: tuple[float, float, float, float]) -> list[tuple[int, int]]:
    """The two edges that end each stretch of the line within the outline, nearest first."""
    rows = np.empty((len(points), 3))
    crossings = sorted(rows[: _cross_line(points, line, rows)].tolist())
    chords = sorted(
        (max(start, -stop), int(first), int(second))
        for (start, left, first), (stop, leaves, second) in itertools.pairwise(crossings)
        if leaves and not left
    )
    return [(first, second) for _, first, second in chords]


def _widen(points: np.ndarray, before: Chain, after: Chain, h: float) -> None:
    """Drop the ends of the gap between two chains in turn, until they are h apart."""
    for turn in itertools.count():
        dx, dy = (points[after.head] - points[before.tail]).tolist()
        if dx * dx + dy * dy >= h * h or not (before and after):
            return
        if turn % 2:
            after.start += 1
        else:
            before.stop -= 1


def _cut(
    mother: Parents, chord: tuple[int, int], move: tuple[int, ...], h: float
) -> Ensemble | None:
    """The halves left by dropping a chord's two edges, if they are simple and lie side by side."""
    size, first = len(mother.points), chord[0]
    second = first + (chord[1] - first) % size
    one = Chain(0, size, first + 1 + move[1], second + move[2])
    two = Chain(0, size, second + 1 + move[3], first + size + move[0])
    _widen(mother.points, two, one, h)
    _widen(mother.points, one, two, h)
    if min(len(one), len(two)) < 3:
        return None
    seams = (one.tail, one.head), (two.tail, two.head)
    rings = one.path(), two.path()
    if gap_between(mother.points, *seams[0], *seams[1]) == 0 or mother.blocked(seams, rings):
        return None
    areas = mother.area(rings[0]), mother.area(rings[1])
    larger, smaller = rings if areas[0] > areas[1] else rings[::-1]
    if min(areas) <= 0 or mother.encloses(larger, smaller[0]):
        return None
    daughters = mother.products(0, rings, areas)
    daughters.polygons["target_area"] *= [area / sum(areas) for area in areas]
    return daughters


def _halves(mother: Ensemble, h: float, seed: int, step: int) -> Ensemble | None:
    parent = Parents(mother)
    cx, cy, ux, uy = _division_line(parent.points)
    if ux == uy == 0:
        angle = math.tau * uniforms(seed, mother.polygons["id"], step, Purpose.DIVISION_AXIS)[0]
        ux, uy = math.cos(angle), math.sin(angle)
    for chord in _chords(parent.points, (cx, cy, ux, uy)):
        for move in _MOVES:
            if halves := _cut(parent, chord, move, h):
                return halves
    return None


def _bisected(mother: Ensemble, chosen: np.ndarray | bool = True) -> Ensemble:
    """With a vertex in the middle of each chosen edge."""
    old = mother.vertices
    chosen = np.broadcast_to(chosen, len(old))
    polygons, vertices = mother.polygons.copy(), old.repeat(1 + chosen)
    polygons["size"] = len(vertices)
    vertices["rest_length"][chosen.repeat(1 + chosen)] /= 2
    middles = (np.cumsum(1 + chosen) - 1)[chosen]
    for name in ("position", "velocity"):
        vertices[name][middles] = ((old[name] + np.roll(old[name], -1, 0)) / 2)[chosen]
    return Ensemble(polygons, vertices)


def refined_if_coarse(mother: Ensemble, l_max: float) -> Ensemble:
    """Division drops two edges, which on a coarse input would take most of the area with them.

    An edge in motion may have grown a little beyond l_max since it was last remeshed.
    """
    longest = 2 * l_max if mother.vertices["velocity"].any() else l_max
    while (lengths := edge_lengths(mother.vertices["position"], mother.offsets)).max() > longest:
        mother, longest = _bisected(mother, lengths > l_max), l_max
    return mother


def divide(mother: Ensemble, h: float, seed: int, step: int, time: float) -> Ensemble | None:
    """Two daughters with new ids, or None if the mother has too few vertices or no room for h.

    The caller redraws their `alpha` and `A_max`.
    """
    if len(mother.vertices) < MIN_VERTICES:
        return None
    for _ in range(_MAX_ATTEMPTS):
        if daughters := _halves(mother, h, seed, step):
            born, mother_id = daughters.polygons, mother.polygons["id"]
            born["id"] = [new_ids(seed, mother_id, step, Purpose.DAUGHTER_ID, k)[0] for k in (0, 1)]
            born["mother"], born["birth_time"] = mother_id, time
            born["age_origin"][1] = time
            return daughters
        if edge_lengths(mother.vertices["position"], mother.offsets).max() < 2 * h:
            break
        mother = _bisected(mother)  # on a coarse, jagged outline, seams stray far from the chord
    return None
