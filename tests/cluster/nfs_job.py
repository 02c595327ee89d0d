"""Run, damage, resume and convert, all in one start of Python, which is slow under emulation.

The arguments are the run's folder as the nodes see it, and as the server does.
"""

import hashlib
import sys
from pathlib import Path

from polyhoop_mpi import Run
from polyhoop_mpi._cli.main import execute
from polyhoop_mpi._parallel.communicator import world

out, on_server = map(Path, sys.argv[1:])
comm = world()
# Frames of three blocks, so that both nodes write.
run = f"--example honeycomb --set generate.0.count=1400 --steps-per-frame 2 --threads 1 --out {out}"

assert not out.exists()  # a script's own check, which each node will remember
comm.barrier()
assert execute([*run.split(), "--frames", "1"]) == 0
if comm.rank == 0:
    with open(on_server / "frame000001.vtkhdf", "r+b") as file:
        file.seek(3_000_000)
        file.write(b"garbage")
assert execute([*run.split(), "--frames", "3", "--resume"]) == 0
assert execute(["convert", str(out)]) == 0
if comm.rank == 0:
    for frame in Run(on_server):
        state = frame.points.tobytes() + frame.velocities.tobytes()
        print(
            "result", frame.number, hashlib.sha256(state).hexdigest(), set(frame["rank"].tolist())
        )
    print("result", sorted(path.name for path in on_server.iterdir()))
