"""One measurement in a fresh process, printed as JSON. compare.py and ranks.py start these.

[mpirun -n N] python benchmarks/measure.py stepping '{"workload": "tissue", "threads": 2}'
"""

import json
import os
import resource
import sys
import tempfile
import time
import timeit
from dataclasses import asdict
from pathlib import Path
from typing import Any

from polyhoop_mpi import Simulation  # isort: skip (it keeps BLAS from starting threads)

import baseline
import h5py
import numpy as np
from workloads import GROWN_TISSUE, WORK, WORKLOAD, start

from polyhoop_mpi._engine.engine import Engine
from polyhoop_mpi._io.frames import layout
from polyhoop_mpi._io.frames.writing import write_frame
from polyhoop_mpi._io.off.off_file import write_off
from polyhoop_mpi._parallel.communicator import world
from polyhoop_mpi._simulation.warm_up import load_kernels
from polyhoop_mpi._state.ensemble import Ensemble

_WARMING_STEPS = 40


def engine_of(simulation: Simulation) -> Engine:
    return simulation._driver.engine


def timed(engine: Engine, steps: int) -> dict[str, Any]:
    """The engine's statistics of so many more steps."""
    before = engine.statistics()
    engine.advance(steps)
    after = engine.statistics()
    updates = after.vertex_updates - before.vertex_updates
    seconds = after.step_seconds - before.step_seconds
    phases = {
        name: (times[0] - before.phase_seconds[name][0]) / updates * 1e9
        for name, times in after.phase_seconds.items()
    }
    return asdict(after) | {"updates": updates, "ns": seconds / updates * 1e9, "phases": phases}


def stepping(workload: str, steps: int | None = None, **options: Any) -> dict[str, Any]:
    engine = engine_of(start(workload, **options))
    engine.advance(WORKLOAD[workload].settling)
    return timed(engine, steps or WORKLOAD[workload].steps) | {"polygons": engine.polygon_count}


def critical_path(
    workload: str, steps: int, repeats: int = 3, apart: bool = False
) -> dict[str, Any]:
    """Seconds a step: the CPU time of its slowest rank, less that rank's waits; and the mean.

    Each repeat does the very same work. A rank's step counts with the least time that it took, so
    that the machine's noise does not pass for imbalance. `apart`: each rank runs the whole.
    """
    state, times = WORK / f"{workload}_settled.vtkhdf", []
    if not world().on_first(state.exists):
        settled = start(workload)
        settled.advance(WORKLOAD[workload].settling)
        frame = settled.frame()
        world().on_first(lambda: frame.save(state))
    comm = world().mpi.Split(world().rank) if apart else None
    for _ in range(repeats):
        engine = engine_of(Simulation(state, threads=1, comm=comm))
        engine.advance(_WARMING_STEPS)
        engine.restart_statistics()
        engine._world.clock.traces = True
        result = timed(engine, steps + 1)
        times.append(np.diff(world().table(engine._world.clock.busy[: steps + 1].copy())) * 1e-9)
    busy = np.min(times, axis=0)
    return result | {"critical": busy.max(axis=0).mean(), "mean": busy.mean()}


def beside_baseline(workload: str) -> dict[str, Any]:
    """Our whole run, and in the middle of each stretch of it the baseline on that state."""
    _, settling, steps, stretches = WORKLOAD[workload]
    simulation = start(workload)
    engine, case = engine_of(simulation), simulation._driver.case
    engine.advance(settling)
    parts = []
    for _ in range(stretches):
        first = timed(engine, steps // stretches // 2)
        snapshot = engine.snapshot()
        state = Ensemble(snapshot.polygons, snapshot.vertices(slice(None)))
        count = min(max(1_500_000 // engine.vertex_count, 10), 200)  # it cannot remesh
        theirs = baseline.time_steps(state, case, count) / count / engine.vertex_count * 1e9
        second = timed(engine, steps // stretches // 2)
        parts += [half | {"baseline_ns": theirs} for half in (first, second)]

    def mean(value: Any) -> float:
        return sum(p["updates"] * value(p) for p in parts) / sum(p["updates"] for p in parts)

    phases = {name: mean(lambda p, name=name: p["phases"][name]) for name in parts[0]["phases"]}
    ours, theirs = mean(lambda p: p["ns"]), mean(lambda p: p["baseline_ns"])
    return {"ns": ours, "baseline_ns": theirs, "phases": phases}


def _peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def _plain_write_seconds(path: Path, size: int) -> float:
    block, started = os.urandom(1 << 22), time.perf_counter()
    with path.open("wb") as file:
        for done in range(0, size, len(block)):
            file.write(block[: size - done])
        file.flush()
        os.fsync(file.fileno())
    return time.perf_counter() - started


def footprint(workload: str, steps: int, **options: Any) -> dict[str, Any]:
    """Peak memory over reading, stepping and writing, and the time that a frame takes."""
    comm = world()
    load_kernels()
    idle = _peak_bytes()
    started = time.perf_counter()
    simulation = start(workload, **options)
    engine = engine_of(simulation)
    start_seconds = time.perf_counter() - started
    engine.advance(steps)
    result = timed(engine, steps) | {"start_seconds": start_seconds}
    with tempfile.TemporaryDirectory(dir=WORK) as folder:
        path = Path(comm.broadcast(folder), "frame.vtkhdf")
        started = time.perf_counter()
        write_frame(path, engine.snapshot(), simulation._driver.case, comm, 1)
        result["frame_seconds"], size = time.perf_counter() - started, path.stat().st_size
        comm.barrier()
        if comm.rank == 0:
            path.unlink()
            result["disk_seconds"] = _plain_write_seconds(path, size)
        comm.rest()
    peak = _peak_bytes()
    return result | {
        "vertices": engine.vertex_count,
        "peak": max(comm.allgather(peak)),
        "above_idle": max(comm.allgather(peak - idle)),
    }


def write_honeycomb(cells: int) -> str:
    """A large OFF file to read, at full precision."""
    path = WORK / f"honeycomb{cells}.off"
    if not path.exists():
        frame = start("honeycomb", cells=cells).frame()
        write_off(path, frame.points, np.diff(frame.offsets), frame["phase"], frame["rigid"] != 0)
    return str(path)


def bandwidth() -> float:
    """Bytes a second that one core moves as it adds one large array to another."""
    a, b = np.ones((2, 1 << 26))
    return 3 * a.nbytes / min(timeit.repeat(lambda: np.add(a, b, out=a), number=1, repeat=10))


def make_version_1(path: Path) -> None:
    """So that every revision can start from this frame. The keys that go are at their defaults."""
    later = "scale separate log_every stop_on_crossing wall_velocity wall_rotation decomposition"
    with h5py.File(path, "r+") as file:
        text, sums = file[f"{layout.OURS}/case"], file[layout.CHECKSUMS][()]
        case = {
            key: value for key, value in json.loads(text[0]).items() if key not in later.split()
        }
        text[0], file[layout.OURS].attrs["version"] = json.dumps(case).encode(), 1
        for row in sums[:-1]:
            row["sum"] = layout.checksum(file[row["dataset"]][()], version=1)
        sums[-1]["sum"] = layout.checksum(sums[:-1], version=1)
        file[layout.CHECKSUMS][:] = sums


def grow() -> dict[str, Any]:
    """The `growth` example, from one cell to 10,000, kept as the input of `grown`."""
    simulation = Simulation.from_example("growth", threads=1)
    engine = engine_of(simulation)
    result = timed(engine, 10**7)
    write_frame(GROWN_TISSUE, engine.snapshot(), simulation._driver.case, world(), 0)
    world().on_first(lambda: make_version_1(GROWN_TISSUE))
    return result | {"polygons": engine.polygon_count}


if __name__ == "__main__":
    WORK.mkdir(exist_ok=True)
    kinds = (stepping, critical_path, beside_baseline, footprint, write_honeycomb, bandwidth, grow)
    measurements = {kind.__name__: kind for kind in kinds}
    outcome = measurements[sys.argv[1]](**json.loads(sys.argv[2]))
    if world().rank == 0:
        print(json.dumps(outcome))
