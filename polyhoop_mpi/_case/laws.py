"""The laws from which each polygon draws its own growth rate and division area."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

if TYPE_CHECKING:
    from polyhoop_mpi._state.randomness import Purpose, Steps

_ATTEMPTS = 64


@dataclass(frozen=True)
class _RandomLaw:
    def draw(
        self,
        seed: int,
        ids: np.ndarray,
        step: "Steps",
        purpose: "Purpose",
        above: float = -math.inf,
    ) -> np.ndarray:
        """One value for each id. A draw that does not exceed `above` is made again."""
        ids, steps = np.asarray(ids), np.broadcast_to(step, len(ids))
        values = np.full(len(ids), self.mean)  # type: ignore[attr-defined]
        pending = np.arange(len(ids))
        for attempt in range(_ATTEMPTS):
            if not len(pending):
                break
            drawn = self._sample(seed, ids[pending], steps[pending], purpose, attempt)
            good = drawn > above
            values[pending[good]] = drawn[good]
            pending = pending[~good]
        return values

    def _sample(
        self, seed: int, ids: np.ndarray, step: "Steps", purpose: "Purpose", index: int
    ) -> np.ndarray:
        """Subclasses import the generator here, as reading a case should not load Numba."""
        raise NotImplementedError


@dataclass(frozen=True)
class Constant:
    mean: float

    def draw(
        self,
        seed: int,
        ids: np.ndarray,
        step: "Steps",
        purpose: "Purpose",
        above: float = -math.inf,
    ) -> np.ndarray:
        return np.full(len(ids), self.mean)


@dataclass(frozen=True)
class Normal(_RandomLaw):
    name: ClassVar[str] = "normal"
    mean: float
    std: float

    def _sample(
        self, seed: int, ids: np.ndarray, step: "Steps", purpose: "Purpose", index: int
    ) -> np.ndarray:
        from polyhoop_mpi._state.randomness import normals

        return self.mean + self.std * normals(seed, ids, step, purpose, index)


@dataclass(frozen=True)
class Lognormal(_RandomLaw):
    name: ClassVar[str] = "lognormal"
    mean: float
    cv: float

    def _sample(
        self, seed: int, ids: np.ndarray, step: "Steps", purpose: "Purpose", index: int
    ) -> np.ndarray:
        from polyhoop_mpi._state.randomness import normals

        variance = math.log1p(self.cv * self.cv)
        logs = math.sqrt(variance) * normals(seed, ids, step, purpose, index) - variance / 2
        # NumPy's exp picks a vector routine by CPU, and those round differently.
        return self.mean * np.fromiter(map(math.exp, logs.tolist()), float, len(logs))


@dataclass(frozen=True)
class Uniform(_RandomLaw):
    name: ClassVar[str] = "uniform"
    low: float
    high: float

    @property
    def mean(self) -> float:
        return (self.low + self.high) / 2

    def _sample(
        self, seed: int, ids: np.ndarray, step: "Steps", purpose: "Purpose", index: int
    ) -> np.ndarray:
        from polyhoop_mpi._state.randomness import uniforms

        return self.low + (self.high - self.low) * uniforms(seed, ids, step, purpose, index)


Law = Constant | Normal | Lognormal | Uniform
RANDOM_LAWS: dict[str, type[Normal | Lognormal | Uniform]] = {
    "normal": Normal,
    "lognormal": Lognormal,
    "uniform": Uniform,
}
