"""The step that a rank has reached, and where its time goes."""

import time
from enum import IntEnum

from polyhoop_mpi._compile.heap import Array, Number, Part, reserve
from polyhoop_mpi._compile.jit import inline, threaded
from polyhoop_mpi._compile.native import nanoseconds
from polyhoop_mpi._state.world import NONE, World

_WALL_TIME, _CPU_TIME = time.CLOCK_MONOTONIC, time.CLOCK_THREAD_CPUTIME_ID


class Phase(IntEnum):
    FUSION = 0
    DIVISION = 1
    REMESHING = 2
    LISTS = 3
    CONTACTS = 4
    MOTION = 5
    HALO = 6
    BALANCING = 7
    RULES = 8
    CHEMICALS = 9


class Clock(Part):
    step = Number()
    vertex_updates = Number()
    lap = Number()  # the time of the last booking
    nanoseconds = Array("i8")  # by phase
    # Only for benchmarks: the CPU time so far, less that spent waiting, at the end of each step.
    traces = Number()
    waited = Number()
    waited_in_python = Number()
    busy = Array("i8")
    traced_steps = Number()


@threaded(writes="clock")
def book(world: World, phase: int) -> None:
    """Book the time since the last booking to a phase, or to NONE. For one thread only."""
    clock, now = world.clock, nanoseconds(_WALL_TIME)
    if phase != NONE:
        clock.nanoseconds[phase] += now - clock.lap
    clock.lap = now


@inline
def cpu_time(world: World) -> int:
    """0 unless steps are traced, since this clock is slow to read."""
    return nanoseconds(_CPU_TIME) if world.clock.traces else 0


@inline
def tick(world: World, vertices: int) -> None:
    clock = world.clock
    clock.step += 1
    clock.vertex_updates += vertices
    if clock.traces:
        reserve(clock, "busy", clock.traced_steps + 1)
        clock.busy[clock.traced_steps] = cpu_time(world) - clock.waited - clock.waited_in_python
        clock.traced_steps += 1
