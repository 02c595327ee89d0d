"""Frames as VTK's XML files: polygons for programs that do not read VTKHDF, and chemicals."""

import base64
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple
from xml.sax.saxutils import quoteattr

import numpy as np

from polyhoop_mpi._disk.files import replacing
from polyhoop_mpi._io.frames import layout, names
from polyhoop_mpi._io.frames.reading import FrameFile, noting_damage, open_frame, report_damage
from polyhoop_mpi._parallel.communicator import Communicator
from polyhoop_mpi._state.ensemble import offsets_of, parts

_OPENING = '<?xml version="1.0"?>\n<VTKFile type="{}" version="1.0" byte_order="LittleEndian"{}>'


class _Array(NamedTuple):
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    blocks: Iterable[np.ndarray]


def convert(source: Path, comm: Communicator, triangulate: bool = False) -> Path:
    """Collective. Write a VTP file beside each frame. Returns the .pvd, or a lone frame's VTP."""
    source = Path(source)
    frames = comm.on_first(lambda: names.find_frames(source))
    written: list[tuple[float, str]] = []
    grids: list[tuple[float, str]] = []
    damage: list[str] = []
    with comm.agreeing():
        for frame in frames[comm.rank :: comm.size]:
            target = _vtp_path(frame)
            with noting_damage(damage), open_frame(frame) as file:
                with replacing(target) as temporary, open(temporary, "wb") as stream:
                    _write_vtp(stream, file, triangulate)
                written.append((file.header().time, target.name))
                if file.names(layout.CHEMICALS):
                    target = target.with_suffix(".vti")
                    with replacing(target) as temporary, open(temporary, "wb") as stream:
                        _write_vti(stream, file)
                    grids.append((file.header().time, target.name))
    written = sorted(entry for share in comm.allgather(written) for entry in share)
    is_series = frames != [source]
    if is_series and written:
        comm.on_first(lambda: _write_collection(source / names.COLLECTION, written))
    grids = sorted(entry for share in comm.allgather(grids) for entry in share)
    if is_series and grids:
        comm.on_first(lambda: _write_collection(source / names.GRID_COLLECTION, grids))
    damage = [message for share in comm.allgather(damage) for message in share]
    report_damage(damage, "converted" if written else None)
    return source / names.COLLECTION if is_series else _vtp_path(source)


def _vtp_path(frame: Path) -> Path:
    return frame.with_name(frame.name.removesuffix(names.SUFFIX) + ".vtp")


def _write_collection(path: Path, entries: list[tuple[float, str]]) -> None:
    lines = [_OPENING.format("Collection", ""), "<Collection>"]
    lines += [f'<DataSet timestep="{time!r}" file={quoteattr(name)}/>' for time, name in entries]
    with replacing(path) as temporary:
        temporary.write_text("\n".join([*lines, "</Collection>", "</VTKFile>", ""]))


def _sections(file: FrameFile, triangulate: bool) -> dict[str, list[_Array]]:
    def copy(dataset: str, name: str) -> _Array:
        return _Array(
            name, file.shape(dataset), file.rows(dataset, 0, 0).dtype, file.stream(dataset)
        )

    point_data = [copy(f"{layout.POINT_DATA}/{key}", key) for key in file.names(layout.POINT_DATA)]
    cell_data = [copy(f"{layout.CELL_DATA}/{key}", key) for key in file.names(layout.CELL_DATA)]
    offsets = file.read(layout.OFFSETS)
    if triangulate:
        repeats = np.diff(offsets) - 2
        count = int(repeats.sum())
        cell_data = [
            _Array(name, (count, *shape[1:]), dtype, _repeated(blocks, repeats))
            for name, shape, dtype, blocks in cell_data
        ]
        corners = _Array("connectivity", (3 * count,), offsets.dtype, _triangles(file, offsets))
        ends = _Array("offsets", (count,), offsets.dtype, _triangle_ends(repeats))
    else:
        corners = copy(layout.CONNECTIVITY, "connectivity")
        ends = _Array("offsets", (len(offsets) - 1,), offsets.dtype, [offsets[1:]])
    return {
        "PointData": point_data,
        "CellData": cell_data,
        "Points": [copy(layout.POINTS, "Points")],
        "Polys": [corners, ends],
    }


def _repeated(blocks: Iterable[np.ndarray], repeats: np.ndarray) -> Iterator[np.ndarray]:
    start = 0
    for block in blocks:
        times = repeats[start : start + len(block)]
        for part in parts(times):
            yield np.repeat(block[part], times[part], axis=0)
        start += len(block)


def _triangles(file: FrameFile, offsets: np.ndarray) -> Iterator[np.ndarray]:
    from polyhoop_mpi._io.export.triangles import triangulate  # loads the compiler

    sizes = np.diff(offsets)
    for part in parts(sizes):
        points = file.rows(layout.POINTS, offsets[part.start], offsets[part.stop])
        yield triangulate(points, offsets_of(sizes[part])) + offsets[part.start]


def _triangle_ends(repeats: np.ndarray) -> Iterator[np.ndarray]:
    before = offsets_of(repeats)
    for part in parts(repeats):
        yield 3 * np.arange(before[part.start] + 1, before[part.stop] + 1)


def _write_vtp(stream: BinaryIO, file: FrameFile, triangulate: bool) -> None:
    header, sections = file.header(), _sections(file, triangulate)
    # VTK spells out the bytes of a string, so no name can be mistaken for markup.
    type_names = b"".join(name.encode(errors="replace") + b"\0" for name in header.type_names)
    lines = [
        _OPENING.format("PolyData", ' header_type="UInt64"'),
        "<PolyData>\n<FieldData>",
        '<DataArray type="Float64" Name="TimeValue" NumberOfTuples="1" format="ascii">'
        f"{header.time!r}</DataArray>",
        f'<Array type="String" Name="type_names" NumberOfTuples="{len(header.type_names)}" '
        f'format="ascii">{" ".join(map(str, np.frombuffer(type_names, np.int8)))}</Array>',
        "</FieldData>",
        f'<Piece NumberOfPoints="{header.vertex_count}" '
        f'NumberOfPolys="{sections["Polys"][1].shape[0]}">',
    ]
    _write_arrays(stream, "PolyData", lines, sections)


def _write_vti(stream: BinaryIO, file: FrameFile) -> None:
    header, chemicals = file.header(), file.names(layout.CHEMICALS)
    rows, columns = file.shape(f"{layout.CHEMICALS}/{chemicals[0]}")
    (x0, x1), (y0, y1) = (header.attributes["grid"][axis] for axis in "xy")
    extent = f"0 {columns} 0 {rows} 0 0"
    lines = [
        _OPENING.format("ImageData", ' header_type="UInt64"'),
        f'<ImageData WholeExtent="{extent}" Origin="{x0!r} {y0!r} 0" '
        f'Spacing="{(x1 - x0) / columns!r} {(y1 - y0) / rows!r} 1">',
        f'<Piece Extent="{extent}">',
    ]
    arrays = [
        _Array(name, (rows * columns,), np.dtype(float), file.stream(f"{layout.CHEMICALS}/{name}"))
        for name in chemicals
    ]
    _write_arrays(stream, "ImageData", lines, {"CellData": arrays})


def _write_arrays(
    stream: BinaryIO, kind: str, lines: list[str], sections: dict[str, list[_Array]]
) -> None:
    offset = 0
    for section, arrays in sections.items():
        lines.append(f"<{section}>")
        for array in arrays:
            word = {"f": "Float", "i": "Int", "u": "UInt"}[array.dtype.kind]
            lines.append(
                f'<DataArray type="{word}{8 * array.dtype.itemsize}" Name={quoteattr(array.name)} '
                f'NumberOfComponents="{math.prod(array.shape[1:])}" format="appended" '
                f'offset="{offset}"/>'
            )
            offset += (8 + _byte_count(array) + 2) // 3 * 4
        lines.append(f"</{section}>")
    # Base64 keeps the file well-formed XML, which raw bytes would not.
    lines.append(f'</Piece>\n</{kind}>\n<AppendedData encoding="base64">\n_')
    stream.write("\n".join(lines).encode())
    for arrays in sections.values():
        for array in arrays:
            _write_base64(stream, array)
    stream.write(b"\n</AppendedData>\n</VTKFile>\n")


def _byte_count(array: _Array) -> int:
    return math.prod(array.shape) * array.dtype.itemsize


def _write_base64(stream: BinaryIO, array: _Array) -> None:
    waiting = _byte_count(array).to_bytes(8, "little")
    for block in array.blocks:
        data = waiting + block.tobytes()
        whole = len(data) // 3 * 3
        stream.write(base64.b64encode(memoryview(data)[:whole]))
        waiting = data[whole:]
    stream.write(base64.b64encode(waiting))
