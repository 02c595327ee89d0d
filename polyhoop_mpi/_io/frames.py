"""Frames: one VTKHDF file that all ranks write together, and from which a run restarts exactly."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from polyhoop_mpi._ensemble import Ensemble, Snapshot, Source, parts
from polyhoop_mpi._errors import InputError, SimulationError
from polyhoop_mpi._fields import MATERIAL, POLYGON, POLYGON_FIELDS, VERTEX, VERTEX_FIELDS
from polyhoop_mpi._io import layout, skeleton
from polyhoop_mpi._io.files import discard, reporting, sync_folder, temporary_name
from polyhoop_mpi._io.frame_file import DamagedFrame, FrameFile, FrameHeader, open_frame
from polyhoop_mpi._io.layout import Piece, Shapes
from polyhoop_mpi._parallel.communicator import Communicator

if TYPE_CHECKING:
    from polyhoop_mpi._case.case import Case

_VERTEX_DATASETS = {layout.vertex_dataset(field) for field in VERTEX_FIELDS}


def write_frame(
    path: Path,
    snapshot: Snapshot,
    case: "Case",
    comm: Communicator,
    number: int,
    before_rename: Callable[[], None] = lambda: None,
) -> None:
    """Collective. `path` appears whole or not at all; `before_rename` can still stop it."""
    rows = layout.rows_of(snapshot)
    shares = comm.allgather((rows, snapshot.events["kind"].astype(np.int8)))
    first, total = layout.place_rows([share[0] for share in shares], comm.rank)
    counts = layout.count_events(np.concatenate([share[1] for share in shares]))

    type_names = [kind.name for kind in case.types]
    leading = layout.leading_values(snapshot.time, total, case.to_json(), type_names)
    shapes: Shapes = {name: (values.shape, values.dtype) for name, values in leading.items()}
    shapes |= layout.shared_shapes(snapshot, total)
    temporary, starts = temporary_name(path), {}
    try:
        with comm.agreeing(), reporting(path):
            if comm.rank == 0:
                table: Shapes = {layout.CHECKSUMS: ((len(shapes) + 1,), layout.CHECKSUM)}
                attributes = _attributes(snapshot, number, counts)
                starts = skeleton.create_skeleton(temporary, table | shapes, attributes)
        temporary, starts = comm.broadcast((temporary, starts))

        sums: Counter[str] = Counter()
        uses_mpio = comm.mpi is not None and skeleton.has_mpio()
        with comm.agreeing(), reporting(path):
            pieces = _finite(layout.shared_pieces(snapshot, first), path)
            if uses_mpio:
                with skeleton.mpio_writer(temporary, comm.mpi) as write:
                    _write_pieces(write, pieces, shapes, sums)
            elif any(rows):
                # A lone rank waits for the disk only once, below.
                with skeleton.offset_writer(temporary, starts, sync=comm.size > 1) as write:
                    _write_pieces(write, pieces, shapes, sums)
        all_sums = comm.gather(sums)

        with comm.agreeing(), reporting(path):
            if all_sums is not None:
                sums = sum(all_sums, Counter())
                with skeleton.offset_writer(temporary, starts) as write:
                    pieces = (Piece(name, 0, values) for name, values in leading.items())
                    _write_pieces(write, pieces, shapes, sums)
                    write(Piece(layout.CHECKSUMS, 0, _checksum_table(shapes, sums)))
        if uses_mpio:
            _read_back(temporary, path, comm)

        with comm.agreeing(), reporting(path):
            if comm.rank == 0:
                before_rename()
                os.replace(temporary, path)
                sync_folder(path.parent)
    except BaseException:
        discard(temporary)
        raise


def _read_back(temporary: Path, path: Path, comm: Communicator) -> None:
    """MPI-IO does not report every write that falls short."""
    try:
        verify_frame(temporary, comm)
    except InputError as error:
        raise SimulationError(
            f"{path}: cannot be written: part of it never reached the disk, which may be full"
        ) from error


def _attributes(
    snapshot: Snapshot, number: int, counts: dict[str, int]
) -> dict[str, dict[str, object]]:
    return {
        layout.VTK: {"Version": np.array([2, 0]), "Type": np.bytes_("PolyData")},
        layout.OURS: {
            "version": layout.FORMAT_VERSION,
            "number": number,
            "step": snapshot.step,
            "time": float(snapshot.time),
        },
        layout.ENERGY: dict(snapshot.energy),
        layout.COUNTS: dict(counts),
    }


def _finite(pieces: Iterable[Piece], path: Path) -> Iterator[Piece]:
    """The engine stops a blow-up first; this keeps a slip there from becoming a restart point."""
    for piece in pieces:
        if piece.dataset in _VERTEX_DATASETS and not np.isfinite(piece.values).all():
            raise SimulationError(f"{path}: not written, since /{piece.dataset} is not finite")
        yield piece


def _write_pieces(
    write: skeleton.Writer, pieces: Iterable[Piece], shapes: Shapes, sums: Counter[str]
) -> None:
    for dataset, start, rows in pieces:
        if len(rows):
            values = np.ascontiguousarray(rows, shapes[dataset][1])
            sums[dataset] += layout.checksum(values)
            write(Piece(dataset, start, values))


def _checksum_table(shapes: Shapes, sums: Counter[str]) -> np.ndarray:
    """One row a dataset; the last row guards the rows before it."""
    rows = [(name, sums[name] % 2**64) for name in shapes]
    own_sum = layout.checksum(np.array(rows, layout.CHECKSUM))
    return np.array([*rows, (layout.CHECKSUMS, own_sum)], layout.CHECKSUM)


def read_header(path: Path) -> FrameHeader:
    with open_frame(path) as file:
        return file.header()


def read_events(path: Path) -> np.ndarray:
    """The events since the frame before, in an order that does not depend on ranks."""
    with open_frame(path) as file:
        return layout.in_order(file.read(layout.EVENTS))


def verify_frame(path: Path, comm: Communicator) -> FrameHeader:
    """Collective. Check every dataset, each rank reading its share. Raises DamagedFrame."""
    sums, damage = {}, None
    with comm.agreeing():
        try:
            with open_frame(path) as file:
                header = file.header()
                for dataset in file.checksums:
                    blocks = file.blocks(dataset, comm.rank, comm.size)
                    sums[dataset] = sum(map(layout.checksum, blocks))
        except DamagedFrame as error:
            damage = str(error)
    for message in comm.allgather(damage):
        if message:
            raise DamagedFrame(message)
    shares = comm.allgather(sums)
    for dataset in sums:
        file.check(dataset, sum(share[dataset] for share in shares))
    return header


def frame_source(path: Path, comm: Communicator) -> Source:
    """Collective. Check the frame, and give this rank an equal share of its polygons."""
    header = verify_frame(path, comm)
    start, stop = (header.polygon_count * rank // comm.size for rank in (comm.rank, comm.rank + 1))

    def source() -> Iterator[Ensemble]:
        with open_frame(path) as file:
            offsets = file.rows(layout.OFFSETS, start, stop + 1)
            for part in parts(np.diff(offsets)):
                yield Ensemble(
                    _read_polygons(file, header, start + part.start, start + part.stop),
                    _read_vertices(file, int(offsets[part.start]), int(offsets[part.stop])),
                )

    return source


def _read_polygons(file: FrameFile, header: FrameHeader, start: int, stop: int) -> np.ndarray:
    """A field that is newer than the frame takes its parameter's value, or else 0."""
    polygons = np.zeros(stop - start, POLYGON)
    for field in POLYGON_FIELDS:
        dataset = f"{layout.CELL_DATA}/{field.name}"
        if dataset in file.checksums:
            polygons[field.name] = file.rows(dataset, start, stop)
        elif field.name in MATERIAL:
            polygons[field.name] = getattr(header.case, field.name)
    return polygons


def _read_vertices(file: FrameFile, start: int, stop: int) -> np.ndarray:
    vertices = np.zeros(stop - start, VERTEX)
    for field in VERTEX_FIELDS:
        dataset = layout.vertex_dataset(field)
        if dataset in file.checksums:
            values = file.rows(dataset, start, stop)
            vertices[field.name] = values[:, :2] if field.shape == (2,) else values
    return vertices
