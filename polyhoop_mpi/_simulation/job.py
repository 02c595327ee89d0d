"""What lets one script run unchanged on many ranks. Importing it starts neither MPI nor NumPy."""

import functools
import signal
import sys
import time
from types import TracebackType

from polyhoop_mpi._parallel.environment import find_launcher

_SECONDS_FOR_RANK_0 = 2.0


@functools.cache  # only once
def abort_on_uncaught_errors() -> None:
    """A rank that merely exits leaves the others waiting for it until the job's time is up."""
    report = sys.excepthook

    def abort(
        kind: type[BaseException], error: BaseException, traceback: TracebackType | None
    ) -> None:
        from polyhoop_mpi._parallel.communicator import Communicator

        mpi = sys.modules.get("mpi4py.MPI")
        comm = Communicator(mpi.COMM_WORLD) if mpi and mpi.Is_initialized() else None
        rank = getattr(comm or find_launcher(), "rank", 0)
        try:
            if rank > 0:  # most errors strike all ranks, and one traceback is enough
                time.sleep(_SECONDS_FOR_RANK_0)
            print(f"Rank {rank} ends the job:", file=sys.stderr)
            report(kind, error, traceback)
        finally:
            if comm is not None:
                comm.abort(1)
            # Before MPI has started, MPICH's launcher heeds only a death by signal.
            sys.stdout.flush()
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            signal.raise_signal(signal.SIGTERM)

    sys.excepthook = abort
