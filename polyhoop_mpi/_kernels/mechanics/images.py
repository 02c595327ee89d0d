"""Moving polygons to their periodic images."""

import inspect

import numpy as np

from polyhoop_mpi._kernels.mechanics.box import Box, flow_at, shift_of
from polyhoop_mpi._state.ensemble import Ensemble

_shift_of, _flow_at = inspect.unwrap(shift_of), inspect.unwrap(flow_at)  # for whole arrays


def ways_home(box: Box, points: np.ndarray) -> np.ndarray:
    """(points, 2): the image of each point that lies within the box."""
    ways, state = np.zeros(points.shape, np.int64), box.state(0)
    if box.height:
        ways[:, 1] = -np.floor((points[:, 1] - state.y_low) / box.height)
    if box.width:
        ways[:, 0] = -np.floor((points[:, 0] + ways[:, 1] * box.tilt - state.x_low) / box.width)
    return ways


def shifted(ensemble: Ensemble, box: Box, ways: np.ndarray) -> Ensemble:
    """A copy, with each polygon at one of its images."""
    copy = ensemble.take(slice(None))
    copy.polygons["image"] -= ways
    i, j = np.repeat(ways, copy.polygons["size"], axis=0).T
    shift = _shift_of(box, i, j)
    copy.vertices["position"] += np.column_stack(shift)
    copy.vertices["velocity"] += np.column_stack(_flow_at(box, *shift))
    return copy
