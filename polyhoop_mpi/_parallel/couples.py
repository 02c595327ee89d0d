"""From the due pairs that the contact forces noted, to those that fusion is to try."""

from polyhoop_mpi._compile.heap import Array, Number, Part, reserve
from polyhoop_mpi._compile.jit import inline, serial
from polyhoop_mpi._kernels.contacts.batches import section_at
from polyhoop_mpi._kernels.topology.fusion import may_split
from polyhoop_mpi._parallel.mail import free_outbox, post, wait_for
from polyhoop_mpi._state.world import NONE, Record, World, record

# The first fields rank the pairs. The vertex's polygon is seen i and j boxes from where it is.
CANDIDATE = record(f8="distance", i8="vertex_id vertex edge_id edge i j vertex_size edge_size rank")
# Two polygons, the lesser id first, as they were when no pair of theirs could fuse.
FAILURE = record(i8="id size other_id other_size")


class Couples(Part):
    candidates = Array(CANDIDATE)
    count = Number()
    failures = Array(FAILURE)  # in this step
    failure_count = Number()
    round = Number()  # of this step's fusions
    is_involved = Array("i8")  # for each link: one side has a pair with the other
    declined = Number()  # the id of a polygon that would have fused with its own image, or NONE


@inline
def _has_failed(couples: Record, one: Record, other: Record) -> bool:
    first, second = (one, other) if one.id <= other.id else (other, one)
    for k in range(couples.failure_count):
        failure = couples.failures[k]
        same = (failure.id == first.id) & (failure.size == first.outline_size)
        if same & (failure.other_id == second.id) & (failure.other_size == second.outline_size):
            return True
    return False


@serial(reads="due halo model polygons sections vertices", writes="couples")
def list_candidates(world: World) -> int:
    couples, model = world.couples, world.model
    couples.count = 0
    for k in range(world.due.tally[0].count):
        due = world.due.pairs[k]
        vertex_side, edge_side = section_at(world, due.vertex), section_at(world, due.edge)
        if max(vertex_side.stamp, edge_side.stamp) >= due.round:
            continue
        first, size = edge_side.first - edge_side.index, edge_side.outline_size
        vertex, edge = due.vertex - vertex_side.first + vertex_side.index, due.edge - first
        if vertex_side.row == edge_side.row:
            limits = model.h, model.l_max, world.polygons.state[edge_side.row].A_min
            if not may_split(world.vertices.position, first, size, vertex, edge, *limits):
                continue
        elif vertex_side.id == edge_side.id:
            couples.declined = edge_side.id
            continue
        if _has_failed(couples, vertex_side, edge_side):
            continue
        reserve(couples, "candidates", couples.count + 1)
        pair = couples.candidates[couples.count]
        pair.distance, pair.vertex, pair.edge = due.distance, vertex, edge
        pair.vertex_id, pair.vertex_size = vertex_side.id, vertex_side.outline_size
        pair.edge_id, pair.edge_size, pair.rank, pair.i, pair.j = edge_side.id, size, NONE, 0, 0
        if vertex_side.row == NONE:
            link = world.halo.links[vertex_side.link]
            pair.rank, pair.i, pair.j = link.rank, -link.i, -link.j
        couples.count += 1
    return couples.count


@serial(reads="halo", writes="clock couples mpi notices")
def is_involved(world: World) -> bool:
    """With the neighbours: whether this rank has a candidate, or a polygon in one of theirs."""
    couples, mail, links = world.couples, world.notices, world.halo.links
    reserve(couples, "is_involved", len(links))
    free_outbox(world, mail)
    reserve(mail, "outbox", 1)
    for link in range(len(links)):
        shared = False
        for k in range(couples.count):
            shared |= couples.candidates[k].rank == links[link].rank
        mail.envelopes[link].out_start, mail.envelopes[link].out_end = 0, shared
    post(world.mpi, mail)
    wait_for(world, mail)
    involved = couples.count > 0
    for link in range(len(links)):
        envelope = mail.envelopes[link]
        couples.is_involved[link] = envelope.out_end or envelope.in_end > envelope.in_start
        involved |= couples.is_involved[link] != 0
    return involved
