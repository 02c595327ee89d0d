"""Finite volumes for ∂c/∂t = ∇·(D ∇c) − decay · c + secretion.

All arrays have a rim of one cell. Both cells at a face compute its flux alike, so it conserves.
"""

import numpy as np

from polyhoop_mpi._compile.jit import inline, kernel

_NOTHING = 1e-200  # the far tail of a front would be slow to compute with


@inline
def _in_series(a: float, b: float) -> float:
    """The harmonic mean, which keeps the flux continuous across a jump in D."""
    return a if a == b else 2.0 * (a * b) / (a + b)


@kernel
def conductances(D: np.ndarray, dx: float, dy: float, east: np.ndarray, north: np.ndarray) -> None:
    for j in range(D.shape[0] - 1):
        for i in range(D.shape[1] - 1):
            east[j, i] = _in_series(D[j, i], D[j, i + 1]) / (dx * dx)
            north[j, i] = _in_series(D[j, i], D[j + 1, i]) / (dy * dy)


@kernel
def fastest_rate(east: np.ndarray, north: np.ndarray, decay: np.ndarray) -> float:
    """At which a cell can lose its content."""
    rate = 0.0
    for j in range(1, east.shape[0] - 1):
        for i in range(1, east.shape[1] - 1):
            faces = east[j, i] + east[j, i - 1] + north[j, i] + north[j - 1, i]
            rate = max(rate, faces + decay[j, i])
    return rate


@kernel
def stage(
    c: np.ndarray,
    earlier: np.ndarray,
    coefficients: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    memory: float,
    step: float,
) -> None:
    """Overwrite `earlier` with c + memory · (c − earlier) + step · ∂c/∂t."""
    east, north, decay, secretion = coefficients
    for j in range(1, c.shape[0] - 1):
        for i in range(1, c.shape[1] - 1):
            here = c[j, i]
            along_x = east[j, i] * (c[j, i + 1] - here) - east[j, i - 1] * (here - c[j, i - 1])
            along_y = north[j, i] * (c[j + 1, i] - here) - north[j - 1, i] * (here - c[j - 1, i])
            rate = along_x + along_y - decay[j, i] * here + secretion[j, i]
            new = here + memory * (here - earlier[j, i]) + step * rate
            earlier[j, i] = 0.0 if abs(new) < _NOTHING else new
