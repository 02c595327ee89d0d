"""All that one rank holds while it steps: the arrays that the kernels work on.

Only `polygons`, `position`, `velocity` and `rest_length` are state. The rest is derived from them,
and may differ between runs, ranks and threads without changing a result.
"""

from enum import IntEnum
from typing import Any

import numpy as np

from polyhoop_mpi._compile.heap import Column, Heap
from polyhoop_mpi._compile.lane_memory import WIDE
from polyhoop_mpi._compile.lanes import WIDTH
from polyhoop_mpi._state.fields import POLYGON, VERTEX

Record = Any  # a row of one of the tables below, in a kernel

NONE = -1  # the end of a chain
SECTION_SIZE = WIDE
BATCH_SIZE = 128  # pairs; a batch is applied once it holds this many
SIFTED_AT_ONCE = 64
_BATCH_ROOM = BATCH_SIZE + SIFTED_AT_ONCE + WIDTH
GRID_LEVELS = 24

# An outline is stored with a copy of its last vertex before it and of its first three after it,
# so that no kernel needs a modulo, and the last group of lanes stays within the outline's room.
LEAD, TRAIL = 1, WIDTH - 1
OVERREAD = WIDTH + 1  # kernels read, and ignore, this many vertices beyond that

# The first vertices are dummies, a point far from an edge. They pad lists of pairs to whole lanes.
# Nothing reads the forces that land on them.
DUMMY_POINTS = (0.5, 1e30, -1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 2.0, 0.0)
DUMMY_VERTEX, DUMMY_EDGE = 0, 2


class Task(IntEnum):
    """Kernels that are called through `World.tasks`. Each takes one integer, needed or not."""

    SEARCH = 0
    INTERIOR = 1
    BORDER = 2
    MOVE = 3
    SURVEY = 4
    REMESH = 5
    UPDATE_LISTS = 6
    OPEN_POLYGON = 7
    CLOSE_POLYGON = 8
    POST_SECTION = 9
    APPLY = 10


class Phase(IntEnum):
    """What the time of a step is booked to."""

    FUSION = 0
    DIVISION = 1
    REMESHING = 2
    LISTS = 3
    CONTACTS = 4
    MOTION = 5
    HALO = 6
    BALANCING = 7


class Kind(IntEnum):
    UNUSED = 0
    OWN = 1
    RIGID = 2
    GHOST = 3


def _record(*fields: tuple[Any, ...], **by_type: str) -> np.dtype:
    plain = [(name, dtype) for dtype, names in by_type.items() for name in names.split()]
    return np.dtype([*plain, *fields], align=True)


_BOUNDS = "x_low y_low x_high y_high"

MODEL = _record(
    ("reach", "f8"),  # h + s_h + s_s
    ("softening", "f8"),  # s_h / s_s
    ("force_limit", "f8"),  # contact sums are exact for forces up to this
    ("rounder", "f8"),  # (f + rounder) - rounder is a multiple of the force quantum
    ("closing_limit", "f8"),  # a contact that closes faster is jumped
    ("resolved_stride", "f8"),  # remeshing and contacts keep up with this much motion in a step
    ("stride_limit", "f8"),  # a vertex that moves farther in a step has blown up
    ("energy_quantum", "f8"),
    ("classes", "i8"),  # side of the `pair_laws` table
    ("has_friction", "i8"),
    f8="h l_min l_max s_h k_r c_c g dt theta skin",
    i8="seed",
)
PAIR_LAW = _record(f8="k_h mu fuse")

TALLY = _record(
    ("rows", "i8"),  # of `polygons` in use, removed ones (size 0) included
    ("vertex_end", "i8"),
    ("tidy_vertex_end", "i8"),  # as it was after the last layout
    ("tidy_own_vertices", "i8"),
    ("pair_end", "i8"),
    ("section_end", "i8"),
    ("free_section", "i8"),
    ("free_ghost", "i8"),  # unused ghost sections keep their vertices' room
    ("own_polygons", "i8"),  # not rigid
    ("own_vertices", "i8"),
    ("rigid_vertices", "i8"),
    ("counts_rigid", "i8"),  # every rank holds the rigid polygons, and one counts them
    ("ghost_vertices", "i8"),
    ("round", "i8"),  # of the next candidate search
    ("fates", "i8"),  # flagged polygons that are to vanish or divide
    ("blown_up", "i8"),  # the least id that has, or NONE
    ("outgrown", "i8"),  # a section has left `territory`
    ("serial", "i8"),
    ("for_fusion", "i8"),  # what the survey is for
    ("search_room", "i8"),  # each thread's share of `partners` and `found`
    ("short_of_room", "i8"),
    ("cell_size", "f8"),  # of the grid's finest level
    ("levels", "i8"),
    ("bucket_mask", "i8"),
    ("widest", "f8", (GRID_LEVELS,)),  # half the largest box on each level
    ("lap", "i8"),
    ("nanoseconds", "i8", (len(Phase),)),
    i8="step vertex_updates flagged_count dirty_count due_count export_count ghost_count",
)

# Where and how a polygon is stored; row for row with `polygons`.
SLOT = _record(
    ("first", "u4"),
    ("room", "u4"),  # for this many vertices, besides LEAD and TRAIL
    ("section", "i4"),  # head of its chain of sections
    ("next", "i4"),  # in its thread's chain of polygons
    ("next_flagged", "i4"),
    ("thread", "i2"),
    ("flagged", "i1"),
    ("misshapen", "i1"),  # an edge is too long or too short
    ("kinked", "i1"),  # since it was opened, its outline has turned by a right angle at a vertex
    ("runaway", "i1"),  # it has blown up by stretching without end
    ("rest_sum", "f8"),
    ("leeway", "f8"),  # how far its vertices can still move before one may have strayed
    ("margin", "f8"),  # of its latest section, for new ones to start from
    ("contact_energy", "i8"),  # in quanta
)

# A run of at most SECTION_SIZE vertices of one outline, and the edges that start at them.
SECTION = _record(
    ("start", "u4"),  # of its candidates in `pairs`: those within its polygon, then the others
    ("own_pairs", "u4"),
    ("other_pairs", "u4"),
    ("next", "i4"),  # in its polygon, or in a chain of unused sections
    ("next_noted", "i4"),  # in its thread's chain of deferred lists, or later of strayed sections
    ("kind", "i1"),
    ("stale", "i1"),  # its list may name a section that has been searched since
    ("border", "i1"),  # its list reaches a ghost, or a polygon of another thread
    ("queued", "i1"),
    ("stamp", "i8"),  # the round in which it took its reference, or went out of use
    ("room", "u4"),
    ("first", "u4"),
    ("row", "i4"),  # of its polygon; NONE for a ghost
    ("index", "i4"),  # of its first vertex within the outline
    ("size", "i2"),
    ("thread", "i2"),
    ("law_class", "i4"),
    ("id", "i8"),
)

# Where a section was when its candidates were found: two vertices more than its size.
REFERENCE = _record(
    ("x", "f4", (SECTION_SIZE + 2,)),  # from the anchor
    ("y", "f4", (SECTION_SIZE + 2,)),
    ("margin", "f8"),  # how far a vertex may move from here
    ("trail", "f8"),  # how far the previous box can stick out of the present one
    ("step", "i8"),
    ("serial", "i8"),  # under which it is exported, or 0
    f8="anchor_x anchor_y",
)

# Two sections can touch only while their boxes overlap.
BOX = _record(f8=_BOUNDS, u8="cell", i4="next level")

# Pairs in contact, with the law of each.
BATCH = _record(
    ("count", "i8"),
    ("varied", "i8"),  # else the first WIDTH laws stand for all
    ("shared", "i8"),  # other threads add to the same vertices
    ("pairs", "u4", (2 * _BATCH_ROOM,)),
    *((name, "f8", (_BATCH_ROOM,)) for name in ("k_h", "mu", "by_start", "by_end")),
    *((name, "f8", (_BATCH_ROOM,)) for name in ("u_x", "u_y", "distance", "xi", "weight")),
)

# The heads of a thread's chains, each thread's on cache lines of its own.
WORKER = _record(("padding", "u1", (128,)), i8="polygon deferred flagged strayed blown_up")
TEAM = _record(("padding", "u1", (128,)), ("finished", "i8"), i8="size at_work ticket task failed")

DUE = _record(f8="distance", i8="vertex_id vertex edge_id edge")
MEETING = _record(i8="row other_id other_rigid", f8="x y")
TERRITORY = _record(f8=_BOUNDS)
PEER = _record(f8=_BOUNDS, i8="rank out_start out_room out_used in_start")
EXPORT = _record(i8="serial section")
GHOST = _record(i8="rank serial section")


class World(Heap):
    model = Column(MODEL, single=True)
    pair_laws = Column(PAIR_LAW)
    law_classes = Column("i4")  # for each type, its row of `pair_laws`
    user_forces = Column("i8")  # addresses
    tally = Column(TALLY, single=True)

    polygons = Column(POLYGON)
    slots = Column(SLOT)
    flagged = Column("u4")  # rows that the next step must look at before it computes forces
    position = Column("f8")  # x and y of each vertex, like velocity and force
    velocity = Column("f8")
    force = Column("f8")
    rest_length = Column("f8")
    behind = Column(VERTEX)  # the two halves of an outline that is being remeshed
    ahead = Column(VERTEX)

    section_of = Column("u4")  # for each vertex
    sections = Column(SECTION)
    references = Column(REFERENCE)
    boxes = Column(BOX)
    buckets = Column("i4")
    dirty = Column("u4")  # sections that wait for a search
    pairs = Column("u4")  # candidates: twice a vertex, and twice the first vertex of an edge
    partners = Column("u4")
    found = Column("u4")
    batches = Column(BATCH)  # two a thread
    due = Column(DUE)
    meetings = Column(MEETING)

    tasks = Column("i8")  # addresses
    team = Column(TEAM, single=True)
    workers = Column(WORKER)

    territory = Column(TERRITORY, single=True)  # holds the boxes of all own sections
    peers = Column(PEER)
    exports = Column(EXPORT)
    ghosts = Column(GHOST)
    former_ghosts = Column(GHOST)
