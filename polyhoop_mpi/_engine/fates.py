"""Removal and division of the polygons that the last step flagged."""

import numpy as np

from polyhoop_mpi._case.case import Case
from polyhoop_mpi._kernels.storage.polygons import extract, remove, replace
from polyhoop_mpi._kernels.topology.division import divide, refined_if_coarse
from polyhoop_mpi._start.populate import draw_growth
from polyhoop_mpi._state.fields import EVENT, NO_POLYGON, EventKind
from polyhoop_mpi._state.world import World


def remove_and_divide(world: World, case: Case) -> np.ndarray:
    """Returns what happened, as EVENT records."""
    step = int(world.tally["step"])
    time = step * case.dt
    events = []
    for row in world.flagged[: world.tally["flagged_count"]].tolist():
        polygon = world.polygons[row]
        if polygon["size"] == 0 or polygon["rigid"]:
            continue
        id_, area = polygon["id"], polygon["area"]
        if area < polygon["A_min"] or polygon["target_area"] <= 0:
            events.append((step, time, EventKind.REMOVAL, id_, NO_POLYGON))
            remove(world, row)
        elif area > polygon["A_max"] and polygon["size"] > 5:
            mother = refined_if_coarse(extract(world, np.array([row])), case.l_max)
            daughters = divide(mother, case.h, case.seed, step, time)
            if daughters is not None:
                draw_growth(daughters.polygons, case, step)
                events += [(step, time, EventKind.BIRTH, d, id_) for d in daughters.polygons["id"]]
                replace(world, row, daughters)
    return np.array(events, EVENT)
