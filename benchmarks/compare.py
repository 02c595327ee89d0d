"""Every speed and memory comparison, side by side and in alternation. Run nothing else meanwhile.

    python benchmarks/compare.py [--repeats N] [--against REVISION] [PART ...]

Times are nanoseconds per vertex and step. Each figure is a median over the repeats, and each ratio
a median of ratios that were taken within one repeat.
"""

import argparse
from collections.abc import Callable
from statistics import median

from duel import Contender, duel
from runs import checked_out, heading, measure, require_grown_tissue, row

ANY_SHARE = {"min_vertices_per_rank": 1, "min_vertices_per_thread": 1}
PHASES = ("contacts", "motion", "lists", "fusion")


def spread(ratios: list[float]) -> str:
    return f"{median(ratios):.2f} ({min(ratios):.2f}–{max(ratios):.2f})"


def against_baseline(repeats: int) -> None:
    heading("one core", "baseline", "ours", "ratio (range)", *PHASES, "rest")
    for workload in ("honeycomb", "tissue", "default", "emulsion", "floppy"):
        runs = [measure("beside_baseline", workload=workload) for _ in range(repeats)]
        phases = [median(run["phases"][name] for run in runs) for name in PHASES]
        rest = median(run["ns"] - sum(run["phases"][name] for name in PHASES) for run in runs)
        row(
            workload,
            f"{median(run['baseline_ns'] for run in runs):.0f}",
            f"{median(run['ns'] for run in runs):.1f}",
            spread([run["baseline_ns"] / run["ns"] for run in runs]),
            *(f"{time:.1f}" for time in (*phases, rest)),
        )


def against_revision(repeats: int, revision: str) -> None:
    require_grown_tissue()
    heading("one core", revision, "now", "ratio (range)", *PHASES, "same bits")
    for workload in ("grown", "tissue", "honeycomb", "default", "emulsion", "floppy"):
        runs = [
            duel(workload, Contender(checked_out(revision)), Contender()) for _ in range(repeats)
        ]
        row(
            workload,
            *(f"{median(run[k]['ns'] for run in runs):.1f}" for k in range(2)),
            spread([then["ns"] / now["ns"] for then, now in runs]),
            *(f"{median(now['phases'][name] for _, now in runs):.1f}" for name in PHASES),
            "yes" if all(then["digest"] == now["digest"] for then, now in runs) else "no",
        )


def two_against_one(repeats: int) -> None:
    """The ceiling is what the machine gives two runs that have nothing to do with each other."""
    require_grown_tissue()
    heading("workload", "2 ranks", "2 threads", "ceiling")
    for workload, cells in (("grown", 0), ("tissue", 0), ("honeycomb", 80), ("honeycomb", 40)):
        size = {"cells": cells, "steps": 400_000 // cells, **ANY_SHARE} if cells else {}
        layouts = (1, {}), (2, {}), (1, {"threads": 2}), (2, {"apart": True})
        contenders = [Contender(None, ranks, size | options) for ranks, options in layouts]
        runs = [[result["ns"] for result in duel(workload, *contenders)] for _ in range(repeats)]
        speed_ups = (
            spread([work * run[0] / run[k] for run in runs]) for k, work in enumerate((1, 1, 2), 1)
        )
        row(f"{workload}, {cells} cells" if cells else workload, *speed_ups)


def features(repeats: int) -> None:
    require_grown_tissue()
    heading("workload", "with", "time over that without")
    for workload, names in (("honeycomb", ["in_a_box"]), ("living", ["rule", "chemical"])):
        contenders = Contender(), *(Contender(options={name: True}) for name in names)
        runs = [[result["ns"] for result in duel(workload, *contenders)] for _ in range(repeats)]
        for k, name in enumerate(names, 1):
            row(workload, name, spread([run[k] / run[0] for run in runs]))


def grid_memory(_repeats: int) -> None:
    grid = {"x": [-20, 20], "y": [-20, 20], "spacing": 0.02}
    options = {"workload": "default", "steps": 10, "grid": grid, "chemicals": {"c": {"D": 0.01}}}
    one, four = (measure("footprint", ranks, **options)["above_idle"] for ranks in (1, 4))
    print(
        f"A grid cell takes {one / 2000**2:.0f} B. The largest of 4 ranks holds {four / one:.0%}."
    )


def large_systems(repeats: int) -> None:
    """A frame's cost is its time, less that of writing as many plain bytes, in steps."""
    heading("honeycomb cells", "time", "over 10,000 cells", "peak B a vertex", "frame, in steps")
    sizes = {10_000: 200, 100_000: 30, 1_000_000: 10}
    runs = [
        {
            cells: measure("footprint", workload="honeycomb", cells=cells, steps=steps)
            for cells, steps in sizes.items()
        }
        for _ in range(repeats)
    ]
    for cells in sizes:
        own = [run[cells] for run in runs]
        vertices = own[0]["vertices"]
        frames = [
            (r["frame_seconds"] - r["disk_seconds"]) / (r["ns"] * 1e-9 * vertices) for r in own
        ]
        total, above_idle = (
            median(r[key] for r in own) / vertices for key in ("peak", "above_idle")
        )
        row(
            f"{cells:,}",
            f"{median(r['ns'] for r in own):.1f}",
            spread([run[cells]["ns"] / run[10_000]["ns"] for run in runs]),
            f"{total:.0f} ({above_idle:.0f} above idle)",
            spread(frames),
        )
    four = measure("footprint", ranks=4, workload="honeycomb", cells=1_000_000, steps=2)
    share = four["above_idle"] / runs[0][1_000_000]["above_idle"]
    print(f"\nWith 1,000,000 cells, the largest of 4 ranks needs {share:.0%} of one rank's memory.")

    path = measure("write_honeycomb", cells=100_000)
    read = measure("footprint", workload="honeycomb", steps=2, generate=[], input=path)
    print(
        f"From an OFF file of {read['vertices']:,} vertices, the start takes "
        f"{read['start_seconds']:.1f} s, and the run {read['above_idle'] / read['vertices']:.0f} B "
        "a vertex above idle."
    )
    print(f"One core moves {measure('bandwidth') / 1e9:.1f} GB/s.")


def main() -> None:
    parts: dict[str, Callable[[int], None]] = {
        "revision": lambda repeats: against_revision(repeats, arguments.against),
        "baseline": against_baseline,
        "parallel": two_against_one,
        "features": features,
        "grid": grid_memory,
        "large": large_systems,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--against", default="9e9d91f", help="a git revision")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no such part: {unknown.pop()}")
    for name in arguments.parts or parts:
        parts[name](arguments.repeats)


if __name__ == "__main__":
    main()
