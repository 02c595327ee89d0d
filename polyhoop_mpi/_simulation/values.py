"""Checking the arrays that a script hands in: outlines, and values for each polygon."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from polyhoop_mpi._case.case import Case
from polyhoop_mpi._case.entry import fold, suggestion
from polyhoop_mpi._case.growth import draw_growth
from polyhoop_mpi._case.parameters import ALIASES, INVERSE_OF_Q, PARAMETERS
from polyhoop_mpi._case.scalars import check_values, parameter_named
from polyhoop_mpi._case.type_names import type_indices
from polyhoop_mpi._errors import InputError
from polyhoop_mpi._state.ensemble import Outlines, parts
from polyhoop_mpi._state.fields import MATERIAL, POLYGON
from polyhoop_mpi._state.tidying import tidy

SETTABLE = ("type", "target_area", "polarity", "alpha", "A_max", *MATERIAL)


def outlines_from_arrays(
    arrays: Iterable[ArrayLike], phase: ArrayLike, types: ArrayLike | None, case: Case
) -> list[Outlines]:
    place = "from_arrays"
    if not isinstance(arrays, Iterable):
        raise InputError(f"{place}: needs a list of outlines, not {arrays!r}")
    shapes = [_numbers(array, f"{place}: outline {i}") for i, array in enumerate(arrays)]
    if not shapes:
        raise InputError(f"{place}: there are no outlines")
    for i, shape in enumerate(shapes):
        if shape.ndim != 2 or shape.shape[1] != 2:
            raise InputError(
                f"{place}: outline {i} has the shape {shape.shape}; give a list with one array "
                "of the shape (vertices, 2) for each polygon"
            )
    ids, sizes = np.arange(len(shapes)), np.array([len(shape) for shape in shapes])
    phases = _one_each(_numbers(phase, f"{place}: phase"), len(ids), f"{place}: phase")
    if not np.isin(phases, (-1, 1)).all():
        raise InputError(f"{place}: each phase must be 1 or -1")
    if types is not None:
        types = _one_each(type_indices(types, case, place), len(ids), f"{place}: type")

    def part_of(rows: slice) -> Outlines:
        part = tidy(
            np.concatenate(shapes[rows]),
            sizes[rows],
            phases[rows].astype(int),
            ids[rows],
            lambda row: f"{place}: outline {rows.start + row}",
        )
        part.type = None if types is None else np.asarray(types)[rows]
        return part

    return [part_of(rows) for rows in parts(sizes)]


def changes_for(
    name: str, values: ArrayLike, ids: ArrayLike, case: Case, step: int
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The ids, and the new value of each field for each of them."""
    place = f"set({name!r})"
    is_inverse = fold(str(name)) == fold(INVERSE_OF_Q)
    name = _settable(name, place)
    ids = np.atleast_1d(ids)
    if ids.ndim != 1 or (len(ids) and ids.dtype.kind not in "iu"):
        raise InputError(
            f"{place}: ids must be a list of whole numbers, such as frame['id'][mask], "
            f"not {ids.dtype} of the shape {ids.shape}"
        )
    ids = ids.astype(np.int64)
    if len(np.unique(ids)) < len(ids):
        raise InputError(f"{place}: ids holds an id twice")
    if name == "type":
        types = _one_each(type_indices(values, case, place), len(ids), place)
        return ids, _changes_of_type(ids, types, case, step)
    numbers = _one_each(_numbers(values, place), len(ids), place)
    if is_inverse:
        check_values(name, numbers, place)
        numbers = 1 / numbers
    if name not in ("target_area", "polarity"):
        check_values(name, numbers, place)
    elif not np.isfinite(numbers).all():
        raise InputError(f"{place}: every value must be finite")
    elif name == "target_area" and (numbers <= 0).any():
        raise InputError(f"{place}: every value must be above 0")
    return ids, {name: numbers}


def _settable(spelling: object, place: str) -> str:
    name = parameter_named(spelling) or {fold(n): n for n in SETTABLE}.get(fold(str(spelling)))
    if name is None:
        raise InputError(f"{place}: cannot be set; {suggestion(str(spelling), SETTABLE, ALIASES)}")
    if name not in SETTABLE:
        raise InputError(
            f"{place}: {name} is a key of the whole case, not a property of a polygon; give it "
            f"when the simulation is built, as in Simulation(frame, {name}=...)"
        )
    return name


def refuse_parameter_as_attribute(name: str, value: object, case: Case) -> None:
    """Only what looks like an attempt to change a parameter: a list of `frames` is a user's own."""
    key = name if name in ("threads", *PARAMETERS) else len(name) > 1 and parameter_named(name)
    is_law = isinstance(value, dict) and "law" in value
    if not key or not (is_law or isinstance(value, int | float | np.number)):
        return
    present = getattr(case, key, None)
    if value == getattr(present, "mean", present):
        return
    remedy = f"sim.set({key!r}, ...)" if key in SETTABLE else f"Simulation(..., {key}=...)"
    raise InputError(
        f"sim.{name} = {value} would not change the parameter {key}; use {remedy}, or another "
        "name for an attribute of your own"
    )


def _changes_of_type(
    ids: np.ndarray, types: np.ndarray, case: Case, step: int
) -> dict[str, np.ndarray]:
    """A polygon takes on all that its new type sets, as if it had just been born."""
    polygons = np.zeros(len(ids), POLYGON)
    polygons["id"], polygons["type"] = ids, types
    draw_growth(polygons, case, step)
    changes = {name: np.array(case.by_type(name))[types] for name in MATERIAL}
    return changes | {name: polygons[name].copy() for name in ("type", "alpha", "A_max")}


def _numbers(values: ArrayLike, place: str) -> np.ndarray:
    try:
        return np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{place}: needs numbers: {error}") from None


def _one_each(values: np.ndarray, count: int, place: str) -> np.ndarray:
    if values.shape not in ((), (count,)):
        raise InputError(
            f"{place}: needs one value, or one for each of the {count} polygons, "
            f"not the shape {values.shape}"
        )
    return np.broadcast_to(values, count).copy()
