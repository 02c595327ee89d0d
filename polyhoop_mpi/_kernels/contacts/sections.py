"""The life of a section: opened, referenced anew whenever it strays, and dropped.

Candidates are found from reference positions, and hold while each vertex stays within its
section's margin of its reference. So one section that strays costs one local search.
"""

import math

from polyhoop_mpi._compile.heap import reserve
from polyhoop_mpi._compile.jit import inline, routine, task
from polyhoop_mpi._compile.native import call_kernel
from polyhoop_mpi._kernels.contacts import grid
from polyhoop_mpi._state.world import NONE, SECTION_SIZE, Kind, Record, Task, World

# A wide margin makes long lists and a narrow one frequent searches. Their summed cost is least
# for a margin of this factor times sqrt(stride * edge length).
_MARGIN_FACTOR = 3.2
_LEAST_MARGIN, _MOST_MARGIN = 0.03, 0.6  # in edge lengths
# The search works in float32. These two leave room for its rounding.
_LEAST_MARGIN_BY_EXTENT = 1e-4
USABLE = 0.98
_NEARLY_SPENT = 0.9  # renewing a little early keeps reviews rare


@routine
def displacement(world: World, section: int) -> float:
    """How far the section's farthest vertex is from its reference."""
    reference, first = world.references[section], world.sections[section].first
    farthest = 0.0
    for i in range(world.sections[section].size + 2):
        dx = world.position[2 * (first + i)] - reference.anchor_x - reference.x[i]
        dy = world.position[2 * (first + i) + 1] - reference.anchor_y - reference.y[i]
        farthest = max(farthest, dx * dx + dy * dy)
    return math.sqrt(farthest)


@routine
def take_reference(world: World, section: int, moved: float) -> None:
    """Start again from the present positions; `moved` is 0 for a new section."""
    model, position = world.model, world.position
    own, reference, box = world.sections[section], world.references[section], world.boxes[section]
    x0, y0 = position[2 * own.first], position[2 * own.first + 1]
    left = right = low = high = squares = x = y = 0.0
    for i in range(SECTION_SIZE + 2):
        vertex = own.first + min(i, own.size + 1)
        new_x, new_y = position[2 * vertex] - x0, position[2 * vertex + 1] - y0
        squares += (new_x - x) ** 2 + (new_y - y) ** 2
        x, y = new_x, new_y
        reference.x[i], reference.y[i] = x, y
        if i <= own.size:
            left, right, low, high = min(left, x), max(right, x), min(low, y), max(high, y)

    edge = math.sqrt(squares / (own.size + 1))
    extent = edge * (own.size + 1) + model.reach
    edge = min(edge, model.l_max)
    margin = reference.margin
    if moved > 0.0:
        stride = moved / max(world.tally.step - reference.step, 1)
        margin = _MARGIN_FACTOR * math.sqrt(stride * edge)
    margin = min(max(margin, _LEAST_MARGIN * edge), _MOST_MARGIN * edge)
    if model.skin > 0.0:
        margin = 0.5 * model.skin
    margin = max(0.0 if own.kind == Kind.RIGID else margin, _LEAST_MARGIN_BY_EXTENT * extent)

    reference.trail = max(1.01 * (moved + reference.margin) - margin, 0.0) if moved > 0.0 else 0.0
    reference.anchor_x, reference.anchor_y = x0, y0
    reference.margin, reference.step = margin, world.tally.step
    rim = margin + 0.5 * model.reach
    box.x_low, box.x_high = x0 + left - rim, x0 + right + rim
    box.y_low, box.y_high = y0 + low - rim, y0 + high + rim


@routine
def review(world: World, row: int, worker: Record, renew_all: bool) -> None:
    """Give new references to a polygon's sections that have strayed, and work out its leeway."""
    slot = world.slots[row]
    slot.leeway = math.inf
    section = slot.section
    while section != NONE:
        reference = world.references[section]
        moved = displacement(world, section)
        if moved > _NEARLY_SPENT * reference.margin or renew_all:
            take_reference(world, section, moved)
            moved, slot.margin = 0.0, reference.margin
            world.sections[section].next_noted, worker.strayed = worker.strayed, section
        slot.leeway = min(slot.leeway, USABLE * reference.margin - moved)
        section = world.sections[section].next


@inline
def offer_for_export(world: World, section: int) -> None:
    """List an own section among the exports if it comes near another rank's territory."""
    tally, reference = world.tally, world.references[section]
    for peer in range(len(world.peers)):
        if reference.serial == 0 and grid.overlap(world.boxes[section], world.peers[peer], 0.0):
            tally.serial += 1
            reference.serial = tally.serial
            reserve(world, "exports", tally.export_count + 1)
            entry = world.exports[tally.export_count]
            entry.serial, entry.section = tally.serial, section
            tally.export_count += 1


@task
def post_section(world: World, section: int) -> None:
    """Make a new reference known: file its box, and queue the search for its candidates."""
    tally, own, box = world.tally, world.sections[section], world.boxes[section]
    grid.file(world, section)
    own.stamp = tally.round
    if not own.queued:
        own.queued = 1
        reserve(world, "dirty", tally.dirty_count + 1)
        world.dirty[tally.dirty_count] = section
        tally.dirty_count += 1
    if own.kind == Kind.OWN:
        land = world.territory
        tally.outgrown |= (box.x_low < land.x_low) | (box.x_high > land.x_high)
        tally.outgrown |= (box.y_low < land.y_low) | (box.y_high > land.y_high)
        offer_for_export(world, section)


@routine
def new_section(world: World) -> int:
    section = world.tally.section_end
    world.tally.section_end += 1
    reserve(world, "sections", section + 1)
    reserve(world, "references", section + 1)
    reserve(world, "boxes", section + 1)
    own = world.sections[section]
    own.start = own.room = own.queued = 0
    world.boxes[section].level = NONE
    return section


@routine
def open_section(world: World, section: int, margin: float) -> None:
    """Put to use a section whose kind, vertices and polygon have been filled in."""
    own, reference = world.sections[section], world.references[section]
    own.own_pairs = own.other_pairs = own.stale = own.border = 0
    for vertex in range(own.first, own.first + own.size):
        world.section_of[vertex] = section
    reference.margin, reference.serial = margin, 0
    take_reference(world, section, 0.0)
    call_kernel(world.tasks[Task.POST_SECTION], world, section)


@routine
def open_sections(world: World, row: int) -> None:
    """Cut a polygon into sections."""
    tally, polygon, slot = world.tally, world.polygons[row], world.slots[row]
    slot.section, slot.leeway = NONE, math.inf
    last = NONE
    for index in range(0, polygon.size, SECTION_SIZE):
        section = tally.free_section
        if section == NONE:
            section = new_section(world)
        else:
            tally.free_section = world.sections[section].next
        if last == NONE:
            slot.section = section
        else:
            world.sections[last].next = section
        own, last = world.sections[section], section
        own.kind = Kind.RIGID if polygon.rigid else Kind.OWN
        own.first, own.size = slot.first + index, min(SECTION_SIZE, polygon.size - index)
        own.row, own.index, own.next, own.thread = row, index, NONE, slot.thread
        own.id, own.law_class = polygon.id, world.law_classes[polygon.type]
        open_section(world, section, slot.margin)
        slot.leeway = min(slot.leeway, USABLE * world.references[section].margin)


@routine
def drop_section(world: World, section: int) -> None:
    """Take a section out of use, and have the lists that may name it cleaned."""
    # One that still waits for its search is named by the partners of its previous box.
    for k in range(grid.all_overlapping(world, section, world.references[section].trail)):
        world.sections[world.partners[k]].stale = 1
    grid.unfile(world, section)
    own = world.sections[section]
    own.kind, own.stamp = Kind.UNUSED, world.tally.round
    world.references[section].serial = 0


@routine
def drop_sections(world: World, row: int) -> None:
    """The freed sections stay in order, so that the next polygon takes them in order."""
    section = world.slots[row].section
    while section != NONE:
        drop_section(world, section)
        following = world.sections[section].next
        if following == NONE:
            world.sections[section].next = world.tally.free_section
            world.tally.free_section = world.slots[row].section
        section = following
    world.slots[row].section = NONE
