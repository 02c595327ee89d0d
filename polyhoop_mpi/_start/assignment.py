"""Which polygon gets which type. The outcome depends on ids and places, never on ranks."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from polyhoop_mpi._case.case import Case
from polyhoop_mpi._errors import InputError
from polyhoop_mpi._state.randomness import Purpose, new_ids

UNASSIGNED = -1
CANDIDATE = np.dtype([("id", "i8"), ("rigid", "?"), ("type", "i4"), ("centroid", "f8", (2,))])


def assign_types(
    candidates: np.ndarray,
    case: Case,
    rules: dict[int, dict[str, Any]],
    total: Callable[[int], int],
) -> np.ndarray:
    """The type of each candidate. `total` adds a count over all who hold candidates.

    Rules that take all they match go first; then counts and fractions draw from the rest.
    """
    types = candidates["type"].copy()
    drawing = {i: rule for i, rule in rules.items() if "count" in rule or "fraction" in rule}
    for i, rule in rules.items():
        if rule and i not in drawing:
            # A container's centroid says nothing of where it lies, so regions leave walls alone.
            allowed = ~candidates["rigid"] if "region" in rule else True
            types[_matches(candidates, rule) & allowed & (types == UNASSIGNED)] = i
    undecided = (types == UNASSIGNED) & ~candidates["rigid"]
    rounding = 0.0  # carried on, so that fractions that add up to 1 leave no polygon out
    for i, rule in drawing.items():
        pool = undecided & _matches(candidates, rule)
        free = np.flatnonzero(pool & (types == UNASSIGNED))
        available = total(len(free))
        if "fraction" in rule:
            wanted = rule["fraction"] * total(int(pool.sum())) + rounding
            count = max(math.floor(wanted + 0.5), 0)
            rounding = wanted - count
            count = min(count, available)
        elif (count := rule["count"]) > available:
            name = case.types[i].name
            raise InputError(
                f"{case.place(f'types.{name}.count')}: the type {name!r} asks for {count} "
                f"polygons, but only {available} can take it"
            )
        tickets = new_ids(case.seed, candidates["id"][free], 0, Purpose.TYPE, i)
        types[free[tickets < _bound_for(count, np.sort(tickets), total)]] = i
    return np.maximum(types, 0)


def index_spans(rule: dict[str, Any]) -> list[tuple[int, int]]:
    """The first and last id of each item of a rule's `index`."""
    ends = [str(item).split("..") for item in rule.get("index", ())]
    return [(int(span[0]), int(span[-1])) for span in ends]


def _matches(candidates: np.ndarray, rule: dict[str, Any]) -> np.ndarray:
    matches = np.ones(len(candidates), bool)
    if "index" in rule:
        firsts, lasts = np.sort(np.array(index_spans(rule), np.int64).reshape(-1, 2), axis=0).T
        ids = candidates["id"]
        matches = np.searchsorted(firsts, ids, "right") > np.searchsorted(lasts, ids, "left")
    region, centroids = rule.get("region", {}), candidates["centroid"]
    for axis, name in enumerate("xy"):
        if name in region:
            low, high = region[name]
            matches &= (low <= centroids[:, axis]) & (centroids[:, axis] < high)
    if "radius" in region:
        dx, dy = (centroids - region.get("center", (0.0, 0.0))).T
        matches &= dx * dx + dy * dy < region["radius"] * region["radius"]
    return matches


def _bound_for(count: int, sorted_tickets: np.ndarray, total: Callable[[int], int]) -> int:
    """A number that `count` of all tickets lie below, by bisection: no rank sees them all."""
    low, high = 0, 2**63 - 1
    while low < high:
        middle = (low + high) // 2
        below = total(int(np.searchsorted(sorted_tickets, middle)))
        if below == count:
            return middle
        low, high = (middle + 1, high) if below < count else (low, middle)
    return low
