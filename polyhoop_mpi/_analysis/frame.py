"""One state of a run, as users get it: arrays that can draw themselves."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from polyhoop_mpi._analysis.arrays import FrameArrays
from polyhoop_mpi._analysis.stills import notebook_picture, save_picture
from polyhoop_mpi._io.frames import layout
from polyhoop_mpi._io.frames.reading import FrameHeader
from polyhoop_mpi._parallel.communicator import Communicator
from polyhoop_mpi._state.ensemble import Snapshot

if TYPE_CHECKING:
    from polyhoop_mpi._case.case import Case


class Frame(FrameArrays):
    """The polygons at one step. `Frame(path)` opens a file; `frame["area"]` is an array."""

    def render(self, path: str | os.PathLike[str], color: str | None = None) -> None:
        """Save a PNG picture, coloured by the named per-polygon array."""
        save_picture(self, Path(path), color)

    def _repr_png_(self) -> bytes | None:
        return notebook_picture(self)


def gather_frame(snapshot: Snapshot, case: "Case", comm: Communicator, number: int = 0) -> Frame:
    """Collective. A copy of the whole ensemble on every rank."""
    first, total = layout.place_rows(comm.allgather(layout.rows_of(snapshot)), comm.rank)
    shapes = layout.shared_shapes(snapshot, total)
    datasets = {name: np.zeros(shape, dtype) for name, (shape, dtype) in shapes.items()}
    shares = list(layout.shares(snapshot, first))
    spans = np.array(comm.allgather([(share.start, share.length) for share in shares]))
    for k, share in enumerate(shares):
        for start, values in share.pieces():
            datasets[share.dataset][start : start + len(values)] = values
        comm.complete(datasets[share.dataset][spans[0, k, 0] :], spans[:, k, 1])
    header = FrameHeader(
        version=layout.FORMAT_VERSION,
        number=number,
        step=snapshot.step,
        time=snapshot.time,
        polygon_count=total.polygons,
        vertex_count=total.vertices,
        type_names=tuple(kind.name for kind in case.types),
        energy=dict(sorted(snapshot.energy.items())),
        counts=layout.count_events(datasets[layout.EVENTS]),
        case_json=case.to_json(),
    )
    frame = Frame.__new__(Frame)
    frame.path = None
    frame._attach(header, list(layout.polygon_columns(snapshot)), datasets.__getitem__)
    return frame
