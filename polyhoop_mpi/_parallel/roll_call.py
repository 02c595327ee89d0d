"""Checking that all ranks of a script make the same call, before one waits for the others."""

import atexit
import functools
import hashlib
import os
import sys
from collections.abc import Callable, Mapping

import numpy as np

from polyhoop_mpi._errors import InputError
from polyhoop_mpi._parallel.communicator import Communicator, mpi_module, wait_resting

PATIENCE_SECONDS = 20.0
_THE_END = "the end of the script"
_RULE = "every rank must make the same calls on a Simulation, in the same order"
_DEEPEST = 20


def roll_call(comm: Communicator, call: str, arguments: object = None) -> int | None:
    """Collective. Returns a rank whose arguments differ from rank 0's, if there is one."""
    if comm.mpi is None:
        return None
    _answer_at_exit(comm)
    marks = _mark(call), _mark(arguments)
    same_call, same_arguments = _all_alike(comm, marks, lambda: _complain(comm, call))
    if not same_call:
        calls = comm.allgather(call)
        other = next(rank for rank, theirs in enumerate(calls) if theirs != calls[0])
        raise InputError(
            f"rank 0 has reached {calls[0]}, but rank {other} {calls[other]}; {_RULE}. "
            "Keep only printing, plotting and writing under `if sim.rank == 0`"
        )
    if same_arguments:
        return None
    everyone = comm.allgather(marks)
    return next(rank for rank, theirs in enumerate(everyone) if theirs != everyone[0])


def discord(call: str, other: int) -> str:
    return (
        f"{call}: rank {other} passed other arguments than rank 0. All ranks share one "
        "simulation, so only rank 0's count"
    )


def _all_alike(
    comm: Communicator, marks: tuple[int, int], overdue: Callable[[], None]
) -> list[bool]:
    extremes, mpi = np.array([marks, marks]) * [[1], [-1]], mpi_module()
    request = comm.mpi.Iallreduce(mpi.IN_PLACE, extremes, mpi.MAX)
    if not wait_resting(request, PATIENCE_SECONDS):
        overdue()
        wait_resting(request)
    return (extremes[0] == -extremes[1]).tolist()


def _complain(comm: Communicator, call: str) -> None:
    """The others may wait in a message of the script's own, or just be busy."""
    if comm.rank == 0 and call != _THE_END:
        print(
            f"warning: rank 0 has waited {PATIENCE_SECONDS:g} s in {call} for the other ranks; "
            f"{_RULE}",
            file=sys.stderr,
            flush=True,
        )


@functools.cache  # once for each communicator
def _answer_at_exit(comm: Communicator) -> None:
    def answer() -> None:
        while os.getpid() == pid and not mpi_module().Is_finalized():
            try:
                roll_call(comm, _THE_END)
            except InputError:
                continue  # the rank that is left behind tells of it
            return

    pid = os.getpid()  # a forked child is no rank
    atexit.register(answer)


def _mark(value: object) -> int:
    digest = hashlib.blake2b(digest_size=7)
    _absorb(digest.update, value, 0)
    return int.from_bytes(digest.digest())


def _absorb(update: Callable[[bytes], None], value: object, depth: int) -> None:
    """Only what is the same in every process: no addresses."""
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        update(repr(value.shape).encode() + value.tobytes())
    elif isinstance(value, Mapping):
        _absorb(update, sorted(value.items(), key=lambda item: str(item[0])), depth)
    elif isinstance(value, list | tuple | np.ndarray) and depth < _DEEPEST:
        update(b"[")
        for item in np.ravel(value) if isinstance(value, np.ndarray) else value:
            _absorb(update, item, depth + 1)
    elif isinstance(value, str | int | float | range | np.generic | os.PathLike):
        update(f"{value},".encode(errors="replace"))
    else:
        update(str(getattr(value, "__name__", type(value).__name__)).encode())
