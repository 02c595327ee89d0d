"""What lets one script run unchanged on many ranks."""

import functools
import sys
from collections.abc import Callable
from types import TracebackType
from typing import TypeVar

from polyhoop_mpi._parallel.communicator import Communicator

Value = TypeVar("Value")


def on_first_rank(comm: Communicator, find: Callable[[], Value]) -> Value:
    """Collective. Rank 0 finds the value for all, so that they cannot disagree."""
    value = None
    with comm.agreeing():
        if comm.rank == 0:
            value = find()
    return comm.broadcast(value)


@functools.cache  # once for each communicator
def abort_on_uncaught_errors(comm: Communicator) -> None:
    """A rank that merely exits leaves the others waiting for it until the job's time is up."""
    if comm.size == 1:
        return
    report = sys.excepthook

    def abort(
        kind: type[BaseException], error: BaseException, traceback: TracebackType | None
    ) -> None:
        try:
            print(f"Rank {comm.rank} of {comm.size} ends the job:", file=sys.stderr)
            report(kind, error, traceback)
        finally:
            comm.abort(1)

    sys.excepthook = abort
