"""A case's laws of growth, in the form that kernels draw from."""

import math

import numpy as np

from polyhoop_mpi._case.case import Case
from polyhoop_mpi._case.laws import Law, Lognormal, Normal, Uniform
from polyhoop_mpi._state import growth_laws


def _row(law: Law) -> tuple[int, float, float, float]:
    if isinstance(law, Normal):
        return growth_laws.NORMAL, law.mean, law.std, 0.0
    if isinstance(law, Lognormal):
        return growth_laws.LOGNORMAL, law.mean, math.log1p(law.cv * law.cv), 0.0
    if isinstance(law, Uniform):
        return growth_laws.UNIFORM, law.mean, law.high - law.low, law.low
    return growth_laws.CONSTANT, law.mean, 0.0, 0.0


def growth_table(case: Case) -> np.ndarray:
    """A GROWTH record for each type."""
    laws = (map(_row, case.by_type(name)) for name in ("alpha", "A_max"))
    return np.array(list(zip(*laws, case.by_type("A_min"), strict=True)), growth_laws.GROWTH)


def draw_growth(polygons: np.ndarray, case: Case, step: int | np.ndarray) -> None:
    """Give each polygon a new `alpha` and `A_max` from its type's laws, in place."""
    steps = np.full(len(polygons), step, np.int64)
    growth_laws.draw_all(polygons, growth_table(case), case.seed, steps)
