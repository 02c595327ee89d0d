"""An empty World for a case."""

import math

import numpy as np

from polyhoop_mpi._case.case import Case
from polyhoop_mpi._case.growth import growth_table
from polyhoop_mpi._compile.linking import link_all
from polyhoop_mpi._engine.parts import Parts
from polyhoop_mpi._kernels.clock import Phase
from polyhoop_mpi._kernels.contacts import survey  # noqa: F401 (its kernels are linked too)
from polyhoop_mpi._kernels.contacts.batches import PAIR_LAW
from polyhoop_mpi._kernels.storage.arranging import lay_out
from polyhoop_mpi._kernels.team import SIGNALS
from polyhoop_mpi._parallel.communicator import serial
from polyhoop_mpi._state.world import NONE, World

_SHARED_KEYS = (
    *("h", "l_min", "l_max", "s_h", "k_r", "c_c", "g", "dt", "theta"),
    *("skin", "seed", "max_polygons"),
)
_CONTACTS_AT_THE_LIMIT = 2**8  # on one vertex, whose sum is still exact
_OVERSPEED = 3  # an outline that moves as one is not lost at the resolved speed


def _power_of_two_above(value: float) -> float:
    return math.ldexp(1.0, math.frexp(value)[1])


def _set_limits(world: World, case: Case) -> None:
    model, laws = world.model, world.laws.pairs
    reach = model.reach
    resolved = max(2 * case.h, min(case.l_max / 4, 4 * reach if case.k_r else math.inf))
    model.resolved_stride, model.stride_limit = resolved, _OVERSPEED * resolved
    model.closing_limit = resolved / case.dt if case.k_r > 0 else math.inf
    stiffest = case.k_r * case.h + laws["k_h"].max() * case.s_h
    fastest = 4 * max(reach, min(resolved, 100 * reach)) / case.dt
    model.force_limit = 2 * (stiffest + case.c_c * fastest) or 1.0
    largest = 2 * (1 + laws["mu"].max()) * model.force_limit
    quantum = _power_of_two_above(largest * _CONTACTS_AT_THE_LIMIT) * 2.0**-53
    model.rounder = 1.5 * 2.0**52 * quantum
    model.energy_quantum = _power_of_two_above(stiffest * reach) * 2.0**-40


def apply_case(world: World, case: Case) -> None:
    """The World must then be laid out."""
    model = world.model
    for name in _SHARED_KEYS:
        setattr(model, name, getattr(case, name))
    model.reach = case.h + case.s_h + case.s_s
    model.softening = case.s_h / case.s_s if case.s_s else 0.0

    classes = case.pair_classes()
    laws = np.zeros((classes.max() + 1) ** 2, PAIR_LAW)
    for name in ("k_h", "mu", "fuse"):
        laws[name] = case.pair_table(name).ravel()
    if (laws == laws[0]).all():
        laws, classes = laws[:1], np.zeros_like(classes)
    world.laws.assign("pairs", laws)
    world.laws.assign("class_of_type", classes)
    world.laws.classes, model.has_friction = classes.max() + 1, laws["mu"].any()
    world.lineage.assign("growth", growth_table(case))
    _set_limits(world, case)


def create_world(case: Case, step: int) -> World:
    link_all(Parts._numba_type_)
    world = Parts()
    apply_case(world, case)
    world.clock.step, world.blow_up.id, world.couples.declined = step, NONE, NONE
    world.clock.assign("nanoseconds", np.zeros(len(Phase)))
    world.team.assign("signals", np.zeros(1, SIGNALS))
    world.mpi.connect(serial())
    world.census.clear()
    world.ghosts.clear()
    lay_out(world, 1)
    return world
