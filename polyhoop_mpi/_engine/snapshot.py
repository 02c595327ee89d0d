"""What a frame shows of a World. Ghosts and lists must be up to date."""

import math

import numpy as np

from polyhoop_mpi._kernels.contacts.neighbors import meetings
from polyhoop_mpi._kernels.contacts.survey import survey_contacts
from polyhoop_mpi._kernels.mechanics.measures import ENERGY_TERMS, measures
from polyhoop_mpi._kernels.storage.polygons import live_rows, vertices_of
from polyhoop_mpi._parallel.communicator import Communicator
from polyhoop_mpi._state.ensemble import Snapshot, parts
from polyhoop_mpi._state.fields import CROSSING
from polyhoop_mpi._state.world import World


def reported_rows(world: World, comm: Communicator) -> np.ndarray:
    """Every rank holds the rigid polygons, and the first reports them."""
    return live_rows(world, rigid=comm.rank == 0)


def _sum_of_quanta(comm: Communicator, quanta: np.ndarray) -> int:
    halves = comm.sum([(quanta >> 32).sum(), (quanta & 0xFFFFFFFF).sum()])
    return (int(halves[0]) << 32) + int(halves[1])


def _layout_free_sum(comm: Communicator, values: np.ndarray) -> float:
    """A sum that no order of its terms can change: they are rounded to integers first."""
    largest = float(comm.max([np.abs(values).max(initial=0.0)])[0])
    if not math.isfinite(largest):
        return math.inf
    exponent = math.frexp(largest)[1] - 62
    return math.ldexp(_sum_of_quanta(comm, np.ldexp(values, -exponent).astype(np.int64)), exponent)


def _contact_energy(world: World, comm: Communicator, rows: np.ndarray) -> float:
    world.polygons.slots["contact_energy"][rows] = 0
    if world.polygons.own_count:
        survey_contacts(world)
    quanta = _sum_of_quanta(comm, world.polygons.slots["contact_energy"][rows])
    return quanta * float(world.model.energy_quantum)


def _pairs(
    world: World, comm: Communicator, rows: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """How many polygons each row meets, and the pairs that this rank is to report."""
    ids, rigid = world.polygons.state["id"], world.polygons.state["rigid"]
    rigid_rows = live_rows(world, rigid=True)
    rigid_rows = rigid_rows[rigid[rigid_rows] != 0]
    rigid_rows = rigid_rows[np.argsort(ids[rigid_rows])]
    rigid_ids, on_rigid = ids[rigid_rows], np.zeros(len(rigid_rows), np.int64)
    counts, pairs = np.zeros(world.polygons.rows, np.int64), [np.zeros(0, CROSSING)]
    for part in parts(world.polygons.state["size"][rows]):
        met = meetings(world, rows[part], reach)
        np.add.at(counts, met["row"], 1)
        one_sided = (met["other_rigid"] != 0) & (rigid[met["row"]] == 0)
        np.add.at(on_rigid, np.searchsorted(rigid_ids, met["other_id"][one_sided]), 1)
        met = met[one_sided | (ids[met["row"]] <= met["other_id"])]
        ends = np.sort([ids[met["row"]], met["other_id"]], axis=0)
        pairs.append(np.rec.fromarrays([*ends, met["x"], met["y"]], CROSSING))
    counts[rigid_rows] += comm.sum(on_rigid)
    return counts[rows], np.concatenate(pairs, dtype=CROSSING)


def find_crossings(world: World, comm: Communicator, reach: float) -> np.ndarray:
    """Collective: the CROSSING records of all ranks, in order; or of outlines within `reach`."""
    _, pairs = _pairs(world, comm, reported_rows(world, comm), reach)
    return np.sort(comm.concatenate(pairs))


def take_snapshot(world: World, comm: Communicator) -> Snapshot:
    """Collective."""
    step = world.clock.step
    time = step * float(world.model.dt)
    rows = reported_rows(world, comm)
    polygons, measured = world.polygons.state.take(rows), measures(world, rows)
    neighbors, touching = _pairs(world, comm, rows, world.model.reach)
    contacts = np.column_stack([touching["id_a"], touching["id_b"]])
    crossings = _pairs(world, comm, rows, 0.0)[1]
    area, perimeter = polygons["area"], measured["perimeter"].copy()
    pressure = polygons["k_a"] * (polygons["target_area"] - area)
    derived = {
        "perimeter": perimeter,
        "neighbors": neighbors.astype(np.int32),
        "age": time - polygons["age_origin"],
        "rank": np.full(len(rows), comm.rank, np.int32),
        "pressure": np.where(polygons["rigid"], 0.0, pressure),
        "shape_index": perimeter / np.sqrt(np.where(area == 0, np.inf, np.abs(area))),
        "centroid": np.column_stack([measured["x"], measured["y"]]),
    }
    energy = {term: _layout_free_sum(comm, measured[term]) for term in ENERGY_TERMS}
    energy["contact"] = _contact_energy(world, comm, rows)

    events = world.lineage.events[: world.lineage.event_count].copy()

    def vertices(part: slice) -> np.ndarray:
        return vertices_of(world, rows[part])

    return Snapshot(step, time, polygons, derived, vertices, contacts, crossings, events, energy)
