"""The lists of contacts that may happen, as chains.

A chain is a vertex and a run of up to four consecutive edges, with a cursor on the edge that the
vertex faced last. Chains lie in queues without gaps, two queues for each thread: one for those
among its own polygons, and one for those that reach a ghost or another thread. A section's chains
are appended when it is searched; those that they replace are blanked, until the queues are packed.
"""

import numpy as np

from polyhoop_mpi._compile.heap import Array, Number, Part, reserve, swap
from polyhoop_mpi._compile.jit import inline, serial, threaded
from polyhoop_mpi._compile.lane_memory import WORD, copy_two
from polyhoop_mpi._compile.linking import address_of_kernel
from polyhoop_mpi._kernels.contacts.references import Kind
from polyhoop_mpi._kernels.team import on_all_threads
from polyhoop_mpi._state.world import Record, World, record

# The first vertices are dummies, a point far from an edge. They pad lists to whole lanes.
DUMMY_POINTS = (-1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 2.0, 0.0, 0.5, 1e30, *(2.0, 0.0) * 6)
DUMMY_VERTEX, DUMMY_EDGE = 4, 1

# A chain's span: how many of its edges lie behind the cursor and ahead of it, and two flags.
ONE_BEHIND, BEHIND, ONE_AHEAD, AHEAD, ON_ITSELF, BLANK = 1, 3, 4, 12, 16, 32

INTERIOR, BORDER = 0, 1
# Before the queues each thread has room of its own, for these.
RESTS, TOUCHING_BETWEEN, TOUCHING_WITHIN, TAKEN_BACK, IN_HAND, SCRATCH = (
    k * WORD for k in (0, 4, 7, 10, 12, 14)
)
_LOOKAHEAD = 4 * WORD  # kernels read, and ignore, this far beyond a queue's end
_BLANK_SHARE = 0.1  # at which the queues are packed

QUEUE = record(
    ("start", "i8"),
    ("applied", "i8"),  # the forces of the chains before this one have been added in this step
    ("end", "i8"),
    ("limit", "i8"),
    ("refused", "i8"),  # chains that found no room
    ("blanked", "i8"),  # by its thread, in any queue
    ("padding", "u1", (80,)),
)


class Chains(Part):
    pairs = Array("u4")  # twice the vertex, and twice the first vertex of the cursor's edge
    spans = Array("u1")
    queues = Array(QUEUE)  # 2 * thread + INTERIOR or BORDER
    spare_pairs = Array("u4")
    spare_spans = Array("u1")
    slices_left = Number()  # of the queues that are being applied

    def clear(self, vertices: int, threads: int) -> None:
        """Ample: memory that is never written costs none."""
        queues = np.zeros(2 * threads, QUEUE)
        rooms = np.tile([4 * vertices // threads, vertices // threads], threads) + 2 * _LOOKAHEAD
        queues["limit"] = threads * SCRATCH + np.cumsum(rooms) - _LOOKAHEAD
        queues["start"] = queues["applied"] = queues["end"] = queues["limit"] + _LOOKAHEAD - rooms
        self.assign("queues", queues)
        for name, width in (("pairs", 2), ("spans", 1)):
            self.resize(f"spare_{name}", 0)
            self.resize(name, 0)
            self.resize(name, width * (queues["limit"][-1] + _LOOKAHEAD))
            getattr(self, name)[: width * threads * SCRATCH] = 2 * DUMMY_EDGE


@inline
def pad(pairs: np.ndarray, spans: np.ndarray, chain: int) -> None:
    pairs[np.uint64(2 * chain)], pairs[np.uint64(2 * chain + 1)] = 2 * DUMMY_VERTEX, 2 * DUMMY_EDGE
    spans[np.uint64(chain)] = BLANK


@inline
def queue_of(own: Record, side: int) -> int:
    return 2 * own.thread + side


@inline
def is_untidy(chains: Record) -> bool:
    blanked = listed = refused = 0
    for k in range(len(chains.queues)):
        queue = chains.queues[k]
        blanked, refused = blanked + queue.blanked, refused + queue.refused
        listed += queue.end - queue.start
    return refused > 0 or blanked > _BLANK_SHARE * listed + WORD


@serial(reads="team", writes="chains")
def pack_queues(world: World) -> None:
    """Drop the blanks, and put each queue in the order of memory, with new room at its end.

    The chains whose forces have been added stay before the others.
    """
    chains, place = world.chains, world.team.size * SCRATCH
    queues, needed = chains.queues, place
    for k in range(len(queues)):
        needed += _room_for(queues[k]) + _LOOKAHEAD
    reserve(chains, "spare_pairs", 2 * needed)
    reserve(chains, "spare_spans", needed)
    pairs, spans = chains.spare_pairs, chains.spare_spans
    for chain in range(place):
        pad(pairs, spans, chain)
    for k in range(len(queues)):
        queue, room = queues[k], _room_for(queues[k])
        queue.refused = queue.applied if queue.applied > queue.start else 0
        queue.start = queue.applied = queue.end = place
        queue.limit, place = place + room, place + room + _LOOKAHEAD
    on_all_threads(world, address_of_kernel(_pack_share))
    swap(chains, "pairs", "spare_pairs")
    swap(chains, "spans", "spare_spans")


@threaded(reads="grid", writes="chains sections")
def _pack_share(world: World, thread: int) -> None:
    chains, sections, queues = world.chains, world.sections.table, world.chains.queues
    pairs, spans = chains.spare_pairs, chains.spare_spans
    # `refused` holds the old `applied` here. A list's start may only be compared before it moves.
    for was_applied in (True, False):
        for section in range(world.grid.end):
            own = sections[section]
            for side in range(2 * ((own.kind != Kind.UNUSED) & (own.thread == thread))):
                queue, start = queues[queue_of(own, side)], own.starts[side]
                if was_applied:
                    own.waits[side] = start >= queue.refused
                if own.waits[side] != was_applied:
                    end = queue.end
                    for chain in range(start, start + own.counts[side]):
                        copy_two(pairs, end, chains.pairs, chain)
                        spans[np.uint64(end)] = chains.spans[np.uint64(chain)]
                        end += chains.spans[np.uint64(chain)] < BLANK
                    own.starts[side], own.counts[side], queue.end = queue.end, end - queue.end, end
        for k in range(2 * thread, 2 * thread + 2 * was_applied):
            queues[k].applied, queues[k].refused, queues[k].blanked = queues[k].end, 0, 0


@inline
def _room_for(queue: Record) -> int:
    return 2 * (queue.end - queue.start + queue.refused) + 16 * WORD
