"""The periodic box as kernels see it in one step."""

from polyhoop_mpi._compile.heap import Number, Part
from polyhoop_mpi._compile.jit import inline
from polyhoop_mpi._state.world import Record


class Box(Part):
    width = Number("f8")
    height = Number("f8")
    tilt = Number("f8")  # how far along x the image above is shifted
    # The gradient of the imposed flow.
    flow_xx = Number("f8")
    flow_xy = Number("f8")
    flow_yy = Number("f8")


@inline
def shift_of(box: Record, i: int, j: int) -> tuple[float, float]:
    """From a point to its image i boxes along x and j along y."""
    return i * box.width + j * box.tilt, j * box.height


@inline
def flow_at(box: Record, dx: float, dy: float) -> tuple[float, float]:
    """The imposed flow at an offset from the box's centre. For numbers or Lanes."""
    return box.flow_xx * dx + box.flow_xy * dy, box.flow_yy * dy
