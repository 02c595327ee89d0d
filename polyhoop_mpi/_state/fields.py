"""The state of a run, declared once. Migration, frames and restarts all follow these tables."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np


class Field(NamedTuple):
    name: str
    dtype: str
    meaning: str
    shape: tuple[int, ...] = ()


NO_POLYGON = -1

# Parameters of which each polygon carries its own copy: set from its type, inherited on division.
MATERIAL = (
    *("k_a", "gamma", "k_l", "k_b", "Q", "c_v", "rho", "c_d", "g_l", "A_min", "beta"),
    *("propulsion", "D_r", "kT", "tension_noise", "tension_time"),
)

POLYGON_FIELDS = (
    Field("id", "i8", "index in the input, or a 63-bit hash for polygons born later"),
    Field("size", "i4", "number of vertices"),
    Field("phase", "i4", "+1 or -1"),
    Field("rigid", "i4", "1 if it never moves"),
    Field("type", "i4", "index into the case's types"),
    Field("area", "f8", "current area A"),
    Field("target_area", "f8", "target area A0"),
    Field("alpha", "f8", "growth rate of the target area"),
    Field("A_max", "f8", "area at which it divides"),
    *(Field(name, "f8", f"its own value of the parameter {name}") for name in MATERIAL),
    Field("polarity", "f8", "direction of self-propulsion, in radians from the x axis"),
    Field("tension_offset", "f8", "fluctuating part of the line tension"),
    Field("mother", "i8", "id of the polygon that it came from, or -1"),
    Field("birth_time", "f8", "time at which its id appeared"),
    Field("age_origin", "f8", "time at which its age was 0; one daughter keeps her mother's"),
    Field("label", "i8", "its value, or its ancestor's, in the image that the run started from"),
    Field("image", "i4", "how often it has crossed the periodic box, along x and y", (2,)),
)

# What frames work out for each polygon.
DERIVED = (
    *("perimeter", "neighbors", "age", "rank", "pressure", "shape_index", "centroid", "stress"),
    *("contact_force", "contact_length", "free_fraction", "elongation", "orientation"),
)

VERTEX_FIELDS = (
    Field("position", "f8", "x and y", (2,)),
    Field("velocity", "f8", "x and y components", (2,)),
    Field("rest_length", "f8", "l0 of the edge that starts here"),
)


def _record(fields: tuple[Field, ...]) -> np.dtype:
    return np.dtype([(field.name, field.dtype, field.shape) for field in fields], align=True)


POLYGON = _record(POLYGON_FIELDS)
VERTEX = _record(VERTEX_FIELDS)


class EventKind(IntEnum):
    BIRTH = 0  # `id` is a daughter of `other`; a division leaves two of these
    REMOVAL = 1  # `id` vanished
    MERGER = 2  # `id` was absorbed by `other`
    SPLIT = 3  # `id` split off `other`, which lives on
    ADDITION = 4  # `id` was added by a script


EVENT = np.dtype([("step", "i8"), ("time", "f8"), ("kind", "i8"), ("id", "i8"), ("other", "i8")])
# Two outlines that cross, the smaller id first, and a point near the place. Both may be the same.
CROSSING = np.dtype([("id_a", "i8"), ("id_b", "i8"), ("x", "f8"), ("y", "f8")])
