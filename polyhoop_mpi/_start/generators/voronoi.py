"""Cells that fill a room: each is what lies nearest to one of some random points."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from polyhoop_mpi._errors import InputError
from polyhoop_mpi._optional import require_image_extra
from polyhoop_mpi._start.generators.figures import GAP, SPACING
from polyhoop_mpi._start.generators.generator import Generator, Setting, Shapes
from polyhoop_mpi._start.generators.options import Option, OptionError, number, whole
from polyhoop_mpi._start.generators.room import INSIDE, Room
from polyhoop_mpi._state.ensemble import offsets_of

_BATCH, _MOST_EMPTY_BATCHES = 1 << 13, 100
_RIM = 5.0  # in mean distances between points: the images that can shape a cell


def _random_points(room: Room, options: SimpleNamespace, setting: Setting) -> np.ndarray:
    found: list[np.ndarray] = []
    while (count := sum(map(len, found))) < options.count:
        if not count and len(found) > _MOST_EMPTY_BATCHES:
            raise OptionError("inside", f"there is no room inside {' and '.join(options.inside)}")
        keys = np.arange(_BATCH) + _BATCH * len(found)
        unit = np.column_stack([setting.uniforms(keys, 0), setting.uniforms(keys, 1)])
        trials = room.low + unit * (room.high - room.low)
        found.append(trials[room.clearance(trials) > 2 * options.gap])
    return np.concatenate(found)[: options.count]


def _free_space(room: Room, gap: float) -> Any:
    """As a Shapely shape, which reaches a period beyond the seams."""
    import shapely

    from polyhoop_mpi._start.insets import shapes_of

    space = shapely.box(*(room.low - room.period), *(room.high + room.period))
    for shapes, holds in room.bounds:
        outlines = np.concatenate([shapes_of(*part) for part in shapes.in_parts()])
        images = [shapely.transform(outlines, shift.__add__) for shift in room.shifts]
        bound = shapely.union_all(images)
        space = space & bound if holds else space - bound
    return space.buffer(-gap / 2, join_style="mitre") if room.bounds else space


def _cells(points: np.ndarray, room: Room, space: Any) -> np.ndarray:
    import shapely

    from polyhoop_mpi._start.insets import largest_pieces

    rim = _RIM * np.sqrt((room.high - room.low).prod() / len(points))
    images = (points + room.shifts[:, None]).reshape(-1, 2)
    images = images[((images > room.low - rim) & (images < room.high + rim)).all(axis=1)]
    cells = np.array([space])
    if len(images) > 1:
        diagram = shapely.voronoi_polygons(
            shapely.multipoints(images), extend_to=space, ordered=True
        )
        cells = shapely.get_parts(diagram)[: len(points)]
    shapely.prepare(space)
    cut = ~shapely.contains(space, cells)
    cells[cut] = shapely.intersection(cells[cut], space)
    return largest_pieces(cells)


def voronoi(options: SimpleNamespace, setting: Setting) -> Shapes:
    try:
        require_image_extra("voronoi", ("shapely",))
    except InputError as error:
        raise OptionError("kind", str(error)) from None
    import shapely

    from polyhoop_mpi._start.insets import drawn_in, outlines_of

    room = Room(options.inside, setting, 2 * options.gap)
    side = np.sqrt((room.high - room.low).prod() / options.count)
    setting.reserve(options.count * max(4 * side / options.spacing, 6))
    if side < 4 * options.gap:
        raise OptionError(
            "count", f"so many cells would be narrower than 4 gaps of {options.gap:g}"
        )
    space, points = _free_space(room, options.gap), _random_points(room, options, setting)
    cells = _cells(points, room, space)
    for _ in range(options.relax):
        points = shapely.get_coordinates(shapely.point_on_surface(cells))
        middles = shapely.get_coordinates(shapely.centroid(cells))
        within = shapely.contains_xy(space, middles)
        points[within] = middles[within]
        for axis in np.flatnonzero(room.period):
            points[:, axis] = (points[:, axis] - room.low[axis]) % room.period[axis] + room.low[
                axis
            ]
        cells = _cells(points, room, space)
    if shapely.get_num_interior_rings(cells).any():
        raise OptionError("count", "a cell would enclose an earlier polygon; raise count")
    cells = drawn_in(cells, options.gap / 2)
    if shapely.is_empty(cells).any():
        raise OptionError("count", "a cell is narrower than the gap; raise relax, or lower count")
    vertices, sizes = outlines_of(cells, options.spacing)
    offsets = offsets_of(sizes)
    return Shapes.sized(
        sizes, lambda some: vertices[offsets[some.start] : offsets[some.stop]].copy()
    )


VORONOI = Generator(
    voronoi,
    (
        *(INSIDE, SPACING, GAP),
        Option("count", whole(1)),
        Option("relax", number("a whole number from 0 to 100", lambda n: 0 <= n <= 100, int), 3),
    ),
)
