"""Refusing a launcher and an MPI library that do not belong together.

Left alone, such a pair either crashes or makes every process rank 0 of 1, writing the same files.
"""

import ctypes
import os
import re
import subprocess
import time
from typing import Any, NoReturn

from polyhoop_mpi._errors import InputError
from polyhoop_mpi._parallel.environment import SRUN, Launcher

_SECONDS_TO_REPORT = 3.0


def would_crash_on_start(launcher: Launcher, mpi: Any) -> bool:
    """Whether MPI_Init is sure to end the process before a remedy can be given."""
    if "PMIX_RANK" in os.environ:
        return (
            not {"PMI_FD", "PMI_PORT"} & os.environ.keys()
            and mpi.Get_library_version().startswith("MPICH Version")
            and not hasattr(ctypes.CDLL(mpi.__file__), "PMIx_Init")
        )
    vendor, version = _library(mpi)
    return launcher == SRUN and vendor == "Open MPI" and _speaks_only_pmix(version)


def _speaks_only_pmix(open_mpi_version: str) -> bool:
    try:
        report = subprocess.check_output(["ompi_info", "--parsable"], text=True, timeout=30)
    except (OSError, subprocess.SubprocessError):
        return False
    same_library = f"ompi:version:full:{open_mpi_version}\n" in report
    return same_library and not re.search(r"^mca:pmix:(s1|s2|cray):", report, re.MULTILINE)


def _library(mpi: Any) -> tuple[str, str]:
    vendor, version = mpi.get_vendor()
    return vendor, ".".join(map(str, version))


def refuse_library(launcher: Launcher, mpi: Any) -> NoReturn:
    _refuse(
        launcher,
        f"{launcher.description} started {launcher.size} ranks ({launcher.size_variable}), but "
        f"the MPI library that was loaded, {' '.join(_library(mpi))}, cannot connect them. "
        f"{launcher.remedy}.",
    )


def refuse_missing_library(launcher: Launcher | None, error: Exception) -> NoReturn:
    cause = str(error).partition("\n")[0]
    _refuse(
        launcher,
        f"started on several ranks, but mpi4py finds no MPI library ({cause}). On a cluster, load "
        "the site's MPI module. On your own computer, run `pip install mpich` and use the mpirun "
        "that it installs.",
    )


def _refuse(launcher: Launcher | None, message: str) -> NoReturn:
    """Let only the first process speak, although the processes cannot talk to each other."""
    if launcher is not None and launcher.rank > 0:
        time.sleep(_SECONDS_TO_REPORT)  # the first exit may make the launcher kill the speaker
        raise SystemExit(2)
    for variable in ("MPI4PY_MPIABI", "MPI4PY_LIBMPI"):
        if choice := os.environ.get(variable):
            message += f" {variable}={choice} chose this library."
    raise InputError(message) from None
