"""Compile the kernels of fusion ahead of their first use."""

import numpy as np

from polyhoop_mpi._kernels.topology.fusion import FusionRules, fuse
from polyhoop_mpi._state.ensemble import Ensemble
from polyhoop_mpi._state.fields import POLYGON, VERTEX


def load_topology_kernels() -> None:
    """Split a throwaway polygon, which calls every kernel."""
    angles = np.linspace(0.0, 2.0 * np.pi, 16, endpoint=False)
    hoop = Ensemble(np.zeros(1, POLYGON), np.zeros(len(angles), VERTEX))
    hoop.polygons["size"] = len(angles)
    hoop.vertices["position"] = np.column_stack([np.cos(angles), np.sin(angles)])
    fuse(hoop, np.array([[0, 0, 8]]), FusionRules(0.01, 0.5), seed=0, step=0, time=0.0, round=0)
