"""Outlines as people give them, made fit to simulate."""

from collections.abc import Callable

import numpy as np

from polyhoop_mpi._errors import InputError
from polyhoop_mpi._state import geometry
from polyhoop_mpi._state.ensemble import Outlines, offsets_of

LARGEST_COORDINATE = 1e50  # moments of area, fourth powers of a length, must not overflow

# As shares of the perimeter and of its square. The first covers sin(2π), which is not quite 0.
_SAME_POINT = 1e-12
_NO_AREA = 1e-13


def tidy(
    points: np.ndarray,
    sizes: np.ndarray,
    phase: np.ndarray,
    ids: np.ndarray,
    where: Callable[[int], str],
) -> Outlines:
    """Turn clockwise outlines round, drop repeated vertices, and refuse what is no polygon.

    `where` gives the place of an outline, by its row, for a message.
    """

    def refuse(faulty: np.ndarray, cause: str) -> None:
        if faulty.any():
            row = int(faulty.argmax())
            raise InputError(f"{where(row)}: polygon {ids[row]} {cause}")

    points, sizes = np.array(points, float, order="C"), np.asarray(sizes, np.int64)
    refuse(sizes < 3, "has fewer than 3 vertices")
    offsets = offsets_of(sizes)
    owner = np.repeat(np.arange(len(sizes)), sizes)
    wild = ~(np.abs(points) <= LARGEST_COORDINATE)
    refuse(
        np.bincount(owner[wild[:, 0] | wild[:, 1]], minlength=len(sizes)) > 0,
        f"has a coordinate that is NaN, infinite or beyond {LARGEST_COORDINATE:g}",
    )

    areas = geometry.areas(points, offsets)
    if (areas < 0).any():
        index = np.arange(len(points))
        mirrored = (offsets[:-1] + offsets[1:] - 1)[owner] - index
        points = points[np.where(areas[owner] < 0, mirrored, index)]

    lengths = geometry.edge_lengths(points, offsets)
    perimeters = np.bincount(owner, lengths, len(sizes))
    repeated = lengths <= _SAME_POINT * perimeters[owner]
    if repeated.any():
        points, sizes = points[~repeated], np.bincount(owner[~repeated], minlength=len(sizes))
    refuse(sizes < 3, "has zero area: it has fewer than 3 distinct vertices")
    refuse(
        np.abs(areas) <= _NO_AREA * perimeters**2,
        "has zero area: its vertices lie on a line, or it crosses itself and the loops cancel",
    )
    return Outlines(points, sizes, np.asarray(ids, np.int64), np.asarray(phase, np.int32))
