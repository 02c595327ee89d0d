"""Arranging a World afresh: no gaps, neighbours close in memory, an equal share for each thread."""

import numpy as np

from polyhoop_mpi._compile.jit import task
from polyhoop_mpi._compile.lanes import WIDTH
from polyhoop_mpi._compile.native import call_kernel
from polyhoop_mpi._kernels.storage.polygons import live_rows
from polyhoop_mpi._state.ensemble import offsets_of
from polyhoop_mpi._state.world import (
    BATCH,
    DUMMY_POINTS,
    LEAD,
    NONE,
    OVERREAD,
    SECTION_SIZE,
    TRAIL,
    Task,
    World,
)

_DUMMIES = len(DUMMY_POINTS) // 2
_SEARCH_ROOM = 4096
_FEWEST_BUCKETS = 1024
# Laying out costs several steps, so it waits until this share of the memory is out of place.
_DISORDER = 0.15


def _z_order(points: np.ndarray) -> np.ndarray:
    """The order of points along a space-filling curve."""
    if len(points) < 2:
        return np.arange(len(points))
    shifted = points - points.min(axis=0)
    cells = (shifted * ((2**31 - 1) / max(shifted.max(), 1e-100))).astype(np.uint64)
    for shift in (16, 8, 4, 2, 1):  # put a zero between every two bits
        cells = (cells | cells << np.uint64(shift)) & np.uint64((2**64 - 1) // (2**shift + 1))
    return np.argsort(cells[:, 0] << np.uint64(1) | cells[:, 1])


@task
def _copy_runs(
    source: np.ndarray,
    starts: np.ndarray,
    target: np.ndarray,
    places: np.ndarray,
    sizes: np.ndarray,
) -> None:
    for k in range(len(sizes)):
        for i in range(sizes[k]):
            target[np.uint64(places[k] + i)] = source[np.uint64(starts[k] + i)]


@task
def _open_all(world: World) -> None:
    for row in range(world.tally.rows):
        call_kernel(world.tasks[Task.OPEN_POLYGON], world, row)


def _pack_vertices(world: World, sizes: np.ndarray) -> None:
    """One array at a time, so that there is never a second copy of them all."""
    slots = world.slots
    slots["room"] = sizes + np.maximum(2, sizes // 24)
    ends = _DUMMIES + offsets_of(slots["room"] + LEAD + TRAIL)
    starts, places, end = slots["first"].astype(np.int64), ends[:-1] + LEAD, int(ends[-1])
    for name, width in (("position", 2), ("velocity", 2), ("rest_length", 1)):
        world.resize("force", width * (end + OVERREAD))
        world.force[:] = 0.0
        _copy_runs(getattr(world, name), width * starts, world.force, width * places, width * sizes)
        world.swap(name, "force")
    world.resize("force", 2 * (end + OVERREAD))
    world.resize("section_of", end + OVERREAD)
    world.position[: 2 * _DUMMIES], world.force[: 2 * _DUMMIES] = DUMMY_POINTS, 0.0
    slots["first"], world.tally["vertex_end"] = places, end


def _share_among_threads(world: World, threads: int) -> None:
    slots = world.slots
    work = offsets_of(np.where(world.polygons["rigid"], 0, world.polygons["size"]))
    bounds = np.searchsorted(work, work[-1] * np.arange(threads + 1) / threads)
    bounds[-1] = len(slots)
    slots["next"] = np.arange(1, len(slots) + 1)
    world.resize("workers", threads)
    world.workers["polygon"] = NONE
    for thread in np.flatnonzero(np.diff(bounds)):
        start, stop = bounds[thread : thread + 2]
        slots["thread"][start:stop], slots["next"][stop - 1] = thread, NONE
        world.workers["polygon"][thread] = start
    world.team["size"] = threads

    batches = np.zeros(2 * threads, BATCH)
    batches["varied"][0::2], batches["varied"][1::2] = True, world.model["classes"] > 1
    batches["by_start"][:, :WIDTH] = batches["by_end"][:, :WIDTH] = 1.0
    for name in ("k_h", "mu"):
        batches[name][:, :WIDTH] = world.pair_laws[name][0]
    world.assign("batches", batches)
    world.tally["search_room"] = room = max(_SEARCH_ROOM, world.tally["search_room"])
    world.resize("partners", room * threads)
    world.resize("found", 2 * room * threads)


def _reset_sections(world: World, sizes: np.ndarray) -> None:
    tally = world.tally
    for name in (
        *("pair_end", "section_end", "own_polygons", "own_vertices", "rigid_vertices"),
        *("ghost_vertices", "fates", "levels", "widest", "flagged_count", "dirty_count"),
        *("export_count", "ghost_count"),
    ):
        tally[name] = 0
    tally["free_section"] = tally["free_ghost"] = NONE
    world.slots["flagged"] = 0
    sections = int((-(-sizes // SECTION_SIZE)).sum())
    for name in ("sections", "references", "boxes", "dirty"):
        world.resize(name, sections + sections // 4)
    world.resize("pairs", 8 * int(sizes.sum()))  # ample: memory that is never written costs none
    world.resize("buckets", max(_FEWEST_BUCKETS, 1 << sections.bit_length()))
    world.buckets[:], tally["bucket_mask"] = NONE, len(world.buckets) - 1

    first = world.slots["first"].astype(np.int64)
    points = world.position.reshape(-1, 2)
    edge = np.median(np.hypot(*(points[first + 1] - points[first]).T)) if len(first) else 1.0
    tally["cell_size"] = SECTION_SIZE * min(edge, world.model["l_max"]) + world.model["reach"]


def lay_out(world: World, threads: int) -> None:
    """Between steps only. It forgets the ghosts and the candidates; the next step finds them."""
    for name in ("force", "section_of", "pairs", "sections", "references", "boxes"):
        world.resize(name, 0)
    rows = live_rows(world, rigid=True)
    corners = world.position[2 * world.slots["first"][rows, None].astype(np.int64) + [0, 1]]
    rows = rows[_z_order(corners)]
    world.assign("polygons", world.polygons.take(rows))
    world.assign("slots", world.slots.take(rows))
    world.tally["rows"] = len(rows)
    sizes = world.polygons["size"].astype(np.int64)
    _pack_vertices(world, sizes)
    _share_among_threads(world, threads)
    _reset_sections(world, sizes)
    _open_all(world)
    for name in ("vertex_end", "own_vertices"):
        world.tally[f"tidy_{name}"] = world.tally[name]


def is_untidy(world: World) -> bool:
    tally = world.tally
    ghost_room = (SECTION_SIZE + LEAD + TRAIL) * tally["ghost_count"]
    tidy = tally["tidy_vertex_end"]
    if tally["vertex_end"] - ghost_room > (1 + _DISORDER) * tidy + 1000:
        return True
    if tally["own_vertices"] < tally["tidy_own_vertices"] / 2 - 1000:
        return True
    sections = world.sections[: tally["section_end"]]
    listed = int(sections["own_pairs"].sum() + sections["other_pairs"].sum())
    return bool(tally["pair_end"] > 4 * listed + tally["vertex_end"] + 10000)
