"""What every generator takes and gives."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from polyhoop_mpi._start.generators.options import Option
from polyhoop_mpi._state.ensemble import parts
from polyhoop_mpi._state.randomness import Purpose, uniforms


@dataclass
class Shapes:
    """Counter-clockwise outlines whose vertices are worked out only when asked for."""

    sizes: np.ndarray
    points: Callable[[slice], np.ndarray]  # the vertices of the outlines in a slice
    lumen: np.ndarray | None = None  # which outlines take `lumen_type` in place of `type`

    @classmethod
    def of(cls, outlines: Sequence[np.ndarray], lumen: np.ndarray | None = None) -> "Shapes":
        sizes = np.array([len(outline) for outline in outlines])
        return cls(sizes, lambda chosen: np.concatenate(outlines[chosen]), lumen)

    def in_parts(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Points and sizes, a part at a time."""
        for chosen in parts(self.sizes):
            yield self.points(chosen), self.sizes[chosen]


class Table(NamedTuple):
    """One [[generate]] table, checked and ready to yield its outlines."""

    options: SimpleNamespace
    shapes: Shapes


@dataclass
class Setting:
    """What a generator knows besides its own options."""

    seed: int
    earlier: Sequence[Table]
    # Refuses if memory cannot hold this many vertices beside those of the earlier tables.
    reserve: Callable[[float], None]

    def uniforms(self, keys: np.ndarray, draw: int) -> np.ndarray:
        """One number in (0, 1) for each key. Each table has its own stream."""
        return uniforms(self.seed, keys, len(self.earlier), Purpose.GENERATOR, draw)


class Generator(NamedTuple):
    make: Callable[[SimpleNamespace, Setting], Shapes]
    options: tuple[Option, ...]
    is_wall: bool = False  # rigid unless the table says otherwise
