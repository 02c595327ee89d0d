"""Drawing a polygon's own growth rate and division area."""

import math

import numpy as np

from polyhoop_mpi._compile.jit import inline, kernel, routine
from polyhoop_mpi._state.randomness import Purpose, normal_pair, stream, uniform
from polyhoop_mpi._state.world import Record, record

CONSTANT, NORMAL, LOGNORMAL, UNIFORM = range(4)
# `spread` is a normal law's standard deviation, that of a lognormal law's logarithm squared, or the
# width of a uniform law above `low`.
LAW = record(i8="kind", f8="mean spread low")
GROWTH = record(("alpha", LAW), ("A_max", LAW), ("A_min", "f8"))  # of a type
_ATTEMPTS = 64


@routine
def _draw(law: Record, key: np.uint64, above: float) -> float:
    """A draw that does not exceed `above` is made again."""
    for attempt in range(_ATTEMPTS * (law.kind != CONSTANT)):
        if law.kind == UNIFORM:
            value = law.low + law.spread * uniform(key, attempt)
        elif law.kind == NORMAL:
            value = law.mean + law.spread * normal_pair(key, attempt)[0]
        else:
            deviation = math.sqrt(law.spread) * normal_pair(key, attempt)[0]
            value = law.mean * math.exp(deviation - law.spread / 2)
        if value > above:
            return value
    return law.mean


@inline
def draw_growth(polygon: Record, laws: Record, seed: int, step: int) -> None:
    key = stream(seed, polygon.id, step, Purpose.ALPHA.value)
    polygon.alpha = _draw(laws.alpha, key, -math.inf)
    key = stream(seed, polygon.id, step, Purpose.A_MAX.value)
    polygon.A_max = _draw(laws.A_max, key, laws.A_min)


@kernel
def draw_all(polygons: np.ndarray, by_type: np.ndarray, seed: int, steps: np.ndarray) -> None:
    for k in range(len(polygons)):
        draw_growth(polygons[k], by_type[polygons[k].type], seed, steps[k])
