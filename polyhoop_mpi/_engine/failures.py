"""What to tell a user whose run has blown up."""

from polyhoop_mpi._case.case import Case
from polyhoop_mpi._mechanics.shape import RUNAWAY_STRETCH
from polyhoop_mpi._parallel.communicator import Communicator
from polyhoop_mpi._storage.polygons import live_rows
from polyhoop_mpi._world import NONE, World


def blow_up_message(world: World, case: Case, comm: Communicator) -> str:
    """Collective, once a rank has set `tally.blown_up`. Of several polygons it names the least."""
    own, rows = int(world.tally["blown_up"]), live_rows(world)
    stretched = bool(world.slots["runaway"][rows[world.polygons["id"][rows] == own]].any())
    culprit, runaway = min(each for each in comm.allgather((own, stretched)) if each[0] != NONE)
    step = int(world.tally["step"])
    start = f"the run blew up in step {step} (t = {step * case.dt:g}): polygon {culprit}"
    if runaway:
        return (
            f"{start} has stretched to over {RUNAWAY_STRETCH} times its rest perimeter. The likely "
            f"cause is a negative tension (gamma, less k_l), or too large a dt ({case.dt:g})"
        )
    return (
        f"{start} moved too far in one step for its contacts to hold. The likely cause is a time "
        f"step that is too large for the forces: try a smaller dt than {case.dt:g}"
    )
