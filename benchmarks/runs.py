"""Starting measurements, each in a process of its own."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent


def launcher(ranks: int) -> list[str]:
    beside_python = Path(sys.executable).with_name("mpirun")
    mpirun = str(beside_python) if beside_python.exists() else "mpirun"
    return [mpirun, "-n", str(ranks)] if ranks > 1 else []


def measure(kind: str, ranks: int = 1, **options: Any) -> Any:
    """The result of the function `kind` of measure.py."""
    command = [sys.executable, str(HERE / "measure.py"), kind, json.dumps(options)]
    output = subprocess.check_output([*launcher(ranks), *command], text=True)
    return json.loads(output.splitlines()[-1])


def checked_out(revision: str) -> Path:
    """A folder that holds the package as it was in a git revision."""
    git = ["git", "-C", str(HERE.parent)]
    commit = subprocess.check_output(
        [*git, "rev-parse", f"{revision}^{{commit}}"], text=True
    ).strip()
    folder = HERE / "work" / commit
    if not folder.exists():
        archive = subprocess.check_output([*git, "archive", commit, "polyhoop_mpi"])
        folder.mkdir(parents=True)
        subprocess.run(["tar", "-x", "-C", str(folder)], input=archive, check=True)
    return folder


def require_grown_tissue() -> None:
    if not (HERE / "work" / "grown.vtkhdf").exists():
        print("Growing a tissue of 10,000 cells on 2 ranks, once ...", flush=True)
        result = measure("grow", ranks=2)
        print(f"{result['steps']:,} steps took {result['step_seconds']:.0f} s.\n", flush=True)


def heading(*columns: str) -> None:
    print()
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)
