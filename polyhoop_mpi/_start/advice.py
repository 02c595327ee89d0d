"""Warnings about a case that is valid, but will not do what its author hopes."""

import math

import numpy as np

from polyhoop_mpi._case.case import Case
from polyhoop_mpi._case.tables import OF_WALLS
from polyhoop_mpi._parallel.communicator import Communicator
from polyhoop_mpi._start.capacity import refined_sizes
from polyhoop_mpi._state import geometry
from polyhoop_mpi._state.ensemble import Ensemble, Source

# What can limit the time step, in the order of `_longest_steps`, and then contacts.
_CAUSES = (
    "the damping c_v",
    "the area stiffness k_a",
    "the stiffness k_l of its edges",
    "the tension gamma and bending rigidity k_b of its outlines",
    "the contact stiffness k_r and damping c_c",
)
# A few droplets that are too small to last are no reason to doubt the parameters.
_NOTABLE_SHARE = 0.1
_OVERSIZE = 8  # times A_max: a polygon so large shatters by division before it can relax
_USUAL_AREA = 2.0  # of a cell under the default parameters
_MOST_WARNINGS = 10


def advise(source: Source, case: Case, comm: Communicator) -> list[str]:
    """The warnings about this start, the same on every rank. Collective."""
    longest = np.full(len(_CAUSES), math.inf)
    counts = np.zeros((5, len(case.types)), np.int64)
    sizes = np.zeros(4)
    for part in source():
        sizes += _misfits(part, case)
        polygons = part.polygons
        moving = polygons["rigid"] == 0
        with np.errstate(
            all="ignore"
        ):  # absurd values may overflow, and then compare as they should
            if moving.any():
                longest[:-1] = np.fmin(longest[:-1], _longest_steps(part, case)[:, moving].min(1))
            dividing = moving & _will_divide(polygons)
            collapsing = moving & collapses(polygons, polygons["target_area"])
            doomed = dividing & collapses(polygons, _target_area_of_daughters(polygons))
        for row, chosen in enumerate((slice(None), moving, dividing, collapsing, doomed)):
            counts[row] += np.bincount(polygons["type"][chosen], minlength=len(case.types))
    longest = comm.min(longest)
    present, moving, dividing, collapsing, doomed = comm.sum(counts)
    if moving.any() and (present.sum() > 1 or dividing.any()):
        # The gentlest contact of two outlines: each pushes a vertex into an edge of the other.
        longest[-1] = stable_step(np.float64(4 * case.k_r), 4 * case.c_c)

    if misfit := _describe_misfit(comm.sum(sizes), case):
        return [misfit]  # whatever else seems wrong follows from it
    warnings = []
    if case.dt > longest.min():
        warnings.append(
            f"{case.place('dt')}: dt = {case.dt:g} is unstable: with "
            f"{_CAUSES[longest.argmin()]}, this ensemble needs a dt well below {longest.min():.2g}"
        )
    for i, cell_type in enumerate(case.types):
        if i and not present[i] and case.rules:
            continue  # a rule may assign it
        if i and not present[i]:
            warnings.append(
                f"{case.place(f'types.{cell_type.name}')}: no polygon has the type "
                f"{cell_type.name!r}; assign it by fraction, count, region or index"
            )
        elif (idle := [key for key in cell_type.values if key in OF_WALLS]) and moving[
            i
        ] == present[i]:
            warnings.append(
                f"{case.place(f'types.{cell_type.name}')}: no rigid polygon has the type "
                f"{cell_type.name!r}, so its {', '.join(idle)} will have no effect"
            )
        elif (idle := [key for key in cell_type.values if key not in OF_WALLS]) and not moving[i]:
            warnings.append(
                f"{case.place(f'types.{cell_type.name}')}: only rigid polygons have the type "
                f"{cell_type.name!r}, so its {', '.join(idle)} will have no effect"
            )
        elif collapsing[i] > _NOTABLE_SHARE * moving[i]:
            warnings.append(_collapse(case, i, f"{collapsing[i]} of the {moving[i]} polygons"))
        elif doomed[i] > _NOTABLE_SHARE * moving[i]:
            warnings.append(_collapse(case, i, "the daughters of dividing polygons"))
    if (any(case.wall_velocity) or case.wall_rotation) and moving.sum() == present.sum():
        warnings.append(f"{case.place('wall_velocity')}: there is no rigid polygon to move or turn")
    if len(warnings) > _MOST_WARNINGS:
        warnings[_MOST_WARNINGS:] = [f"and {len(warnings) - _MOST_WARNINGS:,} more of the kind"]
    return warnings


def _misfits(part: Ensemble, case: Case) -> np.ndarray:
    """Of the polygons that move: their number, Σ log A, and how many are far too small or large."""
    polygons = part.polygons[part.polygons["rigid"] == 0]
    area = np.maximum(np.abs(polygons["area"]), 1e-300)
    too_small = area < max(case.h, case.l_min) ** 2
    too_large = area / _OVERSIZE > polygons["A_max"]
    return np.array([len(area), np.log(area).sum(), too_small.sum(), too_large.sum()])


def _describe_misfit(misfits: np.ndarray, case: Case) -> str:
    count, log_area, small, large = misfits
    if max(small, large) <= count / 2:
        return ""
    area = math.exp(log_area / count)
    fault = (
        f"too small to be resolved with h = {case.h:g} and l_min = {case.l_min:g}"
        if small > large
        else f"over {_OVERSIZE} times A_max, so they will divide again and again at once"
    )
    fitting = min(_USUAL_AREA * (case.h / 0.01) ** 2, case.A_max.mean * 2 / 3)
    return (
        f"{case.input or case.place('scale')}: the polygons have a typical area of {area:.3g}, "
        f"which is {fault}. Check the unit of length: the defaults suit a cell of radius 1, not "
        f"metres or pixels. For an OFF file or arrays, scale = "
        f"{case.scale * math.sqrt(fitting / area):.2g} would fit; or else set h, l_min, l_max "
        "and A_max, and the forces, in your unit"
    )


def stable_step(stiffness: np.ndarray | np.float64, damping: np.ndarray | float) -> np.ndarray:
    """The semi-implicit Euler step is stable while ω²·dt² + 2·c·dt < 4, for stiffness ω²."""
    with np.errstate(divide="ignore", over="ignore"):
        return 4 / (damping + np.sqrt(np.square(damping) + 4 * np.maximum(stiffness, 0)))


def collapses(polygons: np.ndarray, target_area: np.ndarray) -> np.ndarray:
    """Whether a circle shrinks to nothing, as its pressure balances its tension at no radius.

    At x times the radius of its target area, pressure times radius is B·x·(1 − x²), and tension is
    gamma + k_l·(x/√Q − 1).
    """
    B = polygons["k_a"] * np.maximum(target_area, 0) ** 1.5 / math.sqrt(math.pi)
    slope = np.maximum(B - polygons["k_l"] / np.sqrt(polygons["Q"]), 0)
    best_x = np.sqrt(np.divide(slope, 3 * B, out=np.zeros_like(B), where=B > 0))
    return polygons["gamma"] - polygons["k_l"] > 2 / 3 * slope * best_x


def _longest_steps(part: Ensemble, case: Case) -> np.ndarray:
    """By cause and polygon, for even edges of the length that remeshing will leave."""
    polygons = part.polygons
    perimeter = geometry.perimeters(np.ascontiguousarray(part.vertices["position"]), part.offsets)
    l = np.maximum(perimeter / refined_sizes(part, case.l_max), case.l_min)
    stretch = perimeter / np.sqrt(4 * math.pi * polygons["Q"] * np.abs(polygons["target_area"]))
    stiffness = (
        polygons["k_a"] * perimeter * l,  # all vertices move outward together
        4 * polygons["k_l"] * stretch / l,  # neighbours move against each other along the outline
        4 * polygons["gamma"] / l + 16 * polygons["k_b"] / l**3,  # and across it
    )
    return np.vstack(
        [stable_step(np.float64(0), polygons["c_v"]), stable_step(np.array(stiffness), 0)]
    )


def _will_divide(polygons: np.ndarray) -> np.ndarray:
    grows = (polygons["alpha"] > 0) & np.isfinite(polygons["A_max"])
    return grows | (polygons["area"] > polygons["A_max"])


def _target_area_of_daughters(polygons: np.ndarray) -> np.ndarray:
    """Half of the target area that holds a circle open at its division area."""
    radius = np.sqrt(polygons["A_max"] / math.pi)
    needed = polygons["A_max"] + polygons["gamma"] / (polygons["k_a"] * radius)
    return np.maximum(needed, polygons["target_area"]) / 2


def _collapse(case: Case, i: int, victims: str) -> str:
    cell_type = case.types[i]
    key = cell_type.key("gamma")
    whose = f" of the type {cell_type.name!r}" if len(case.types) > 1 else ""
    return (
        f"{case.place(key)}: the tension gamma = {case.by_type('gamma')[i]:g} will collapse "
        f"{victims}{whose}, as k_a = {case.by_type('k_a')[i]:g} cannot hold them open. "
        "Lower gamma or raise k_a"
    )
