"""What to tell a user whose run has blown up, and leaving its state fit to be looked at."""

import numpy as np

from polyhoop_mpi._case.case import Case
from polyhoop_mpi._kernels.mechanics.shape import RUNAWAY_STRETCH
from polyhoop_mpi._kernels.storage.polygons import live_rows, vertices_of
from polyhoop_mpi._parallel.communicator import Communicator
from polyhoop_mpi._state.world import NONE, World

_LARGEST_SHOWN = 1e100  # of a velocity, so that its square is finite too


def blow_up_message(world: World, case: Case, comm: Communicator) -> str:
    """Collective, once a rank has set `tally.blown_up`. Of several polygons it names the least."""
    culprit, runaway, x, y = min(filter(None, comm.allgather(_own_culprit(world))))
    step = int(world.tally["step"])
    start = (
        f"the run blew up in step {step} (t = {step * case.dt:g}): polygon {culprit} "
        f"at ({x:.6g}, {y:.6g})"
    )
    if runaway:
        return (
            f"{start} has stretched to over {RUNAWAY_STRETCH} times its rest perimeter. The likely "
            f"cause is a negative tension (gamma, less k_l), or too large a dt ({case.dt:g})"
        )
    return (
        f"{start} moved too far in one step for its contacts to hold. The likely cause is a time "
        f"step that is too large for the forces: try a smaller dt than {case.dt:g}"
    )


def _own_culprit(world: World) -> tuple[int, bool, float, float] | None:
    """Its id, whether it has stretched without end, and where its fastest vertex is."""
    culprit, rows = int(world.tally["blown_up"]), live_rows(world)
    if culprit == NONE:
        return None
    rows = rows[world.polygons["id"][rows] == culprit]
    vertices = vertices_of(world, rows)
    x, y = vertices["position"][np.abs(vertices["velocity"]).max(axis=1).argmax()].tolist()
    return culprit, bool(world.slots["runaway"][rows].any()), x, y


def make_viewable(world: World) -> None:
    """Positions stay finite by themselves. Velocities that are not become 0."""
    world.tally["blown_up"] = NONE
    world.velocity[~(np.abs(world.velocity) < _LARGEST_SHOWN)] = 0.0
