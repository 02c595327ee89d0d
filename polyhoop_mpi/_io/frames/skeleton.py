"""The structure of an HDF5 file, with room for its datasets; and parallel HDF5 to fill them in."""

import io
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from polyhoop_mpi._io.frames.layout import Shapes

Writer = Callable[[str, int, np.ndarray], None]  # a dataset, a first row, and values

# From format 1.8 on, HDF5 guards its own structures and attributes with checksums.
_LIBVER = ("v108", "v108")
_METADATA_BYTES = 1 << 15  # room to keep them together at the front


class _Recorder(io.RawIOBase):
    """A file that only remembers what was written where.

    HDF5 cannot close a file on a full disk, and may crash later. So it never sees the disk.
    """

    def __init__(self) -> None:
        self.writes: list[tuple[int, bytearray]] = []
        self.size = 0
        self._position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def write(self, data: Any) -> int:
        self.writes.append((self._position, bytearray(data)))
        self._position += len(data)
        self.size = max(self.size, self._position)
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size


class Skeleton(NamedTuple):
    size: int  # of the whole file
    starts: dict[str, int]  # the byte at which each dataset starts
    structure: list[tuple[int, bytearray]]  # all other bytes, by their offsets


def create_skeleton(shapes: Shapes, attributes: Mapping[str, Mapping[str, object]]) -> Skeleton:
    recorder, starts = _Recorder(), {}
    # h5py's low level, with shared types and shapes, since this is most of a small frame's time.
    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    layout.set_obj_track_times(False)
    untimed = h5py.h5p.create(h5py.h5p.GROUP_CREATE)
    untimed.set_obj_track_times(False)
    kind, space = cache(h5py.h5t.py_create), cache(h5py.h5s.create_simple)
    with h5py.File(recorder, "w", libver=_LIBVER, meta_block_size=_METADATA_BYTES) as file:
        root = file.id
        for name in sorted({*attributes, *(name.rpartition("/")[0] for name in shapes)}):
            group = h5py.h5g.create(root, name.encode(), gcpl=untimed)
            for key, value in attributes.get(name, {}).items():
                array = np.asarray(value)
                h5py.h5a.create(group, key.encode(), kind(array.dtype), space(array.shape)).write(
                    array
                )
        for name, (shape, dtype) in shapes.items():
            dataset = h5py.h5d.create(root, name.encode(), kind(dtype), space(shape), dcpl=layout)
            starts[name] = dataset.get_offset() or 0
    return Skeleton(recorder.size, starts, recorder.writes)


def has_mpio() -> bool:
    return bool(h5py.get_config().mpi)


@contextmanager
def mpio_writer(path: Path, mpi: object) -> Iterator[Writer]:
    """Write rows through parallel HDF5. All ranks must enter and leave.

    The writes are independent: each rank has its own number of parts, or none.
    """
    try:
        with h5py.File(path, "r+", driver="mpio", comm=mpi, libver=_LIBVER) as file:

            def write(dataset: str, start: int, values: np.ndarray) -> None:
                file[dataset][start : start + len(values)] = values

            try:
                yield write
            finally:
                file.flush()
    except RuntimeError as error:
        if type(error) is not RuntimeError:
            raise
        raise OSError(str(error)) from error  # how h5py reports a failed flush or close
