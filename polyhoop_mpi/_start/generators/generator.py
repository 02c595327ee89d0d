"""What every generator takes and gives."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from polyhoop_mpi._case.periodic import Periodic
from polyhoop_mpi._parallel.communicator import Communicator
from polyhoop_mpi._start.generators.options import Option
from polyhoop_mpi._state.ensemble import PART_VERTICES, parts
from polyhoop_mpi._state.randomness import Purpose, uniforms


@dataclass
class Shapes:
    """Counter-clockwise outlines whose vertices are worked out only when asked for."""

    starts: np.ndarray  # the first outline of each part, and the number of all
    vertices: float
    part: Callable[[int], tuple[np.ndarray, np.ndarray]]  # its points and sizes
    lumen: np.ndarray | None = None  # which outlines take `lumen_type` in place of `type`

    @classmethod
    def sized(cls, sizes: np.ndarray, points: Callable[[slice], np.ndarray]) -> "Shapes":
        """`points` gives the vertices of the outlines in a slice."""
        cuts = list(parts(sizes))
        starts = np.array([0, *(cut.stop for cut in cuts)])
        return cls(starts, int(sizes.sum()), lambda k: (points(cuts[k]), sizes[cuts[k]].copy()))

    @classmethod
    def alike(cls, count: int, size: int, points: Callable[[slice], np.ndarray]) -> "Shapes":
        """Of one size, so that no rank needs an array of them all."""
        starts = np.append(np.arange(0, count, -(-PART_VERTICES // size)), count)

        def part(k: int) -> tuple[np.ndarray, np.ndarray]:
            return points(slice(*starts[k : k + 2])), np.full(starts[k + 1] - starts[k], size)

        return cls(starts, count * size, part)

    @classmethod
    def of(cls, outlines: Sequence[np.ndarray], lumen: np.ndarray | None = None) -> "Shapes":
        sizes = np.array([len(outline) for outline in outlines])
        return replace(cls.sized(sizes, lambda some: np.concatenate(outlines[some])), lumen=lumen)

    def in_parts(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return map(self.part, range(len(self.starts) - 1))

    def first(self) -> np.ndarray:
        points, sizes = self.part(0)
        return points[: sizes[0]]


def share_of(count: int, comm: Communicator) -> range:
    return range(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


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
    periodic: Periodic | None
    comm: Communicator

    def uniforms(self, keys: np.ndarray, draw: int) -> np.ndarray:
        """One number in (0, 1) for each key. Each table has its own stream."""
        return uniforms(self.seed, keys, len(self.earlier), Purpose.GENERATOR, draw)


class Generator(NamedTuple):
    make: Callable[[SimpleNamespace, Setting], Shapes]
    options: tuple[Option, ...]
    is_wall: bool = False  # rigid unless the table says otherwise
