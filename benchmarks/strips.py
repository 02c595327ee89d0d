"""Scaling beyond the cores at hand: counts on 8 and 32 ranks, and a model that is built on them.

    python benchmarks/strips.py

Counts do not depend on how many cores the ranks share. The model is not a measurement.
"""

import math
from statistics import mean

from runs import heading, measure, require_grown_tissue, row

# Assumed, as typical of an InfiniBand cluster whose nodes share a link among their ranks.
LATENCY = 2e-6  # seconds for a message, and for each level of a reduction
BANDWIDTH = 1e9  # bytes a second for one rank
GHOST_COST = 1.0  # in updates of an own vertex

SYSTEMS = {
    "grown tissue, 10,000 cells": {"workload": "grown", "steps": 400},
    "honeycomb, 1,000,000 cells": {"workload": "honeycomb", "cells": 1_000_000, "steps": 2},
}


def efficiency(ranks: int, counts: dict, update_seconds: float, fixed_seconds: float) -> float:
    """A cut is as long, and so a halo as large, however thin the strips. Nothing overlaps."""
    owned = counts["owned_vertices"]
    share = sum(owned) / ranks
    work = share * max(owned) / mean(owned) + GHOST_COST * max(counts["ghost_vertices"])
    network = LATENCY * (2 + math.log2(ranks)) + max(counts["halo_bytes"]) / BANDWIDTH
    return share * update_seconds / (work * update_seconds + fixed_seconds + network)


def main() -> None:
    require_grown_tissue()
    heading("system", "ranks", "imbalance", "own vertices", "ghost vertices", "bytes sent a step")
    counts = {}
    for name, options in SYSTEMS.items():
        for ranks in (8, 32):
            counts[name] = result = measure("stepping", ranks, **options)
            owned = result["owned_vertices"]
            lists = (result[key] for key in ("owned_vertices", "ghost_vertices", "halo_bytes"))
            ranges = (f"{min(values):,.0f}–{max(values):,.0f}" for values in lists)
            row(name, ranks, f"{max(owned) / mean(owned):.3f}", *ranges)

    update = measure("stepping", workload="grown")["ns"] * 1e-9
    tiny = measure("stepping", 2, workload="default", steps=10_000, min_vertices_per_rank=1)
    fixed = tiny["step_seconds"] / tiny["steps"]
    print(f"\nMeasured: {update * 1e9:.1f} ns an update; {fixed * 1e6:.0f} µs a bare step.")
    heading("model of efficiency", "32 ranks", "256", "1,024", "below 50% from")
    for name, result in counts.items():
        shares = (f"{efficiency(ranks, result, update, fixed):.0%}" for ranks in (32, 256, 1024))
        limit = next(n for n in range(2, 10**6) if efficiency(n, result, update, fixed) < 0.5)
        row(name, *shares, f"{limit:,} ranks")


if __name__ == "__main__":
    main()
