"""OFF files, read by all ranks together, and written for PolyHoop C++.

Blocks of the file are dealt to the ranks in turn. A rank keeps the vertices of its blocks, and
asks the others for those that its faces name. Blocks do not depend on the number of ranks, and the
earliest block's fault is the one reported, so neither does a message.
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from polyhoop_mpi._disk.text import TextFile
from polyhoop_mpi._errors import InputError
from polyhoop_mpi._io.off.syntax import Block, Header, read_faces, read_header, read_vertices
from polyhoop_mpi._parallel.communicator import Communicator
from polyhoop_mpi._parallel.memory import require_room_for
from polyhoop_mpi._state.ensemble import Outlines, offsets_of, parts, ranges
from polyhoop_mpi._state.tidying import tidy

BLOCK_BYTES = 1 << 18  # parsing one takes tens of times as much memory

_NO_FACE = -1
_REQUEST = np.dtype([("index", "i8"), ("face", "i4")], align=True)
_VERTEX = np.dtype([("xy", "f8", (2,)), ("z", "i4"), ("face", "i4")])  # the face that uses it


def write_off(
    path: Path, points: np.ndarray, sizes: np.ndarray, phase: np.ndarray, rigid: np.ndarray
) -> int:
    """Write polygons, the rigid ones first, to full precision. Returns how many are rigid."""
    order = np.argsort(np.asarray(rigid) == 0, kind="stable")
    starts, sizes = offsets_of(sizes)[order], np.asarray(sizes)[order]
    flags = (np.asarray(phase)[order] > 0).astype(int)
    with open(path, "w", encoding="ascii", newline="\n") as file:
        file.write(f"OFF\n{sizes.sum()} {len(sizes)} 0\n")
        for part in parts(sizes):
            x, y = points[ranges(starts[part], sizes[part])].T.tolist()
            z = np.repeat(flags[part], sizes[part]).tolist()
            file.writelines(map("{!r} {!r} {}\n".format, x, y, z))
        for first, size in zip(offsets_of(sizes).tolist(), sizes.tolist(), strict=False):
            file.write(f"{size} {' '.join(map(str, range(first, first + size)))}\n")
    return int(np.count_nonzero(rigid))


class _FirstFault:
    """Holds a rank's first refusal until all ranks can agree on the earliest block's."""

    def __init__(self) -> None:
        self.found: tuple[int, str] | None = None

    @contextlib.contextmanager
    def watching(self, block: int) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.found = self.found or (block, str(error))

    def raise_on_all(self, comm: Communicator) -> None:
        comm.rest()
        if found := [fault for fault in comm.allgather(self.found) if fault]:
            raise InputError(min(found)[1])


class OffReader:
    @classmethod
    def open(cls, path: Path, comm: Communicator, is_mesh: bool = False) -> "OffReader":
        """Collective. Read all but the faces. Those of a mesh may share vertices."""
        with comm.agreeing():
            file = TextFile(path, BLOCK_BYTES)
            header = read_header(file)
        require_room_for(header.vertices, comm, f"{path}:{header.line}")
        reader = cls(file, header, comm, is_mesh)
        reader.require_all_rows()
        reader.load_vertices()
        return reader

    def __init__(self, file: TextFile, header: Header, comm: Communicator, is_mesh: bool) -> None:
        self.is_mesh = is_mesh
        self.file, self.header, self.comm = file, header, comm
        self.fault = _FirstFault()
        self.own_blocks = range(comm.rank, file.block_count, comm.size)
        counts = np.zeros((2, file.block_count), np.int64)
        for number in self.own_blocks:
            with self.fault.watching(number):
                block = Block(file, number)
                counts[:, number] = block.line_count, block.row_count
        self.fault.raise_on_all(comm)
        lines, rows = comm.sum(counts)
        self.first_line = offsets_of(lines) + 1
        self.first_row = offsets_of(rows) - header.rows  # row 0 is the first vertex
        self.first_vertex = np.clip(self.first_row, 0, header.vertices)
        self.first_face = np.clip(self.first_row - header.vertices, 0, header.faces)
        is_own = np.arange(file.block_count) % comm.size == comm.rank
        self.first_slot = offsets_of(np.diff(self.first_vertex) * is_own)
        self.vertices = np.empty(0, _VERTEX)

    def block(self, number: int) -> Block:
        block = Block(self.file, number, int(self.first_line[number]))
        if block.row_count != self.first_row[number + 1] - self.first_row[number]:
            raise InputError(f"{self.file.path}: the file changed while it was being read")
        return block

    def locate(self, row: int) -> tuple[Block, int]:
        number = int(np.searchsorted(self.first_row, row, "right")) - 1
        return self.block(number), row - int(self.first_row[number])

    def line_of_face(self, face: int) -> int:
        block, row = self.locate(self.header.vertices + face)
        return block.line(row)

    def require_all_rows(self) -> None:
        header, found = self.header, int(self.first_row[-1])
        wanted = header.vertices + header.faces
        if found in (wanted, wanted + header.edges):  # a few writers do list the edges
            return
        with self.comm.agreeing():
            block, row = self.locate(min(found - 1, wanted))
            claim = f"{header.vertices} vertices and {header.faces} faces"
            if found > wanted:
                cause = f"the file goes on after the {claim} that line {header.line} announces"
            else:
                cause = (
                    f"the file ends after {found} lines of data, but line {header.line} announces "
                    f"{claim}, one a line: it is cut off, or the header's counts are wrong"
                )
            raise InputError(f"{block.place(row)}: {cause}")

    def load_vertices(self) -> None:
        self.vertices = np.empty(self.first_slot[-1], _VERTEX)
        self.vertices["face"] = _NO_FACE
        for number in self.own_blocks:
            slots = self.vertices[self.first_slot[number] : self.first_slot[number + 1]]
            if len(slots) and not self.fault.found:
                with self.fault.watching(number):
                    start = int(self.first_vertex[number] - self.first_row[number])
                    rows = range(start, start + len(slots))
                    slots["xy"], slots["z"] = read_vertices(self.block(number), rows, self.header)
        self.fault.raise_on_all(self.comm)

    def outlines(self) -> Iterator[Outlines]:
        """In rounds of one block a rank, so that faces claim their vertices in file order."""
        with_faces = np.flatnonzero(np.diff(self.first_face)).tolist()
        for turn in range(0, len(with_faces), self.comm.size):
            requests = np.empty(0, _REQUEST)
            for number in with_faces[turn : turn + self.comm.size][self.comm.rank :][:1]:
                with self.fault.watching(number):
                    ids = np.arange(self.first_face[number], self.first_face[number + 1])
                    start = int(ids[0] + self.header.vertices - self.first_row[number])
                    block, rows = self.block(number), range(start, start + len(ids))
                    sizes, indices = read_faces(block, rows, self.header)
                    requests = _requests(sizes, indices, ids)
            vertices = self.fetch(requests)
            if len(requests):
                with self.fault.watching(number):
                    yield from self.assemble(block, rows, ids, sizes, requests, vertices)
            self.fault.raise_on_all(self.comm)
        self.vertices = np.empty(0, _VERTEX)

    def fetch(self, requests: np.ndarray) -> np.ndarray:
        """The vertices asked for, each with the face that had claimed it before. Collective."""
        if self.comm.size == 1:
            return self.serve(requests)
        holders = self.block_of(requests["index"]) % self.comm.size
        order = np.argsort(holders, kind="stable")
        ranks, starts = np.unique(holders[order], return_index=True)
        asked = dict(zip(ranks.tolist(), np.split(order, starts[1:]), strict=False))
        incoming = self.comm.exchange({rank: requests[at] for rank, at in asked.items()}, _REQUEST)
        replies = {rank: self.serve(incoming[rank]) for rank in sorted(incoming)}
        vertices = np.empty(len(requests), _VERTEX)
        for rank, reply in self.comm.exchange(replies, _VERTEX).items():
            vertices[asked[rank]] = reply
        return vertices

    def block_of(self, indices: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.first_vertex, indices, "right") - 1

    def serve(self, requests: np.ndarray) -> np.ndarray:
        blocks = self.block_of(requests["index"])
        slots = requests["index"] - self.first_vertex[blocks] + self.first_slot[blocks]
        reply = self.vertices.take(slots)
        claims = np.flatnonzero(requests["face"] != _NO_FACE)
        claims = claims[np.argsort(slots[claims], kind="stable")]
        again = np.flatnonzero(np.diff(slots[claims]) == 0)
        reply["face"][claims[again + 1]] = requests["face"][claims[again]]
        self.vertices["face"][slots[claims]] = requests["face"][claims]
        return reply

    def assemble(
        self,
        block: Block,
        rows: range,
        ids: np.ndarray,
        sizes: np.ndarray,
        requests: np.ndarray,
        vertices: np.ndarray,
    ) -> Iterator[Outlines]:
        offsets = offsets_of(sizes)
        face_of = np.repeat(np.arange(len(sizes)), sizes)
        z = vertices["z"][offsets[:-1]]
        if (tilted := vertices["z"] != z[face_of]).any():
            face = face_of[at := tilted.argmax()]
            raise block.error(
                rows[face],
                f"polygon {ids[face]} has vertices at z = {z[face]} and z = {vertices['z'][at]}, "
                "as in a 3D mesh; z gives the phase, and must be the same all round a polygon",
            )
        taken = (vertices["face"] != _NO_FACE) & (requests["face"] != _NO_FACE)
        if (taken := taken & (not self.is_mesh or vertices["face"] == requests["face"])).any():
            face = face_of[at := taken.argmax()]
            other, index = int(vertices["face"][at]), requests["index"][at]
            if other == ids[face]:
                raise block.error(rows[face], f"polygon {other} visits vertex {index} twice")
            other_line = self.line_of_face(other)
            raise block.error(
                rows[face],
                f"polygon {ids[face]} shares vertex {index} with polygon {other} on line "
                f"{other_line}; each polygon needs vertices of its own. For a mesh, set "
                "separate = true",
            )
        phase = np.where(z % 2 == 1, 1, -1)
        for part in parts(sizes):
            points = vertices["xy"][offsets[part.start] : offsets[part.stop]]

            def where(row: int, lines: range = rows[part]) -> str:
                return block.place(lines[row])

            yield tidy(points, sizes[part], phase[part], ids[part], where)


def _requests(sizes: np.ndarray, indices: np.ndarray, ids: np.ndarray) -> np.ndarray:
    requests = np.empty(len(indices), _REQUEST)
    requests["index"], requests["face"] = indices, np.repeat(ids, sizes)
    # An index that repeats its predecessor, or closes the outline, claims nothing anew.
    offsets = offsets_of(sizes)
    repeats = np.append(False, indices[1:] == indices[:-1])
    repeats[offsets[:-1]] = False
    repeats[offsets[1:] - 1] |= indices[offsets[1:] - 1] == indices[offsets[:-1]]
    requests["face"][repeats] = _NO_FACE
    return requests
