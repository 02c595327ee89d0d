"""What a new run takes over from a frame besides its polygons."""

from collections.abc import Callable

from polyhoop_mpi._case.case import Case
from polyhoop_mpi._io.frames.reading import FrameHeader, StoredFrame
from polyhoop_mpi._io.frames.restart import read_ambient
from polyhoop_mpi._state.ambient import Ambient, BoxState


def inherited(
    frame: StoredFrame, header: FrameHeader, case: Case, warn: Callable[[str], None]
) -> Ambient:
    stored, ambient = header.case, read_ambient(frame, header)
    grids = [each.grid and (each.grid.x, each.grid.y, each.grid.shape) for each in (stored, case)]
    shared = [name for name in case.chemicals if name in stored.chemicals]
    if shared and grids[0] != grids[1]:
        warn(f"{frame} has another grid, so {', '.join(shared)} will start afresh")
    kept = {
        name: ambient.chemicals[name]
        for name in shared
        if grids[0] == grids[1] and case.chemicals[name].start == stored.chemicals[name].start
    }
    return Ambient(_box(header, case), kept, picture=ambient.picture)


def _box(header: FrameHeader, case: Case) -> BoxState | None:
    """As the frame has deformed it, along each axis that the case gives as it was."""
    old, new = header.case.periodic, case.periodic
    if old is None or new is None:
        return None
    box = BoxState(**header.attributes["box"])
    x = new.x and ((box.x_low, box.x_high) if new.x == old.x else new.x)
    y = new.y and ((box.y_low, box.y_high) if new.y == old.y else new.y)
    if (new.x, new.y) != (old.x, old.y):
        return BoxState.at_rest(x, y, box.strain if x and y else 0.0)
    ratio = case.dt / header.case.dt  # the vertices still move with the flow that there was
    if ratio == 1:
        return box._replace(step=0)
    earlier = (now - ratio * (now - then) for now, then in zip(box.shape, box[-3:], strict=True))
    return BoxState._make([*box[:5], 0, *earlier])
