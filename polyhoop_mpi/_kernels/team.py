"""A team of threads that share out tasks from inside compiled code.

A step has four parallel phases, and may take only microseconds. So the threads spin in a kernel of
their own while the rank is stepping, and sleep in Python's pool while it is not.
"""

import contextlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from polyhoop_mpi._compile.jit import inline, routine, task
from polyhoop_mpi._compile.native import acquire, call_kernel, fetch_add, pause, yield_core
from polyhoop_mpi._state.world import NONE, World

_SPINS_BEFORE_YIELDING = 500


@inline
def _wait_a_moment(spins: int) -> int:
    if spins < _SPINS_BEFORE_YIELDING:
        pause()
    else:
        yield_core()
    return spins + 1


@routine
def run(world: World, which: int) -> None:
    """Run a task for every thread's share, and return when all are done."""
    team, address = world.team, world.tasks[which]
    if not team.at_work:
        for thread in range(team.size):
            call_kernel(address, world, thread)
        return
    team.task, team.finished = which, 0
    fetch_add(team, "ticket", 1)
    call_kernel(address, world, 0)
    spins = 0
    while acquire(team, "finished") < team.size - 1:
        if acquire(team, "failed"):
            raise RuntimeError("a thread of the team has failed")
        spins = _wait_a_moment(spins)


@task
def _serve(world: World, thread: int) -> None:
    team, served, spins = world.team, 0, 0
    while acquire(team, "at_work"):
        if acquire(team, "ticket") == served:
            spins = _wait_a_moment(spins)
            continue
        served, spins = served + 1, 0
        call_kernel(world.tasks[team.task], world, thread)
        fetch_add(team, "finished", 1)


class Team:
    def __init__(self, world: World, threads: int) -> None:
        self._world = world
        self._pool = ThreadPoolExecutor(max(threads - 1, 1), "polyhoop")
        _serve(world, NONE)  # returns at once, compiled

    def _work(self, thread: int) -> None:
        try:
            _serve(self._world, thread)
        except BaseException:
            self._world.team["failed"] = 1
            raise

    @contextlib.contextmanager
    def at_work(self) -> Iterator[None]:
        """Outside this block, the calling thread runs all the shares itself."""
        team = self._world.team
        if team["size"] == 1:
            yield
            return
        team["ticket"], team["at_work"] = 0, 1
        jobs = []
        try:
            jobs = [self._pool.submit(self._work, thread) for thread in range(1, team["size"])]
            yield
        finally:
            team["at_work"] = 0
            for job in jobs:
                job.result()

    def close(self) -> None:
        self._pool.shutdown()
