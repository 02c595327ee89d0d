"""The laws from which each polygon draws its own growth rate and division area."""

from dataclasses import dataclass
from typing import ClassVar


@dataclass(frozen=True)
class Constant:
    mean: float


@dataclass(frozen=True)
class Normal:
    name: ClassVar[str] = "normal"
    mean: float
    std: float


@dataclass(frozen=True)
class Lognormal:
    name: ClassVar[str] = "lognormal"
    mean: float
    cv: float


@dataclass(frozen=True)
class Uniform:
    name: ClassVar[str] = "uniform"
    low: float
    high: float

    @property
    def mean(self) -> float:
        return (self.low + self.high) / 2


Law = Constant | Normal | Lognormal | Uniform
RANDOM_LAWS: dict[str, type[Normal | Lognormal | Uniform]] = {
    "normal": Normal,
    "lognormal": Lognormal,
    "uniform": Uniform,
}
