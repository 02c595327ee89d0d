"""Starting up together: how many threads each rank runs, and who compiles the kernels."""

import math
import os
import socket
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from fractions import Fraction

from polyhoop_mpi._errors import InputError
from polyhoop_mpi._parallel.communicator import Communicator, job_size
from polyhoop_mpi._parallel.control_groups import cpu_limit
from polyhoop_mpi._parallel.environment import whole_number

MAX_THREADS = 1024


def thread_count(comm: Communicator, requested: int | None) -> int:
    """Threads for each rank: as requested, else as the environment says, else its cores.

    Collective. All ranks get the same number, since the strips carry equal loads.
    """
    if requested is not None and not 1 <= requested <= MAX_THREADS:
        raise InputError(f"threads must be between 1 and {MAX_THREADS}, not {requested}")
    cores = cores_per_rank(comm)
    wish = requested or whole_number("NUMBA_NUM_THREADS") or whole_number("OMP_NUM_THREADS")
    return min(*comm.allgather(wish or cores), MAX_THREADS)


def cores_per_rank(comm: Communicator) -> int:
    """How many cores every rank has to itself, or 1 if they must share. Collective."""
    node, mask = socket.gethostname(), _affinity()
    masks = [cores for host, cores in comm.allgather((node, mask)) if host == node]
    share = min(fair_share(mask, masks), cpu_limit() / len(masks))
    granted = whole_number("SLURM_CPUS_PER_TASK") or math.inf
    if comm.size < job_size():  # ranks of other communicators may be anywhere
        share /= 1 if math.isfinite(granted) else job_size() / comm.size
    return min(comm.allgather(max(1, int(min(share, granted)))))


def fair_share(mask: Collection[int], masks: Sequence[Collection[int]]) -> int:
    """The whole cores that fall to `mask` if each is split evenly among the `masks` it is in."""
    claims = Counter(core for cores in masks for core in cores)
    return int(sum(Fraction(1, claims[core]) for core in mask))


def _affinity() -> Collection[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return range(os.cpu_count() or 1)


class _NotCached(BaseException):
    """Not an Exception, so that it passes through the compiler untouched."""


def compile_once(comm: Communicator, load: Callable[[], object]) -> None:
    """Call `load` on every rank, with each kernel that it needs compiled once for each cache.

    Collective, but `load` must not communicate, and may be cut short and called again. On a warm
    cache all ranks load at once. Otherwise rank 0 compiles, then one rank on each node that
    cannot see the result, and last any rank that still lacks it, as when no cache is writable.
    """
    nodes = comm.allgather(socket.gethostname())
    leads_its_node = nodes.index(nodes[comm.rank]) == comm.rank
    loaded = False
    for may_compile in (comm.rank == 0, leads_its_node, True):
        with comm.agreeing():
            loaded = loaded or _try_loading(load, may_compile)


def _try_loading(load: Callable[[], object], may_compile: bool) -> bool:
    from polyhoop_mpi._compile.cache import compile_listeners  # imports Numba, which is slow

    def give_up(_kernel: str) -> None:
        if not may_compile:
            raise _NotCached

    compile_listeners.insert(0, give_up)
    try:
        load()
    except _NotCached:
        return False
    finally:
        compile_listeners.remove(give_up)
    return True
