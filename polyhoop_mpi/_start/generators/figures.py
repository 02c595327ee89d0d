"""Generators that put given shapes at given places: circles, rings, boxes, hourglasses."""

from types import SimpleNamespace

import numpy as np

from polyhoop_mpi._start.generators import curves
from polyhoop_mpi._start.generators.generator import Generator, Setting, Shapes
from polyhoop_mpi._start.generators.options import (
    FLAG,
    NAME,
    POINT,
    POINTS,
    POSITIVE,
    Option,
    OptionError,
    for_each_center,
    one_or_many,
    whole,
)
from polyhoop_mpi._state.geometry import areas

CENTER = Option("center", POINT, np.zeros(2))
CENTERS = Option("centers", POINTS, np.zeros((1, 2)))
RADII = Option("radius", one_or_many(POSITIVE), [1.0])
SIZE = (Option("width", POSITIVE), Option("height", POSITIVE))
# These two get their defaults from the case's h, l_min and l_max.
SPACING = Option("spacing", POSITIVE, None)
GAP = Option("gap", POSITIVE, None)


def circles(options: SimpleNamespace, setting: Setting) -> Shapes:
    radii = for_each_center(options, "radius")
    return curves.discs(options.centers, radii, options.spacing, setting)


def box(options: SimpleNamespace, setting: Setting) -> Shapes:
    signs = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    corners = options.center + 0.5 * signs * [options.width, options.height]
    return Shapes.of([curves.subdivided(corners, options.spacing, setting)])


def hourglass(options: SimpleNamespace, setting: Setting) -> Shapes:
    """Two bulbs with flat ends. The flanks are half cosines over the middle half of the height."""
    if options.neck >= options.width:
        raise OptionError("neck", f"neck must be less than the width, {options.width:g}")
    y = np.linspace(-0.5, 0.5, 1025)
    opening = np.sin(2 * np.pi * np.minimum(np.abs(y), 0.25)) ** 2
    half_width = 0.5 * (options.neck + (options.width - options.neck) * opening)
    flank = np.column_stack([half_width, options.height * y])
    curve = options.center + np.concatenate([flank, -flank])
    return Shapes.of([curves.resampled(curve, options.spacing, setting)])


def outline(options: SimpleNamespace, setting: Setting) -> Shapes:
    distinct = np.flatnonzero(curves.side_lengths(options.points) > 0)
    corners = options.points[distinct]
    if len(corners) < 3:
        raise OptionError("points", "points must hold at least 3 different corners")
    if sides := curves.meeting_sides(corners):
        first, second = distinct[list(sides)] + 1
        raise OptionError("points", f"the sides that start at points {first} and {second} cross")
    if areas(corners, np.array([0, len(corners)]))[0] < 0:
        corners = corners[::-1]
    if options.smooth:
        return Shapes.of([curves.resampled(curves.rounded(corners), options.spacing, setting)])
    return Shapes.of([curves.subdivided(corners, options.spacing, setting)])


def _ring_cell(inner: float, outer: float, angle: float, options: SimpleNamespace) -> np.ndarray:
    """A sector of an annulus about the x axis, its flanks set back by half the gap."""

    def arc(radius: float) -> np.ndarray:
        reach = 0.5 * angle - np.arcsin(0.5 * options.gap / radius)
        edges = int(np.ceil(2 * reach * radius / options.spacing))
        return curves.on_circle(radius, np.linspace(-reach, reach, edges + 1))

    return np.concatenate([arc(outer), arc(inner)[::-1]])


def rings(options: SimpleNamespace, setting: Setting) -> Shapes:
    """For each centre a round lumen, then the cells that enclose it."""
    radii, counts = for_each_center(options, "radius"), for_each_center(options, "cells")
    spacing, gap = options.spacing, options.gap
    outlines: list[np.ndarray] = []
    lumens = []
    for center, radius, count in zip(options.centers, radii, counts, strict=True):
        angle = 2 * np.pi / count
        if angle * radius < 4 * gap:
            raise OptionError("cells", f"{count} cells do not fit round a radius of {radius:g}")
        # The chords of the inner arc cut into the gap, so the arc stands back by their depth.
        inner = np.hypot(radius + gap, 0.5 * spacing)
        outer = inner + options.thickness
        around = 2 * np.pi * (inner + outer) + 2 * count * options.thickness
        setting.reserve(around / spacing + 4 * count)
        corners = _ring_cell(inner, outer, angle, options)
        cell = curves.subdivided(corners, spacing, setting)
        lumens.append(len(outlines))
        lumen = curves.discs(center[None], radius[None], spacing, setting)
        outlines.append(lumen.first())
        for cos, sin in curves.on_circle(1.0, angle * np.arange(count)):
            outlines.append(center + cos * cell + sin * cell[:, ::-1] * [-1, 1])
    return Shapes.of(outlines, np.isin(np.arange(len(outlines)), lumens))


CIRCLES = Generator(circles, (CENTERS, RADII, SPACING))
BOX = Generator(box, (*SIZE, CENTER, SPACING), is_wall=True)
HOURGLASS = Generator(hourglass, (*SIZE, Option("neck", POSITIVE), CENTER, SPACING), is_wall=True)
OUTLINE = Generator(outline, (Option("points", POINTS), Option("smooth", FLAG, False), SPACING))
RINGS = Generator(
    rings,
    (
        *(CENTERS, RADII, SPACING, GAP),
        Option("cells", one_or_many(whole(3))),
        Option("thickness", POSITIVE, 1.0),
        Option("lumen_type", NAME, None),
    ),
)
