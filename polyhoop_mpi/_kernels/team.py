"""A team of threads that share out kernels from inside compiled code.

A step has a few parallel phases, and may take only microseconds. So the threads spin in a kernel of
their own while the rank is stepping, and sleep in Python's pool while it is not.
"""

import contextlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from polyhoop_mpi._compile.heap import Array, Number, Part
from polyhoop_mpi._compile.jit import inline, serial, threaded
from polyhoop_mpi._compile.linking import call_kernel
from polyhoop_mpi._compile.native import acquire, fetch_add, pause, yield_core
from polyhoop_mpi._state.world import World, record

_SPINS_BEFORE_YIELDING = 500
SIGNALS = record(("padding", "u1", (128,)), ("finished", "i8"), i8="at_work ticket kernel failed")


class Team(Part):
    size = Number()
    signals = Array(SIGNALS)  # one record, apart from all that the threads only read


@inline
def _wait_a_moment(spins: int) -> int:
    if spins < _SPINS_BEFORE_YIELDING:
        pause()
    else:
        yield_core()
    return spins + 1


@serial(writes="team")
def on_all_threads(world: World, kernel: int) -> None:
    """Run the kernel at this address for every thread's share, and return when all are done."""
    team, signals = world.team, world.team.signals[0]
    if not signals.at_work:
        for thread in range(team.size):
            call_kernel(kernel, world, thread)
        return
    signals.kernel, signals.finished = kernel, 0
    fetch_add(signals, "ticket", 1)
    call_kernel(kernel, world, 0)
    spins = 0
    while acquire(signals, "finished") < team.size - 1:
        if acquire(signals, "failed"):
            raise RuntimeError("a thread of the team has failed")
        spins = _wait_a_moment(spins)


@threaded(writes="team")
def _serve(world: World, thread: int) -> None:
    signals, served, spins = world.team.signals[0], 0, 0
    while acquire(signals, "at_work"):
        if acquire(signals, "ticket") == served:
            spins = _wait_a_moment(spins)
            continue
        served, spins = served + 1, 0
        call_kernel(signals.kernel, world, thread)
        fetch_add(signals, "finished", 1)


class Threads:
    def __init__(self, world: World, most: int) -> None:
        self._world = world
        self._pool = ThreadPoolExecutor(max(most - 1, 1), "polyhoop")

    def _work(self, thread: int) -> None:
        try:
            _serve(self._world, thread)
        except BaseException:
            self._world.team.signals["failed"] = 1
            raise

    @contextlib.contextmanager
    def at_work(self) -> Iterator[None]:
        """Outside this block, the calling thread runs all the shares itself."""
        size, signals = self._world.team.size, self._world.team.signals[0]
        if size == 1:
            yield
            return
        signals["ticket"], signals["at_work"] = 0, 1
        jobs = []
        try:
            jobs = [self._pool.submit(self._work, thread) for thread in range(1, size)]
            yield
        finally:
            signals["at_work"] = 0
            for job in jobs:
                job.result()

    def close(self) -> None:
        self._pool.shutdown()
