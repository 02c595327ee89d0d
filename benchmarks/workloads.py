"""The systems that are timed. This file uses only what every revision of the package has."""

from pathlib import Path
from typing import Any, NamedTuple

from polyhoop_mpi import Simulation

HERE = Path(__file__).resolve().parent
WORKLOADS = HERE.parent / "tests" / "workloads"
WORK = HERE / "work"  # large inputs, made on first use
GROWN_TISSUE = WORK / "grown.vtkhdf"


class Workload(NamedTuple):
    source: Path | str | None  # a file, an example's name, or the default cell
    settling: int  # steps before the clock starts
    steps: int
    stretches: int = 1  # the baseline is timed on a snapshot from the middle of each


WORKLOAD = {
    "grown": Workload(GROWN_TISSUE, 100, 400),
    "tissue": Workload(WORKLOADS / "tissue" / "case.toml", 0, 10_000, 5),
    "honeycomb": Workload("honeycomb", 100, 300, 3),
    "default": Workload(None, 0, 100_000, 20),
    "emulsion": Workload(WORKLOADS / "emulsion" / "case.toml", 0, 60_000, 12),
    "floppy": Workload("floppy", 0, 10_000, 5),
}


def start(workload: str, threads: int = 1, cells: int | None = None, **values: Any) -> Simulation:
    source = WORKLOAD[workload].source
    if cells is not None:
        values["generate"] = [{"kind": "honeycomb", "count": cells}]
    if isinstance(source, str):
        return Simulation.from_example(source, threads=threads, **values)
    return Simulation(source, threads=threads, max_polygons=0, **values)
