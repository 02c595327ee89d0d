"""The frames in a run's folder."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, overload

import numpy as np

from polyhoop_mpi._analysis.exchanges import find_exchanges
from polyhoop_mpi._analysis.frame import Frame
from polyhoop_mpi._analysis.lineage import trace_lineage
from polyhoop_mpi._disk.files import refresh
from polyhoop_mpi._io.frames import names
from polyhoop_mpi._io.frames.log_file import read_log
from polyhoop_mpi._io.frames.reading import DamagedFrame


class Run:
    """The frames that are in a folder now, in order. Each is opened when it is asked for."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._folder = Path(folder)
        self._paths = [path.absolute() for path in names.find_frames(self._folder)]

    def __len__(self) -> int:
        return len(self._paths)

    @overload
    def __getitem__(self, index: int) -> Frame: ...

    @overload
    def __getitem__(self, index: slice) -> "Run": ...

    def __getitem__(self, index: int | slice) -> "Frame | Run":
        if isinstance(index, slice):
            part = Run.__new__(Run)
            part._folder, part._paths = self._folder, self._paths[index]
            return part
        if not -len(self) <= index < len(self):
            raise IndexError(f"{self._folder} has {len(self)} frames, so no index {index}")
        return Frame(self._paths[index])

    def _up_to(self, last: Path | None) -> "Run":
        names = [path.name for path in self._paths]
        return self[: names.index(last.name) + 1] if last and last.name in names else self

    def __iter__(self) -> Iterator[Frame]:
        return map(Frame, self._paths)

    @property
    def parameters(self) -> dict[str, Any]:
        """The keys of the case, as in the last frame."""
        return self[-1].parameters

    def table(self) -> dict[str, np.ndarray]:
        """A row for each polygon in each frame, as `pandas.DataFrame` takes it."""
        tables = [frame.table() for frame in self]
        columns = dict.fromkeys(name for table in tables for name in table)
        return {
            name: np.concatenate([t.get(name, np.full(len(t["id"]), np.nan)) for t in tables])
            for name in columns
        }

    def log(self) -> dict[str, np.ndarray]:
        """The columns of log.csv, which a run with `log_every` writes."""
        return read_log(self._paths[0].with_name(names.LOG) if self else self._folder / names.LOG)

    def neighbor_exchanges(self) -> dict[str, np.ndarray]:
        """Columns of frame, time, and the ids lost_a, lost_b, gained_a and gained_b."""
        return find_exchanges(self)

    def lineage(self) -> np.ndarray:
        """One record for each polygon that ever existed, even if no frame shows it.

        The fields are id, mother, birth_time, end_time (NaN while it lives), fate ("alive",
        "divided", "removed" or "merged") and merged_into. A missing id is -1.
        """
        states = list(self._paths)
        if states:
            refresh(states[-1])
        if states and (checkpoint := states[-1].with_name(names.CHECKPOINT)).exists():
            # One that a later frame has overtaken holds nothing that the frame lacks.
            with suppress(DamagedFrame):
                last, saved = self[-1], Frame(checkpoint)
                if saved.number == last.number and saved.step > last.step:
                    states.append(checkpoint)
        return trace_lineage(states)

    def __repr__(self) -> str:
        return f"<Run {self._folder}: {len(self)} frames>"
