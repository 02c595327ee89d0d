"""Packing the runs of outline that another rank can reach, and keeping those that come in.

A message is its own length, then for each run a header, the positions and the velocities. A run
is part of one section, with one vertex more before it and two after it, as the contact rule needs.
Every message describes the whole halo. Runs come in the order of their serial numbers, so one pass
beside the last message shows which ghosts are new, which have gone, and which have only moved.
"""

import numpy as np

from polyhoop_mpi._compile.heap import reserve
from polyhoop_mpi._compile.jit import inline, routine, task
from polyhoop_mpi._compile.lane_memory import copy_two, load_wide
from polyhoop_mpi._compile.lanes import bits, maximum, minimum
from polyhoop_mpi._compile.native import call_kernel, highest_bit, lowest_bit
from polyhoop_mpi._kernels.contacts import grid, sections
from polyhoop_mpi._kernels.storage.outlines import claim_room
from polyhoop_mpi._state.world import NONE, SECTION_SIZE, Kind, Record, Task, World

# Messages are float64, and are counted in twos, like points.
_SERIAL, _ID_HIGH, _ID_LOW, _INDEX, _SIZE, _CLASS = range(6)
_HEADER = 3
_EXTRA_VERTICES = 3


@inline
def _edges_in_reach(world: World, section: int, land: Record) -> int:
    """A bit for each edge that may touch something in a territory before its next reference."""
    reference = world.references[section]
    rim = reference.margin + 0.5 * world.model.reach
    x, x_end = load_wide(reference.x, 0), load_wide(reference.x, 1)
    y, y_end = load_wide(reference.y, 0), load_wide(reference.y, 1)
    near = maximum(x, x_end) >= land.x_low - rim - reference.anchor_x
    near &= minimum(x, x_end) <= land.x_high + rim - reference.anchor_x
    near &= maximum(y, y_end) >= land.y_low - rim - reference.anchor_y
    near &= minimum(y, y_end) <= land.y_high + rim - reference.anchor_y
    return bits(near) & ((1 << world.sections[section].size) - 1)


@task
def offer_all(world: World) -> None:
    """List the exports for new territories."""
    for section in range(world.tally.section_end):
        if world.sections[section].kind == Kind.OWN:
            sections.offer_for_export(world, section)


@routine
def _prune_exports(world: World) -> None:
    kept = 0
    for k in range(world.tally.export_count):
        entry = world.exports[k]
        if world.references[entry.section].serial != entry.serial:
            continue
        wanted = False
        for peer in range(len(world.peers)):
            wanted |= grid.overlap(world.boxes[entry.section], world.peers[peer], 0.0)
        if wanted:
            world.exports[kept] = entry
            kept += 1
        else:
            world.references[entry.section].serial = 0
    world.tally.export_count = kept


@task
def pack(world: World, outbox: np.ndarray) -> bool:
    """Write a message for each peer. False if one lacks room; `out_used` is then what it needs."""
    _prune_exports(world)
    fits = True
    for p in range(len(world.peers)):
        peer = world.peers[p]
        at, end = peer.out_start + 1, peer.out_start + peer.out_room
        for k in range(world.tally.export_count):
            entry = world.exports[k]
            edges = _edges_in_reach(world, entry.section, peer)
            if edges == 0:
                continue
            own, skipped = world.sections[entry.section], lowest_bit(edges)
            size = highest_bit(edges) + 1 - skipped
            count = size + _EXTRA_VERTICES
            if at + _HEADER + 2 * count <= end:
                outbox[2 * at + _SERIAL], outbox[2 * at + _CLASS] = entry.serial, own.law_class
                outbox[2 * at + _ID_HIGH] = own.id >> 32
                outbox[2 * at + _ID_LOW] = own.id & 0xFFFFFFFF
                outbox[2 * at + _INDEX], outbox[2 * at + _SIZE] = own.index + skipped, size
                start = own.first + skipped - 1
                for i in range(count):
                    copy_two(outbox, at + _HEADER + i, world.position, start + i)
                    copy_two(outbox, at + _HEADER + count + i, world.velocity, start + i)
            at += _HEADER + 2 * count
        peer.out_used = at - peer.out_start
        if at <= end:
            outbox[2 * peer.out_start] = peer.out_used
        fits &= at <= end
    return fits


@routine
def _retire(world: World, section: int) -> None:
    sections.drop_section(world, section)
    world.tally.ghost_vertices -= world.sections[section].size
    world.sections[section].next, world.tally.free_ghost = world.tally.free_ghost, section


@routine
def _new_ghost(world: World, inbox: np.ndarray, at: int) -> int:
    section = world.tally.free_ghost
    if section == NONE:
        section = sections.new_section(world)
        world.sections[section].first = first = claim_room(world, SECTION_SIZE)
        for i in range(2 * first, 2 * (first + SECTION_SIZE + 1)):
            world.force[i] = 0.0
    else:
        world.tally.free_ghost = world.sections[section].next
    ghost = world.sections[section]
    ghost.kind, ghost.row, ghost.thread = Kind.GHOST, NONE, NONE
    ghost.id = int(inbox[2 * at + _ID_HIGH]) << 32 | int(inbox[2 * at + _ID_LOW])
    ghost.index, ghost.size = int(inbox[2 * at + _INDEX]), int(inbox[2 * at + _SIZE])
    ghost.law_class = int(inbox[2 * at + _CLASS])
    world.tally.ghost_vertices += ghost.size
    return section


@task
def unpack(world: World, inbox: np.ndarray) -> None:
    tally = world.tally
    former_count, former, count = tally.ghost_count, 0, 0
    reserve(world, "former_ghosts", former_count)
    for k in range(former_count):
        world.former_ghosts[k] = world.ghosts[k]
    for p in range(len(world.peers)):
        peer = world.peers[p]
        at, end = peer.in_start + 1, peer.in_start + int(inbox[2 * peer.in_start])
        while at < end:
            serial, size = int(inbox[2 * at + _SERIAL]), int(inbox[2 * at + _SIZE])
            section = NONE
            while former < former_count:
                old = world.former_ghosts[former]
                if old.rank > peer.rank or (old.rank == peer.rank and old.serial > serial):
                    break
                former += 1
                ghost = world.sections[old.section]
                same_run = ghost.size == size and ghost.index == inbox[2 * at + _INDEX]
                if old.rank == peer.rank and old.serial == serial and same_run:
                    section = old.section
                else:
                    _retire(world, old.section)
            is_new = section == NONE
            if is_new:
                section = _new_ghost(world, inbox, at)

            start, length = world.sections[section].first - 1, size + _EXTRA_VERTICES
            for i in range(length):
                copy_two(world.position, start + i, inbox, at + _HEADER + i)
                copy_two(world.velocity, start + i, inbox, at + _HEADER + length + i)
            at += _HEADER + 2 * length
            if is_new:
                sections.open_section(world, section, 0.0)
            else:
                moved = sections.displacement(world, section)
                if moved > sections.USABLE * world.references[section].margin:
                    sections.take_reference(world, section, moved)
                    call_kernel(world.tasks[Task.POST_SECTION], world, section)
            reserve(world, "ghosts", count + 1)
            entry = world.ghosts[count]
            entry.rank, entry.serial, entry.section = peer.rank, serial, section
            count += 1
    for k in range(former, former_count):
        _retire(world, world.former_ghosts[k].section)
    tally.ghost_count = count
