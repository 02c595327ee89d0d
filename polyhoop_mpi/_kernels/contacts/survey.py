"""Going through the contacts without applying them: for due fusions, and for their energy."""

import math

from polyhoop_mpi._compile.jit import inline, routine, task
from polyhoop_mpi._compile.native import fetch_add
from polyhoop_mpi._kernels.contacts.batches import (
    assign_laws,
    law_index,
    measure_batch,
    pair_at,
    sift,
)
from polyhoop_mpi._kernels.contacts.law import elastic_energy
from polyhoop_mpi._kernels.contacts.search import purge, whole_lanes
from polyhoop_mpi._kernels.topology.fusion import may_split
from polyhoop_mpi._state.world import BATCH_SIZE, SIFTED_AT_ONCE, Kind, Record, World


@inline
def _note_if_due(world: World, vertex: int, edge: int, distance: float) -> None:
    """`due_count` counts on where `due` is too short."""
    vertex_side = world.sections[world.section_of[vertex]]
    edge_side = world.sections[world.section_of[edge]]
    law = world.pair_laws[law_index(world, vertex_side, edge_side)]
    if vertex_side.kind == Kind.RIGID or not law.fuse:
        return
    vertex += vertex_side.index - vertex_side.first
    edge += edge_side.index - edge_side.first
    if vertex_side.row == edge_side.row:
        polygon, first = world.polygons[edge_side.row], world.slots[edge_side.row].first
        h, l_max = world.model.h, world.model.l_max
        if not may_split(
            world.position, first, polygon.size, vertex, edge, h, l_max, polygon.A_min
        ):
            return
    place = fetch_add(world.tally, "due_count", 1)
    if place < len(world.due):
        due = world.due[place]
        due.distance, due.vertex, due.edge = distance, vertex, edge
        due.vertex_id, due.edge_id = vertex_side.id, edge_side.id


@routine
def _examine(world: World, batch: Record, for_fusion: bool) -> None:
    """Each contact is left to the rank that owns its edge."""
    model = world.model
    assign_laws(world, batch, model.l_min < model.h and not for_fusion)
    measure_batch(world, batch)
    for k in range(batch.count):
        vertex, edge = pair_at(batch, k)
        edge_side = world.sections[world.section_of[edge]]
        if batch.weight[k] == 0.0 or edge_side.kind != Kind.OWN:
            continue
        if for_fusion:
            _note_if_due(world, vertex, edge, batch.distance[k])
        else:
            energy = batch.weight[k] * elastic_energy(model, batch.k_h[k], batch.distance[k])
            quanta = math.floor(energy / model.energy_quantum + 0.5)
            fetch_add(world.slots[edge_side.row], "contact_energy", quanta)
    batch.count = 0


@task
def survey(world: World, thread: int) -> None:
    """With `tally.for_fusion`, list the due pairs; else add up each polygon's contact energy."""
    model, batch, for_fusion = world.model, world.batches[2 * thread], world.tally.for_fusion != 0
    reach = model.theta * model.h if for_fusion else model.reach
    count, threads = world.tally.section_end, world.team.size
    for section in range(count * thread // threads, count * (thread + 1) // threads):
        own = world.sections[section]
        if own.kind == Kind.UNUSED:
            continue
        if own.stale:
            purge(world, own)
        stop = own.start + whole_lanes(own.own_pairs) + own.other_pairs
        for start in range(own.start, stop, SIFTED_AT_ONCE):
            sift(world, batch, start, min(stop, start + SIFTED_AT_ONCE), reach * reach)
            if batch.count >= BATCH_SIZE:
                _examine(world, batch, for_fusion)
    _examine(world, batch, for_fusion)
