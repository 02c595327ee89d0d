"""What a launcher tells a process through its environment. Safe to import before NumPy."""

import os
from typing import NamedTuple


class Launcher(NamedTuple):
    description: str
    size_variable: str
    rank_variable: str
    remedy: str

    @property
    def size(self) -> int:
        return whole_number(self.size_variable) or 0

    @property
    def rank(self) -> int:
        return whole_number(self.rank_variable) or 0


_OPEN_MPI = Launcher(
    "Open MPI's launcher",
    "OMPI_COMM_WORLD_SIZE",
    "OMPI_COMM_WORLD_RANK",
    "Use the mpirun of that library, or set MPI4PY_MPIABI=openmpi to load Open MPI's",
)
_PMI = Launcher(
    "an MPICH-style launcher",
    "PMI_SIZE",
    "PMI_RANK",
    "Use the mpirun of that library, or set MPI4PY_LIBMPI to the path of this launcher's libmpi",
)
SRUN = Launcher(
    "srun",
    "SLURM_STEP_NUM_TASKS",  # not SLURM_NTASKS, which a batch script's serial commands see too
    "SLURM_PROCID",
    "Give srun the interface of that library: --mpi=pmi2 for MPICH and Intel MPI, --mpi=pmix for "
    "Open MPI (srun --mpi=list shows the choices; SLURM_MPI_TYPE sets one for batch scripts)",
)

# Launchers that give each process a rank without stating how many there are.
_RANK_ONLY_VARIABLES = ("PMIX_RANK", "PMI_RANK", "PMI_ID", "PALS_RANKID", "ALPS_APP_PE")

_BLAS_VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def whole_number(variable: str) -> int | None:
    """The value of a variable such as "4", or the first of a list such as OpenMP's "4,2"."""
    text = os.environ.get(variable, "").split(",")[0].strip()
    return int(text) if text.isdecimal() else None


def find_launcher() -> Launcher | None:
    """The launcher that says how many ranks it started, if there is one."""
    # srun comes last, since an mpirun inside a job uses it to start one helper on each node.
    if _OPEN_MPI.size:
        return _OPEN_MPI
    started_by_srun = "SLURM_PMI2_STEP_NODES" in os.environ or "PMI_JOBID" in os.environ
    if _PMI.size and not (started_by_srun and SRUN.size == _PMI.size):
        return _PMI
    return SRUN if SRUN.size else None


def may_have_peers() -> bool:
    """Whether this process could be one rank of several."""
    launcher = find_launcher()
    if launcher is not None:
        return launcher.size > 1
    return any(variable in os.environ for variable in _RANK_ONLY_VARIABLES)


def limit_blas_threads() -> None:
    """Keep NumPy, if not yet imported, from starting a thread for every core in every rank."""
    for variable in _BLAS_VARIABLES:
        os.environ.setdefault(variable, "1")
