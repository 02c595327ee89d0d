"""The systems that are timed. Without options, they run on every revision of the package."""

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
    "grown": Workload(GROWN_TISSUE, 100, 200),
    "tissue": Workload(WORKLOADS / "tissue" / "case.toml", 0, 5000, 5),
    "honeycomb": Workload("honeycomb", 100, 200, 2),
    "default": Workload(None, 0, 100_000, 20),
    "emulsion": Workload(WORKLOADS / "emulsion" / "case.toml", 0, 60_000, 12),
    "floppy": Workload("floppy", 0, 10_000, 5),
    "drops": Workload(HERE / "drops.toml", 1200, 400),
    "living": Workload(GROWN_TISSUE, 100, 200),
}
SIDE = 3**0.5  # between the centres of two hexagons


def follow_neighbours(cell: Any, time: float, dt: float) -> None:
    cell.signal += dt * cell.contact_length * (cell.around.signal - cell.signal)


def living(threads: int, rule: bool = False, chemical: bool = False) -> Simulation:
    """The grown tissue, whose radius is under 100, with about 10 grid cells to a polygon."""
    values: dict[str, Any] = {"variables": {"signal": 1}} if rule else {}
    if chemical:
        values["grid"] = {"x": [-100, 100], "y": [-100, 100], "spacing": 0.47}
        values["chemicals"] = {"morphogen": {"D": 32, "decay": 1, "secretion": 1}}
    simulation = Simulation(GROWN_TISSUE, threads=threads, max_polygons=0, **values)
    if rule:
        simulation.add_rule(follow_neighbours, every=10)
    return simulation


def start(workload: str, threads: int = 1, cells: int | None = None, **values: Any) -> Simulation:
    if workload == "living":
        return living(threads, **values)
    if values.pop("in_a_box", False):
        values["periodic"] = {"x": [0, 100 * SIDE], "y": [0, 150]}
        values["generate"] = [{"kind": "honeycomb", "inside": "periodic"}]
    source = WORKLOAD[workload].source
    if cells is not None:
        values["generate"] = [{"kind": "honeycomb", "count": cells}]
    if isinstance(source, str):
        return Simulation.from_example(source, threads=threads, **values)
    return Simulation(source, threads=threads, max_polygons=0, **values)
