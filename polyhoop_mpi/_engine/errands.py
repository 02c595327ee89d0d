"""Letting a compiled step call Python, and getting an exception back out through it."""

import contextlib
import ctypes
from collections.abc import Callable, Iterator, Mapping

from polyhoop_mpi._engine.step import Errand
from polyhoop_mpi._parallel.communicator import waiting
from polyhoop_mpi._state.world import World

_C_FUNCTION = ctypes.CFUNCTYPE(None, ctypes.c_int64)


@contextlib.contextmanager
def serving(world: World, errands: Mapping[Errand, Callable[[], object]]) -> Iterator[None]:
    failures: list[BaseException] = []
    python, clock = world.python, world.clock
    clock.waited_in_python = waiting.nanoseconds

    def serve(errand: int) -> None:
        try:
            errands[Errand(errand)]()
        except BaseException as error:
            failures.append(error)
            python.has_failed = True
        clock.waited_in_python = waiting.nanoseconds

    function = _C_FUNCTION(serve)
    python.errand, python.has_failed = ctypes.cast(function, ctypes.c_void_p).value, False
    try:
        yield
    except RuntimeError:
        if failures:
            raise failures.pop() from None
        raise
    finally:
        errands = {}  # ctypes keeps the function in a cycle, which must not hold the World
