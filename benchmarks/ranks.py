"""Scaling beyond the cores at hand: the critical path on many ranks, and a model built on it.

    python benchmarks/ranks.py [grown] [drops]

A step ends when its slowest rank does. The critical path is that rank's CPU time, less its waits,
step by step. It can be measured with more ranks than cores, though they then share their caches.
"""

import math
import sys
from functools import partial
from statistics import mean

from runs import heading, measure, require_grown_tissue, row

RANKS = (8, 32, 64)
STEPS = 100
# Assumed, as typical of an InfiniBand cluster whose nodes share a link among their ranks.
LATENCY = 2e-6  # seconds for a message; an exchange has two rounds, each with 8 neighbours
BANDWIDTH = 1e9  # bytes a second for one rank


def measured(workload: str) -> dict[int, dict]:
    """One rank is timed before and after each of the others.

    Many ranks keep both cores busy, which slows each. So one rank is also timed beside a copy.
    """
    columns = "tiles", "mean busy, ms", "critical path, ms", "efficiency", "beside a copy"
    heading(workload, *columns, "ghosts", "kB")
    timed = partial(measure, "critical_path", workload=workload, steps=STEPS)
    results, lone = {}, [timed()["critical"]]
    for ranks in RANKS:
        results[ranks] = result = timed(ranks)
        crowded = timed(2, apart=True)["mean"]
        lone.append(timed()["critical"])
        result["efficiency"] = mean(lone[-2:]) / ranks / result["critical"]
        result["lone"] = mean(lone[-2:])
        row(
            f"{ranks} ranks",
            f"{len(result['tiles'])} × {max(result['tiles'])}",
            f"{result['mean'] * 1e3:.2f}",
            f"{result['critical'] * 1e3:.2f}",
            f"{result['efficiency']:.0%}",
            f"{crowded / ranks / result['critical']:.0%}",
            f"{max(result['ghost_vertices']) / mean(result['owned_vertices']):.0%}",
            f"{max(result['halo_bytes']) / 1e3:.0f}",
        )
    row("1 rank", "", "", f"{mean(lone) * 1e3:.2f}", "", "", "", "")
    return results


def model(results: dict[int, dict]) -> None:
    """A tile of n vertices takes as long as n + a √n + b of a lone rank's.

    The border, and the scatter of the work between tiles, both go as √n. `a` and `b` come from 8
    and 32 ranks, but a ghost costs at least as much as a vertex.
    """
    total = sum(results[8]["owned_vertices"])
    per_cell, update = total / 10_000, results[8]["lone"] / total
    shares = [total / ranks for ranks in (8, 32)]
    excess = [
        n * (1 / results[ranks]["efficiency"] - 1) for n, ranks in zip(shares, (8, 32), strict=True)
    ]
    roots = [math.sqrt(n) for n in shares]
    ghosts = max(results[32]["ghost_vertices"]) / roots[1]
    a = min(max((excess[0] - excess[1]) / (roots[0] - roots[1]), ghosts), excess[1] / roots[1])
    b = excess[1] - a * roots[1]
    bytes_by_root = max(results[32]["halo_bytes"]) / roots[1]

    def efficiency(cells: float, ranks: int, has_network: bool = True) -> float:
        n = cells * per_cell / ranks
        network = 16 * LATENCY + bytes_by_root * math.sqrt(n) / BANDWIDTH
        balance = 1.03 if ranks > 64 else 1.0  # the imbalance that the cuts tolerate
        return n / (balance * n + a * math.sqrt(n) + b + has_network * network / update)

    check = efficiency(10_000, 64, has_network=False), results[64]["efficiency"]
    print(
        f"\na = {a:.0f}, b = {b:.0f}. 64 ranks: {check[0]:.0%} modelled, {check[1]:.0%} measured."
    )
    heading("modelled efficiency", "32 ranks", "256", "1,024")
    for power in (4, 5, 6, 8):
        row(f"{10**power:,} cells", *(f"{efficiency(10**power, n):.0%}" for n in (32, 256, 1024)))


def main() -> None:
    require_grown_tissue()
    for workload in sys.argv[1:] or ("grown", "drops"):
        results = measured(workload)
        if workload == "grown":
            model(results)


if __name__ == "__main__":
    main()
