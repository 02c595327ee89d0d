"""The starting state of a run over all ranks. Both functions are collective."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from polyhoop_mpi._case.case import Case
from polyhoop_mpi._errors import InputError
from polyhoop_mpi._parallel.communicator import Communicator
from polyhoop_mpi._start.assignment import CANDIDATE, UNASSIGNED, assign_types, index_spans
from polyhoop_mpi._start.populate import (
    adopt,
    adopted_rigid,
    candidates_of,
    populate,
    type_mapping,
    type_rules,
)
from polyhoop_mpi._state import geometry
from polyhoop_mpi._state.ensemble import Ensemble, Outlines, Source


def starting_source(
    parts: Callable[[], Iterable[Outlines]], case: Case, total: int, comm: Communicator
) -> Source:
    """Polygons from this rank's outlines, of `total` in all. `parts` always yields the same."""
    if case.rigid > total:
        raise InputError(
            f"{case.place('rigid')}: rigid = {case.rigid}, but the input has only {total} polygons"
        )
    rules = type_rules(case)
    if not rules:
        return lambda: (populate(part, case, total) for part in parts())
    for i, rule in rules.items():
        name, last = case.types[i].name, max((last for _, last in index_spans(rule)), default=-1)
        if last >= total:
            raise InputError(
                f"{case.place(f'types.{name}.index')}: the index {last} of the type {name!r} is "
                f"out of range: the input has {total} polygons, counted from 0"
            )
    types = _assign((candidates_of(part, case) for part in parts()), case, rules, comm)

    def source() -> Iterator[Ensemble]:
        for part, own in zip(parts(), types, strict=True):
            yield populate(replace(part, type=own), case, total)

    return source


def adopted_source(
    source: Source, old_case: Case, new_case: Case, time: float, comm: Communicator
) -> Source:
    """The polygons of a frame, saved at `time`, as the start of a run of `new_case`.

    Polygons keep their types by name. Only a type whose rule is new or changed is dealt afresh.
    """
    old_rules = {cell_type.name: cell_type.rule for cell_type in old_case.types}
    rules = {
        i: rule
        for i, rule in type_rules(new_case).items()
        if rule != old_rules.get(new_case.types[i].name)
    }
    if not rules:
        return lambda: (adopt(part, old_case, new_case, time) for part in _copies(source))
    kept = type_mapping(old_case, new_case)
    kept[np.isin(kept, list(rules))] = UNASSIGNED

    def candidates(part: Ensemble) -> np.ndarray:
        polygons, rows = part.polygons, np.zeros(len(part), CANDIDATE)
        rows["id"], rows["type"] = polygons["id"], kept[polygons["type"]]
        rows["rigid"] = adopted_rigid(polygons, old_case, new_case)
        rows["centroid"] = geometry.centroids(part.vertices["position"], part.offsets)
        return rows

    types = _assign(map(candidates, source()), new_case, rules, comm)

    def adopted() -> Iterator[Ensemble]:
        for part, own in zip(_copies(source), types, strict=True):
            yield adopt(part, old_case, new_case, time, own)

    return adopted


def _copies(source: Source) -> Iterator[Ensemble]:
    """A source may yield the same arrays each time, and adopting changes them."""
    return (part.take(slice(None)) for part in source())


def _assign(
    candidates: Iterable[np.ndarray],
    case: Case,
    rules: dict[int, dict[str, Any]],
    comm: Communicator,
) -> list[np.ndarray]:
    """The types of each part."""
    with comm.agreeing():
        pieces = list(candidates)
    everything = np.concatenate([np.zeros(0, CANDIDATE), *pieces])
    types = assign_types(everything, case, rules, lambda count: int(comm.sum([count])[0]))
    return np.split(types, np.cumsum([len(piece) for piece in pieces], dtype=int))[:-1]
