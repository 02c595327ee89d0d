"""Build and run baseline.cpp, our own implementation of the paper's method.

It has no topology changes, so time it over a short stretch from a snapshot whose edges are at
most l_max long.

A snapshot holds, in native byte order: PARAMETERS as doubles; the number of polygons as an int64;
for each polygon its size as an int64 and PROPERTIES as doubles; for each vertex x, y, vx, vy and
the rest length.
"""

import atexit
import functools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from polyhoop_mpi._case.case import Case
from polyhoop_mpi._state.ensemble import Ensemble

SOURCE = Path(__file__).with_name("baseline.cpp")
PARAMETERS = ("h", "l_min", "l_max", "s_h", "s_s", "k_r", "k_h", "mu", "c_c", "g", "dt")
PROPERTIES = (
    *("rigid", "phase", "target_area", "alpha", "beta"),
    *("k_a", "gamma", "k_l", "k_b", "Q", "c_v", "rho", "c_d", "g_l"),
)


def compiler() -> str | None:
    """$CXX or the system's C++ compiler, if there is one."""
    return shutil.which(os.environ.get("CXX", "c++"))


@functools.cache
def build(openmp: bool = False) -> Path:
    """Compile the program, once a process. Without OpenMP it has no atomics to pay for."""
    if (cxx := compiler()) is None:
        raise RuntimeError("the baseline needs a C++ compiler; install one or set CXX")
    folder = tempfile.mkdtemp(prefix="polyhoop-baseline-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    program = Path(folder) / "baseline"
    flags = ["-std=c++17", "-O3", "-march=native", *(["-fopenmp"] if openmp else [])]
    subprocess.run([cxx, *flags, SOURCE, "-o", program], check=True)
    return program


def time_steps(ensemble: Ensemble, case: Case, steps: int, threads: int = 1) -> float:
    """The seconds that `steps` steps take, without start-up and reading."""
    return float(_run(ensemble, case, ["time", str(steps)], threads))


def forces(ensemble: Ensemble, case: Case, threads: int = 1) -> np.ndarray:
    """The total force on each vertex, as (vertices, 2). It means nothing on rigid polygons."""
    return _vectors(ensemble, case, ["forces"], threads)


def positions(ensemble: Ensemble, case: Case, steps: int, threads: int = 1) -> np.ndarray:
    """Where each vertex is after `steps` steps, as (vertices, 2)."""
    return _vectors(ensemble, case, ["positions", str(steps)], threads)


def _vectors(ensemble: Ensemble, case: Case, task: list[str], threads: int) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder) / "result"
        _run(ensemble, case, [*task, str(result)], threads)
        return np.fromfile(result).reshape(-1, 2)


def _run(ensemble: Ensemble, case: Case, task: list[str], threads: int) -> str:
    with tempfile.TemporaryDirectory() as folder:
        snapshot = Path(folder) / "snapshot"
        _write_snapshot(snapshot, ensemble, case)
        command = [str(build(threads > 1)), str(snapshot), *task]
        environment = {**os.environ, "OMP_NUM_THREADS": str(threads)}
        return subprocess.check_output(command, env=environment, text=True)


def _write_snapshot(path: Path, ensemble: Ensemble, case: Case) -> None:
    polygons = np.empty(len(ensemble), [("size", "i8"), *((name, "f8") for name in PROPERTIES)])
    for name in ("size", *PROPERTIES):
        polygons[name] = ensemble.polygons[name]
    vertices = [ensemble.vertices[name] for name in ("position", "velocity", "rest_length")]
    with path.open("wb") as file:
        np.array([getattr(case, name) for name in PARAMETERS], "f8").tofile(file)
        np.array(len(ensemble), "i8").tofile(file)
        polygons.tofile(file)
        np.column_stack(vertices).tofile(file)
