"""An empty World for a case."""

import math

import numpy as np

from polyhoop_mpi._case.case import Case
from polyhoop_mpi._compile.native import kernel_address
from polyhoop_mpi._engine.phases import update_lists
from polyhoop_mpi._kernels.contacts.applying import apply_batch, border_contacts, interior_contacts
from polyhoop_mpi._kernels.contacts.search import search
from polyhoop_mpi._kernels.contacts.sections import post_section
from polyhoop_mpi._kernels.contacts.survey import survey
from polyhoop_mpi._kernels.mechanics.motion import move
from polyhoop_mpi._kernels.storage.arranging import lay_out
from polyhoop_mpi._kernels.storage.outlines import close_polygon, open_polygon
from polyhoop_mpi._kernels.topology.remeshing import remesh
from polyhoop_mpi._state.world import NONE, PAIR_LAW, Task, World

_TASKS = {
    Task.SEARCH: search,
    Task.INTERIOR: interior_contacts,
    Task.BORDER: border_contacts,
    Task.MOVE: move,
    Task.SURVEY: survey,
    Task.REMESH: remesh,
    Task.UPDATE_LISTS: update_lists,
    Task.OPEN_POLYGON: open_polygon,
    Task.CLOSE_POLYGON: close_polygon,
    Task.POST_SECTION: post_section,
    Task.APPLY: apply_batch,
}
_CONTACTS_AT_THE_LIMIT = 2**8  # on one vertex, whose sum is still exact
_OVERSPEED = 3  # an outline that moves as one is not lost at the resolved speed


def _power_of_two_above(value: float) -> float:
    return math.ldexp(1.0, math.frexp(value)[1])


def _set_limits(world: World, case: Case) -> None:
    model, laws = world.model, world.pair_laws
    reach = model["reach"]
    resolved = max(2 * case.h, min(case.l_max / 4, 4 * reach if case.k_r else math.inf))
    model["resolved_stride"], model["stride_limit"] = resolved, _OVERSPEED * resolved
    model["closing_limit"] = resolved / case.dt if case.k_r > 0 else math.inf
    stiffest = case.k_r * case.h + laws["k_h"].max() * case.s_h
    fastest = 4 * max(reach, min(resolved, 100 * reach)) / case.dt
    model["force_limit"] = 2 * (stiffest + case.c_c * fastest) or 1.0
    largest = 2 * (1 + laws["mu"].max()) * model["force_limit"]
    quantum = _power_of_two_above(largest * _CONTACTS_AT_THE_LIMIT) * 2.0**-53
    model["rounder"] = 1.5 * 2.0**52 * quantum
    model["energy_quantum"] = _power_of_two_above(stiffest * reach) * 2.0**-40


def create_world(case: Case, step: int) -> World:
    world = World()
    model = world.model
    for name in ("h", "l_min", "l_max", "s_h", "k_r", "c_c", "g", "dt", "theta", "skin", "seed"):
        model[name] = getattr(case, name)
    model["reach"] = case.h + case.s_h + case.s_s
    model["softening"] = case.s_h / case.s_s if case.s_s else 0.0

    classes = case.pair_classes()
    laws = np.zeros((classes.max() + 1) ** 2, PAIR_LAW)
    for name in ("k_h", "mu", "fuse"):
        laws[name] = case.pair_table(name).ravel()
    if (laws == laws[0]).all():
        laws, classes = laws[:1], np.zeros_like(classes)
    world.assign("pair_laws", laws)
    world.assign("law_classes", classes)
    model["classes"] = classes.max() + 1
    model["has_friction"] = laws["mu"].any()
    _set_limits(world, case)

    world.assign("tasks", [kernel_address(_TASKS[task], World._numba_type_) for task in Task])
    world.tally["step"], world.tally["blown_up"] = step, NONE
    lay_out(world, 1)
    return world
