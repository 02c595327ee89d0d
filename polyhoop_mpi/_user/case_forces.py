"""From the forces that a case or a script names to compiled ones."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from polyhoop_mpi._case.case import Case
from polyhoop_mpi._case.entry import Entry, suggestion
from polyhoop_mpi._case.tables import Force
from polyhoop_mpi._case.type_names import type_indices
from polyhoop_mpi._errors import InputError
from polyhoop_mpi._user import user_code
from polyhoop_mpi._user.builtin_forces import BUILTIN_FORCES
from polyhoop_mpi._user.digests import digest
from polyhoop_mpi._user.vertex_force import VertexForce


def compile_forces(case: Case) -> tuple[Case, list[VertexForce]]:
    """Run the case's files. The case that comes back records the code of each force."""
    files: dict[Path, dict[str, Any]] = {}
    pairs = [_compile(force, _find(force, files), case) for force in case.forces]
    recorded = tuple(force for force, _ in pairs)
    return dataclasses.replace(case, forces=recorded), [compiled for _, compiled in pairs]


def with_force(
    case: Case,
    function: Callable[..., object] | str,
    parameters: Mapping[str, object],
    types: Sequence[str],
) -> tuple[Case, VertexForce]:
    """The case with one more force: a function, or the name of a builtin one."""
    place = "add_force"
    force = Force(
        builtin=function if isinstance(function, str) else None,
        function=None if isinstance(function, str) else getattr(function, "__name__", None),
        parameters={
            name: Entry.of(value, name, place, None).number(may_be_infinite=True)
            for name, value in parameters.items()
        },
        types=tuple(case.types[index].name for index in type_indices(types, case, place)),
        place=place,
    )
    force, compiled = _compile(force, _find(force, {}) if force.builtin else function, case)
    return dataclasses.replace(case, forces=(*case.forces, force)), compiled


def _find(force: Force, files: dict[Path, dict[str, Any]]) -> object:
    if force.file is None:
        if force.builtin not in BUILTIN_FORCES:
            advice = suggestion(force.builtin or "", BUILTIN_FORCES)
            raise InputError(
                f"{force.place}: there is no builtin force {force.builtin!r}; {advice}"
            )
        return BUILTIN_FORCES[force.builtin]
    if force.file not in files:
        files[force.file] = user_code.run_file(force.file, force.place)
    defined = files[force.file]
    if force.function not in defined:
        functions = [name for name, value in defined.items() if user_code.plain_function(value)]
        advice = suggestion(force.function or "", functions) if functions else "it defines none"
        raise InputError(
            f"{force.place}: {force.file} has no function {force.function!r}; {advice}"
        )
    return defined[force.function]


def _compile(force: Force, value: object, case: Case) -> tuple[Force, VertexForce]:
    function = user_code.plain_function(value)
    if function is None:
        raise InputError(
            f"{force.place}: a force must be a function, plain or decorated with numba.njit, "
            f"not a {type(value).__name__}"
        )
    chosen = type_indices(force.types, case, force.place).tolist()
    compiled = VertexForce(function, force.parameters, chosen, force.place)
    if not force.builtin:  # our own code may be tidied between two jobs of a run
        force = dataclasses.replace(force, digest=digest(function))
    return force, compiled
