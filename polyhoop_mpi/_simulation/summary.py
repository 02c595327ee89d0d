"""A job's figures: the content of summary.json, and the closing table."""

from typing import Any

from polyhoop_mpi import __version__
from polyhoop_mpi._engine.engine import Engine
from polyhoop_mpi._simulation.console import counted


def summarize(
    engine: Engine, status: str, ranks: int, threads: int, output_seconds: list[float]
) -> dict[str, Any]:
    """Collective. Counts and times are those of this job, not of the ones before a resume."""
    statistics = engine.statistics()
    phases = {**statistics.phase_seconds, "output": output_seconds}
    return {
        "version": __version__,
        "status": status,
        "ranks": ranks,
        "threads": threads,
        "last_step": int(engine.step),
        "time": float(engine.time),
        "polygons": int(engine.polygon_count),
        "vertices": int(engine.vertex_count),
        "steps": int(statistics.steps),
        "vertex_updates": int(statistics.vertex_updates),
        "step_seconds": float(statistics.step_seconds),
        "migrations": int(statistics.migrations),
        "rebalances": int(statistics.rebalances),
        "remote_fusions": int(statistics.remote_fusions),
        "tiles": statistics.tiles,
        "owned_vertices": [int(count) for count in statistics.owned_vertices],
        "ghost_vertices": [int(count) for count in statistics.ghost_vertices],
        "halo_bytes": [int(count) for count in statistics.halo_bytes],
        "phase_seconds": {name: list(map(float, times)) for name, times in phases.items()},
    }


def closing_table(summary: dict[str, Any]) -> str:
    seconds = summary["step_seconds"]
    rate = summary["vertex_updates"] / seconds / 1e6 if seconds else 0.0
    lines = [
        f"{counted(summary['steps'], 'step')} in {seconds:.2f} s: "
        f"{rate:.3g} million vertex updates a second",
        f"{'across ranks':<24}{'min':>12}{'mean':>12}{'max':>12}",
    ]
    for name, times in summary["phase_seconds"].items():
        if any(times) or name not in ("rules", "chemicals"):
            lines.append(_row(f"{name} (s)", times, ".2f"))
    if summary["ranks"] > 1:
        lines.append(_row("owned vertices", summary["owned_vertices"], ",.0f"))
        lines.append(_row("ghost vertices", summary["ghost_vertices"], ",.0f"))
        if idle := summary["owned_vertices"].count(0):
            lines.append(
                f"{idle} of {summary['ranks']} ranks ended idle: the system is too small for "
                "them (see min_vertices_per_rank)"
            )
    if summary["crossed_frames"]:
        lines.append(
            f"Outlines cross in {counted(summary['crossed_frames'], 'frame')}, and "
            f"{counted(summary['crossings'], 'pair')} at the end"
        )
    return "\n".join(lines)


def _row(label: str, values: list[float], form: str) -> str:
    figures = (min(values), sum(values) / len(values), max(values))
    return f"  {label:<22}" + "".join(f"{figure:>12{form}}" for figure in figures)
