"""The compiled phases of a time step, and a loop over the steps that need nothing else."""

from polyhoop_mpi._compile.heap import reserve
from polyhoop_mpi._compile.jit import inline, task
from polyhoop_mpi._compile.native import call_kernel, nanoseconds
from polyhoop_mpi._kernels.contacts.grid import widen_search
from polyhoop_mpi._kernels.mechanics.shape import meets_fate
from polyhoop_mpi._kernels.storage.outlines import flag
from polyhoop_mpi._kernels.team import run
from polyhoop_mpi._state.world import NONE, Phase, Task, World


@inline
def _book(world: World, phase: int) -> None:
    tally, now = world.tally, nanoseconds()
    tally.nanoseconds[phase] += now - tally.lap
    tally.lap = now


@task
def book(world: World, phase: int) -> None:
    """Book the time since the last booking to a phase, or to none."""
    if phase == NONE:
        world.tally.lap = nanoseconds()
    else:
        _book(world, phase)


@task
def update_lists(world: World, _: int) -> None:
    """Find the candidates of all sections that are new or have a new reference."""
    tally = world.tally
    if tally.dirty_count == 0:
        return
    while tally.dirty_count:
        run(world, Task.SEARCH.value)
        left = 0
        for k in range(tally.dirty_count):
            world.dirty[left] = world.dirty[k]
            left += world.sections[world.dirty[k]].queued
        tally.dirty_count = left
        reserve(world, "pairs", 2 * tally.pair_end)
        if tally.short_of_room:
            tally.short_of_room = 0
            widen_search(world)
    tally.round += 1
    _book(world, Phase.LISTS.value)


@task
def survey_contacts(world: World, for_fusion: bool) -> int:
    """Run the survey, and return how many pairs it has left in `due`."""
    tally = world.tally
    call_kernel(world.tasks[Task.UPDATE_LISTS], world, 0)
    tally.for_fusion = for_fusion
    while True:
        tally.due_count = 0
        run(world, Task.SURVEY.value)
        if tally.due_count <= len(world.due):
            return tally.due_count
        reserve(world, "due", tally.due_count)


@task
def remesh(world: World) -> None:
    if world.tally.flagged_count:
        call_kernel(world.tasks[Task.REMESH], world, 0)
        _book(world, Phase.REMESHING.value)


@task
def add_interior_contacts(world: World) -> None:
    """All the contact forces that need no news from other ranks."""
    call_kernel(world.tasks[Task.UPDATE_LISTS], world, 0)
    run(world, Task.INTERIOR.value)
    _book(world, Phase.CONTACTS.value)


@task
def finish_step(world: World) -> None:
    """Add the remaining contact forces, move, and note what the next step must see to."""
    tally = world.tally
    if world.team.size > 1 or tally.ghost_count or world.workers[0].deferred != NONE:
        call_kernel(world.tasks[Task.UPDATE_LISTS], world, 0)
        run(world, Task.BORDER.value)
        _book(world, Phase.CONTACTS.value)
    run(world, Task.MOVE.value)
    tally.vertex_updates += tally.own_vertices + tally.counts_rigid * tally.rigid_vertices
    tally.step += 1
    for thread in range(world.team.size):
        worker = world.workers[thread]
        if worker.blown_up != NONE and not NONE < tally.blown_up < worker.blown_up:
            tally.blown_up = worker.blown_up
        while worker.flagged != NONE:
            flag(world, worker.flagged)
            worker.flagged = world.slots[worker.flagged].next_flagged
        while worker.strayed != NONE:
            call_kernel(world.tasks[Task.POST_SECTION], world, worker.strayed)
            worker.strayed = world.sections[worker.strayed].next_noted
    _book(world, Phase.MOTION.value)


@task
def take_quiet_steps(world: World, last_step: int) -> None:
    """On a lone rank: step until `last_step`, or until a polygon is to fuse, vanish or divide."""
    tally = world.tally
    while tally.step < last_step and tally.blown_up == NONE and not tally.fates:
        if world.model.theta > 0.0:
            due = survey_contacts(world, True)
            _book(world, Phase.FUSION.value)
            if due:
                return
        remesh(world)
        add_interior_contacts(world)
        finish_step(world)


@task
def flag_anew(world: World) -> None:
    """After polygons' values were changed from outside."""
    world.tally.flagged_count = world.tally.fates = 0
    for row in range(world.tally.rows):
        polygon, slot = world.polygons[row], world.slots[row]
        slot.flagged = 0
        if polygon.size and (slot.misshapen or meets_fate(polygon)):
            flag(world, row)
