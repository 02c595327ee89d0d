"""What to tell a user whose run has blown up."""

from polyhoop_mpi._case.case import Case


def blow_up_message(case: Case, step: int, polygon_id: int) -> str:
    return (
        f"the run blew up in step {step} (t = {step * case.dt:g}): polygon {polygon_id} moved "
        f"too far in one step for its contacts to hold. The likely cause is a time step that is "
        f"too large for the forces: try a smaller dt than {case.dt:g}"
    )
