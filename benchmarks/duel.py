"""Several runs of one workload that take turns, a fraction of a second each.

The speed of a shared machine drifts within seconds, so only such close alternation compares fairly.
Each run is a process of its own, which is this file, and sleeps while another has its turn.
"""

import contextlib
import hashlib
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

TURNS = 20


class Contender(NamedTuple):
    package: Path | None = None  # a folder that holds another revision's polyhoop_mpi
    ranks: int = 1
    options: dict[str, Any] = {}  # noqa: RUF012


def _connection(server: socket.socket, process: subprocess.Popen) -> socket.socket:
    while process.poll() is None:
        with contextlib.suppress(TimeoutError):
            return server.accept()[0]
    raise SystemExit(f"{process.args} has failed")


def duel(workload: str, *contenders: Contender) -> list[dict[str, Any]]:
    """For each: its seconds, ns per vertex and step, those by phase, and a digest of its end."""
    from runs import launcher

    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as server:
        server.bind(f"{folder}/turns")
        server.listen()
        server.settimeout(1)
        processes, lines = [], []
        for package, ranks, options in contenders:
            command = [sys.executable, __file__, f"{folder}/turns", workload, json.dumps(options)]
            environment = os.environ | ({"PYTHONPATH": str(package)} if package else {})
            processes.append(subprocess.Popen([*launcher(ranks), *command], env=environment))
            lines.append(_connection(server, processes[-1]).makefile("rw"))
        for _ in range(TURNS + 1):
            answers = []
            for line in lines:
                print(file=line, flush=True)
                answers.append(json.loads(line.readline()))
        for process in processes:
            process.wait()
    return answers


def take_turns(address: str, workload: str, options: dict[str, Any]) -> None:
    from workloads import WORKLOAD, start

    from polyhoop_mpi._parallel.communicator import world

    steps = options.pop("steps", WORKLOAD[workload].steps)
    comm = world()
    if options.pop("apart", False):  # each rank runs the whole by itself
        options["comm"] = comm.mpi.Split(comm.rank)
    simulation = start(workload, **options)
    simulation.advance(WORKLOAD[workload].settling)
    engine = simulation._driver.engine
    before, seconds = engine.statistics(), 0.0
    with socket.socket(socket.AF_UNIX) as link:
        if comm.rank == 0:
            link.connect(address)
        line = link.makefile("rw")
        for turn in range(TURNS + 1):
            if comm.rank == 0:
                line.readline()
            comm.rest()
            comm.barrier()
            answer = {}
            if turn < TURNS:
                started = time.perf_counter()
                engine.advance(steps // TURNS)
                comm.barrier()
                seconds += time.perf_counter() - started
            else:
                after, frame = engine.statistics(), simulation.frame()
                scale = 1e9 / (after.vertex_updates - before.vertex_updates)
                phases = {
                    name: (times[0] - before.phase_seconds[name][0]) * scale
                    for name, times in after.phase_seconds.items()
                }
                digest = hashlib.sha256(frame.points.tobytes() + frame.velocities.tobytes())
                answer = {
                    "seconds": seconds,
                    "ns": seconds * scale,
                    "phases": phases,
                    "digest": digest.hexdigest(),
                }
            if comm.rank == 0:
                print(json.dumps(answer), file=line, flush=True)


if __name__ == "__main__":
    take_turns(sys.argv[1], sys.argv[2], json.loads(sys.argv[3]))
