"""The lines of an OFF file: header, vertices and faces. Nothing here knows of ranks."""

import contextlib
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from polyhoop_mpi._case.numbers import comma_cause, shortened
from polyhoop_mpi._case.outlines import LARGEST_COORDINATE
from polyhoop_mpi._errors import InputError
from polyhoop_mpi._io.text import TextFile, decode

MOST_POLYGONS = 2**31 - 1

_COMMENT = re.compile(rb"#[^\n]*")
_KEYWORD = re.compile(rb"((?:ST|C|N)*)OFF", re.IGNORECASE)
_OTHER_DIALECT = re.compile(rb"(?:ST|C|N)*4N?OFF|.*OFF\s+BINARY", re.IGNORECASE)
_NUMBER = re.compile(rb"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][-+]?\d+)?|nan|inf|infinity)", re.I)
_LOOK_ALIKES = {"\ufeff": b"", "\u00a0": b" ", "\u202f": b" ", "\u2212": b"-"}
_COLOUR_COLUMNS = (0, 1, 3, 4)  # none, an index into a colour map, RGB, RGBA
_Z_TOLERANCE = 1e-6  # mesh editors leave rounding errors in z
_LARGEST_Z = 1e9


class Block:
    """The lines of one block of the file. Those that hold data are its rows."""

    def __init__(self, file: TextFile, number: int, first_line: int = 1) -> None:
        text = file.block(number)
        if b"#" in text:
            text = _COMMENT.sub(b"", text)
        if not text.isascii():
            for odd, plain in _LOOK_ALIKES.items():
                text = text.replace(odd.encode(), plain)
        self._path, self._first_line = file.path, first_line
        self._lines = list(map(bytes.strip, text.split(b"\n")))
        self.line_ends = len(self._lines) - 1
        self.rows = list(filter(None, self._lines))

    def line(self, row: int) -> int:
        numbers = itertools.compress(itertools.count(self._first_line), self._lines)
        return next(itertools.islice(numbers, row, None))

    def place(self, row: int) -> str:
        return f"{self._path}:{self.line(row)}"

    def error(self, row: int, cause: str) -> InputError:
        if row == len(self.rows) - 1 and self._lines[-1]:
            cause += " (the file ends in this line, and may be cut off)"
        return InputError(f"{self.place(row)}: {cause}")

    def number(self, row: int, word: bytes) -> float:
        if _NUMBER.fullmatch(word):
            return float(word.lower().replace(b"d", b"e"))  # Fortran writes 1.0D+00
        text = shortened(decode(word))
        if b"," in word and re.fullmatch(rb"[-+\d.,eE]+", word):
            raise self.error(row, f"{comma_cause(text)}, with spaces between the numbers")
        hint = "; put spaces between the numbers" if b";" in word else ""
        raise self.error(row, f"{text!r} is not a number{hint}")

    def whole_number(self, row: int, word: bytes, what: str) -> int:
        if word.isdigit() and len(word) < 19:
            return int(word)
        value = self.number(row, word)
        if not (value.is_integer() and 0 <= value < 2**53):
            fault = "too large" if value >= 2**53 else "not a whole number from 0 up"
            raise self.error(row, f"{what}, {shortened(decode(word))}, is {fault}")
        return int(value)


class Header(NamedTuple):
    vertices: int
    faces: int
    edges: int
    rows: int  # that the header itself takes
    line: int  # of the counts
    columns: int  # of the first vertex
    is_ragged: bool  # whether the keyword announces more columns, whose number may then vary


def read_header(file: TextFile) -> Header:
    rows = _rows(file)
    block, row = next(rows, (None, 0))
    if block is None:
        raise InputError(f"{file.path}:1: the file is empty, or holds only comments")
    text, taken = block.rows[row], 1
    if _OTHER_DIALECT.match(text):
        raise block.error(row, "binary and four-dimensional OFF are not read; save as text OFF")
    if keyword := _KEYWORD.match(text):
        text = text[keyword.end() :]
        if not text:
            at_keyword = block.error(row, "the file is cut off before the counts")
            block, row = next(rows, (None, 0))
            if block is None:
                raise at_keyword
            text, taken = block.rows[row], 2
    words = text.split()
    if len(words) not in (2, 3) or not (keyword or text[:1].isdigit()):
        wanted = "the counts of vertices, faces and edges" + ("" if keyword else ", or OFF")
        raise block.error(row, f"expected {wanted}, not {shortened(decode(text.strip()))!r}")
    names = ("vertices", "faces", "edges")
    vertices, faces, edges = (
        block.whole_number(row, word, f"the count of {name}")
        for word, name in zip([*words, b"0"], names, strict=False)
    )
    if 4 * vertices + 4 * faces > file.size:
        raise block.error(
            row,
            f"the header claims {vertices:,} vertices and {faces:,} faces, more than the file's "
            f"{file.size:,} bytes can hold: it is cut off, or the counts are wrong",
        )
    if not 0 < faces <= MOST_POLYGONS:
        raise block.error(row, f"the header gives {faces} faces; 1 to {MOST_POLYGONS:,} are needed")
    first, first_row = next(rows, (block, row))
    columns = len(first.rows[first_row].split())
    is_ragged = bool(keyword and keyword[1])
    return Header(vertices, faces, edges, taken, block.line(row), columns, is_ragged)


def _rows(file: TextFile) -> Iterator[tuple[Block, int]]:
    line = 1
    for number in range(file.block_count):
        block = Block(file, number, line)
        line += block.line_ends
        for row in range(len(block.rows)):
            yield block, row


def read_vertices(block: Block, rows: range, header: Header) -> tuple[np.ndarray, np.ndarray]:
    """x and y, and z as a whole number."""
    try:
        table = np.loadtxt(block.rows[rows.start : rows.stop], comments=None, ndmin=2)
        if table.shape != (len(rows), max(header.columns, 2)):
            raise ValueError
    except ValueError:
        table = np.array([_read_vertex(block, row, header) for row in rows])
    xy = table[:, :2]
    z = table[:, 2] if table.shape[1] > 2 else np.zeros(len(table))
    in_range = (np.abs(xy) <= LARGEST_COORDINATE).all(axis=1) & np.isfinite(z)
    whole = np.rint(np.clip(np.nan_to_num(z), -_LARGEST_Z, _LARGEST_Z))
    good = in_range & (np.abs(z - whole) <= _Z_TOLERANCE)
    if not good.all():
        i = int(good.argmin())
        if in_range[i]:
            cause = f"z = {z[i]:g}, as in a 3D mesh; z must be a whole number, odd for phase +1"
        elif np.isnan(table[i, :3]).any():
            cause = "a coordinate is NaN, not a number"
        else:
            cause = f"a coordinate is infinite, or beyond {LARGEST_COORDINATE:g}"
        raise block.error(rows[i], cause)
    return xy, whole


def _read_vertex(block: Block, row: int, header: Header) -> list[float]:
    numbers = [block.number(row, word) for word in block.rows[row].split()]
    if len(numbers) < 2 or len(numbers) == 2 < header.columns:
        raise block.error(row, f"a vertex needs x, y and z, but this line has only {len(numbers)}")
    if len(numbers) != header.columns and not header.is_ragged:
        raise block.error(
            row,
            f"this line has {len(numbers)} numbers, but the first vertex has {header.columns}; "
            f"by the count on line {header.line} it should be a vertex too",
        )
    return [*numbers, 0.0][:3]


def read_faces(block: Block, rows: range, header: Header) -> tuple[np.ndarray, np.ndarray]:
    """The size of each face, and all their vertex indices."""
    sizes = []
    indices: list[bytes] = []
    for row in rows:
        words = block.rows[row].split()
        size = block.whole_number(row, words[0], "the face's count of vertices")
        if size < 3:
            raise block.error(row, f"this face has {size} vertices; fewer than 3 make no polygon")
        if len(words) - 1 - size not in _COLOUR_COLUMNS:
            raise block.error(
                row, f"this face claims {size} vertices, but {len(words) - 1} numbers follow"
            )
        sizes.append(size)
        indices += words[1 : size + 1]
    if b"".join(indices).isdigit():
        with contextlib.suppress(OverflowError, ValueError):
            values = np.fromiter(map(int, indices), np.int64, len(indices))
            if values.max() < header.vertices:
                return np.array(sizes), values
    row_of = np.repeat(rows, sizes).tolist()
    checked = [_read_index(block, *item, header) for item in zip(row_of, indices, strict=True)]
    return np.array(sizes, np.int64), np.array(checked, np.int64)


def _read_index(block: Block, row: int, word: bytes, header: Header) -> int:
    value = block.number(row, word)
    if not (value.is_integer() and 0 <= value < header.vertices):
        fault = "out of range" if value.is_integer() else "not a whole number"
        raise block.error(
            row,
            f"the vertex index {shortened(decode(word))} is {fault}: the file has "
            f"{header.vertices} vertices, counted from 0",
        )
    return int(value)
