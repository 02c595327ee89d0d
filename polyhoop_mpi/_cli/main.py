"""The entry point: it picks the command, and turns whatever goes wrong into an exit status."""

import contextlib
import gc
import os
import signal
import sys
import time
import traceback
from collections.abc import Sequence
from typing import TYPE_CHECKING

from polyhoop_mpi._cli.arguments import COMMANDS, PROGRAM, EarlyExit, parse
from polyhoop_mpi._errors import InputError, SimulationError
from polyhoop_mpi._parallel import environment
from polyhoop_mpi._simulation.stopping import STOP_SIGNALS, StopRequest

if TYPE_CHECKING:
    from polyhoop_mpi._parallel.communicator import Communicator

DONE, FAILED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


def main() -> int:
    """Run the process's command line. It takes over the process's signals for good."""
    words = sys.argv[1:]
    is_run = not words or words[0] not in COMMANDS
    if is_run:
        StopRequest().listen()
    environment.limit_blas_threads()
    gc.set_threshold(100_000)  # importing Numba makes a million objects, and hardly any garbage
    try:
        return execute(words)
    finally:
        gc.freeze()  # nor need they be searched on the way out
        # Python resets its handlers as it exits, and a late signal would change the status.
        for number in STOP_SIGNALS:
            signal.signal(number, signal.SIG_IGN)
        _drop_unwritable_output()


def execute(words: Sequence[str]) -> int:
    """Carry out a command line, and return the exit status, which is the same on all ranks."""
    started = time.monotonic()
    comm = None
    try:
        try:
            arguments = parse(words)
        except EarlyExit as early:
            return _answer(early)
        from polyhoop_mpi._cli import commands
        from polyhoop_mpi._parallel.communicator import world

        comm = world()
        commands.carry_out(arguments, comm, started)
    except InputError as error:
        return _leave(comm, BAD_INPUT, f"{PROGRAM}: error: {error}")
    except SimulationError as error:
        return _leave(comm, FAILED, f"{PROGRAM}: error: {error}")
    except SystemExit as leaving:
        return _leave(comm, leaving.code if isinstance(leaving.code, int) else FAILED)
    except KeyboardInterrupt:
        return _abort(comm, INTERRUPTED, "interrupted")
    except MemoryError as error:
        return _abort(
            comm, FAILED, f"error: out of memory; spread the run over more nodes. {error}"
        )
    except Exception:
        return _abort(comm, FAILED, f"internal error\n{traceback.format_exc().rstrip()}")
    return _leave(comm, DONE)


def _answer(early: EarlyExit) -> int:
    """Help, the version, or a mistyped flag: told once, and without MPI where there is one rank."""
    comm = None
    if environment.may_have_peers():
        from polyhoop_mpi._parallel.communicator import world

        comm = world()
    if early.status == DONE and (comm is None or comm.rank == 0):
        with contextlib.suppress(OSError):
            print(early.text, flush=True)
    return _leave(comm, early.status, "" if early.status == DONE else early.text)


def _leave(comm: "Communicator | None", status: int, message: str = "") -> int:
    """All ranks come here together."""
    if message and (comm is None or comm.rank == 0):
        with contextlib.suppress(OSError):
            print(message, file=sys.stderr, flush=True)
    if comm is not None:
        comm.rest()  # once one rank exits with an error, a launcher kills those still at work
    return status


def _abort(comm: "Communicator | None", status: int, message: str) -> int:
    """This rank may have come here alone, with the others waiting for it."""
    has_peers = comm is not None and comm.size > 1
    who = f"{PROGRAM} (rank {comm.rank})" if comm is not None and has_peers else PROGRAM
    with contextlib.suppress(OSError):
        print(f"{who}: {message}", file=sys.stderr, flush=True)
    if comm is not None and has_peers:
        comm.abort(status)
    return status


def _drop_unwritable_output() -> None:
    """A closed pipe or a full log would fail Python's last flush, and with it the exit status."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
