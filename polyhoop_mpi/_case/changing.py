"""Changing a key of the whole case while it runs."""

from dataclasses import replace

from polyhoop_mpi._case.case import Case
from polyhoop_mpi._case.entry import fold
from polyhoop_mpi._case.reader import load_case
from polyhoop_mpi._case.scalars import parameter_named
from polyhoop_mpi._case.tables import TABLES
from polyhoop_mpi._case.toml import split_key
from polyhoop_mpi._errors import InputError

FIXED = (
    *("input", "scale", "separate", "frames", "steps_per_frame", "dt", "seed", "rigid"),
    *("log_every", "decomposition", "min_vertices_per_rank", "min_vertices_per_thread"),
    *("generate", "forces", "rules", "variables", "grid", "image"),
)


def top_key(key: object) -> str | None:
    """The key or the table of a case with which a dotted key starts, if any."""
    first = split_key(str(key))[0]
    return parameter_named(first) or {fold(name): name for name in TABLES}.get(fold(first))


def _fixed_parts(case: Case) -> dict[str, object]:
    parts: dict[str, object] = {f"periodic.{a}": getattr(case.periodic, a, None) for a in "xy"}
    parts["the list of types"] = [kind.name for kind in case.types]
    parts["which polygons start with a type"] = [kind.rule for kind in case.types]
    parts["the start of a variable"] = [kind.variables for kind in case.types]
    parts["the list of chemicals"] = list(case.chemicals)
    return parts | {"a chemical's start": [each.start for each in case.chemicals.values()]}


def with_change(case: Case, key: str, value: object) -> Case:
    fixed = [name for name in FIXED if name == top_key(key)]
    if not fixed:
        new = load_case(None, {key: value}, case)
        fixed = [
            name for name, part in _fixed_parts(new).items() if part != _fixed_parts(case)[name]
        ]
    if fixed:
        raise InputError(
            f"set({key!r}): {fixed[0]} cannot change during a run; give it when a simulation is "
            "built, as in Simulation(sim.frame(), ...)"
        )
    kept = ("forces", "rules", "callbacks", "changes", "places")
    return replace(new, **{name: getattr(case, name) for name in kept})
