"""The lines of an OFF file: header, vertices and faces. Nothing here knows of ranks."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from polyhoop_mpi._case.numbers import comma_cause, shortened
from polyhoop_mpi._disk.text import TextFile, decode
from polyhoop_mpi._errors import InputError
from polyhoop_mpi._io.off.decimals import parse_decimals
from polyhoop_mpi._state.ensemble import offsets_of, ranges
from polyhoop_mpi._state.tidying import LARGEST_COORDINATE

MOST_POLYGONS = 2**31 - 1

_COMMENT = re.compile(rb"#[^\n]*")
_WORD = re.compile(rb"\S+")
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
        self._text = b" " + text + b"\n"  # so that white space surrounds every word
        self._bytes = np.frombuffer(self._text, np.uint8)
        is_space = (self._bytes == ord(" ")) | (self._bytes - np.uint8(ord("\t")) <= 4)
        self._word_starts = np.flatnonzero(is_space[:-1] > is_space[1:]) + 1
        self._line_ends = np.flatnonzero(self._bytes == ord("\n"))
        words = np.diff(np.searchsorted(self._word_starts, self._line_ends), prepend=0)
        self._line_of_row = np.flatnonzero(words)
        self._first_word = offsets_of(words[self._line_of_row])
        self.line_count = len(self._line_ends) - 1  # of those that end in a line feed
        self.row_count = len(self._line_of_row)

    def text(self, row: int) -> bytes:
        start = self._word_starts[self._first_word[row]]
        return self._text[start : self._line_ends[self._line_of_row[row]]].rstrip()

    def numbers(self, rows: range) -> tuple[np.ndarray, np.ndarray]:
        """All the numbers of these rows, and how many each row has."""
        bounds = self._first_word[rows.start : rows.stop + 1]
        starts = self._word_starts[bounds[0] : bounds[-1]]
        values = parse_decimals(self._bytes, starts)
        unsure = np.flatnonzero(np.isnan(values))
        unsure_rows = rows.start + np.searchsorted(bounds, bounds[0] + unsure, "right") - 1
        for i, row in zip(unsure.tolist(), unsure_rows.tolist(), strict=True):
            values[i] = self.number(row, next(_WORD.finditer(self._text, starts[i]))[0])
        return values, np.diff(bounds)

    def line(self, row: int) -> int:
        return self._first_line + int(self._line_of_row[row])

    def place(self, row: int) -> str:
        return f"{self._path}:{self.line(row)}"

    def error(self, row: int, cause: str) -> InputError:
        if self._line_of_row[row] == self.line_count:
            cause += " (the file ends in this line, and may be cut off)"
        return InputError(f"{self.place(row)}: {cause}")

    def number(self, row: int, word: bytes) -> float:
        if _NUMBER.fullmatch(word):
            return float(word.lower().replace(b"d", b"e"))
        text = shortened(decode(word))
        if b"," in word and re.fullmatch(rb"[-+\d.,eE]+", word):
            raise self.error(row, f"{comma_cause(text)}, with spaces between the numbers")
        hint = "; put spaces between the numbers" if b";" in word else ""
        raise self.error(row, f"{text!r} is not a number{hint}")

    def whole_number(self, row: int, word: bytes, what: str) -> int:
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
    text, taken = block.text(row), 1
    if _OTHER_DIALECT.match(text):
        raise block.error(row, "binary and four-dimensional OFF are not read; save as text OFF")
    if keyword := _KEYWORD.match(text):
        text = text[keyword.end() :]
        if not text:
            at_keyword = block.error(row, "the file is cut off before the counts")
            block, row = next(rows, (None, 0))
            if block is None:
                raise at_keyword
            text, taken = block.text(row), 2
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
    columns = len(first.text(first_row).split())
    is_ragged = bool(keyword and keyword[1])
    return Header(vertices, faces, edges, taken, block.line(row), columns, is_ragged)


def _rows(file: TextFile) -> Iterator[tuple[Block, int]]:
    line = 1
    for number in range(file.block_count):
        block = Block(file, number, line)
        line += block.line_count
        for row in range(block.row_count):
            yield block, row


def read_vertices(block: Block, rows: range, header: Header) -> tuple[np.ndarray, np.ndarray]:
    """x and y, and z as a whole number."""
    values, counts = block.numbers(rows)
    short = counts < (2 if header.columns == 2 else 3)
    if (odd := short | ((counts != header.columns) & (not header.is_ragged))).any():
        i = int(odd.argmax())
        if short[i]:
            raise block.error(
                rows[i], f"a vertex needs x, y and z; this line has {counts[i]} of them"
            )
        raise block.error(
            rows[i],
            f"this line has {counts[i]} numbers, but the first vertex has {header.columns}; "
            f"by the count on line {header.line} it should be a vertex too",
        )
    firsts = offsets_of(counts)[:-1]
    xy = np.stack([values[firsts], values[firsts + 1]], axis=1)
    z = np.where(counts > 2, values.take(firsts + 2, mode="clip"), 0.0)
    in_range = (np.maximum(*np.abs(xy.T)) <= LARGEST_COORDINATE) & np.isfinite(z)
    whole = np.rint(np.clip(np.nan_to_num(z), -_LARGEST_Z, _LARGEST_Z))
    good = in_range & (np.abs(z - whole) <= _Z_TOLERANCE)
    if not good.all():
        i = int(good.argmin())
        if in_range[i]:
            cause = f"z = {z[i]:g}, as in a 3D mesh; z must be a whole number, odd for phase +1"
        elif np.isnan([*xy[i], z[i]]).any():
            cause = "a coordinate is NaN, not a number"
        else:
            cause = f"a coordinate is infinite, or beyond {LARGEST_COORDINATE:g}"
        raise block.error(rows[i], cause)
    return xy, whole


def read_faces(block: Block, rows: range, header: Header) -> tuple[np.ndarray, np.ndarray]:
    """The size of each face, and all their vertex indices."""
    values, counts = block.numbers(rows)
    firsts = offsets_of(counts)[:-1]
    claimed = values[firsts]
    if (odd := (claimed < 3) | ~np.isin(counts - 1 - claimed, _COLOUR_COLUMNS)).any():
        i = int(odd.argmax())
        size = block.whole_number(rows[i], block.text(rows[i]).split()[0], "the face's size")
        if size < 3:
            raise block.error(rows[i], f"this face has {size} vertices, fewer than 3")
        raise block.error(
            rows[i], f"this face claims {size} vertices, but {counts[i] - 1} numbers follow"
        )
    sizes = np.rint(claimed).astype(np.int64)
    indices = values[ranges(firsts + 1, sizes)]
    is_whole = indices == np.rint(indices)
    if not (good := is_whole & (indices >= 0) & (indices < header.vertices)).all():
        at = int(good.argmin())
        raise block.error(
            rows[int(np.searchsorted(offsets_of(sizes), at, "right")) - 1],
            f"the vertex index {indices[at]:.15g} is "
            f"{'out of range' if is_whole[at] else 'not a whole number'}: the file has "
            f"{header.vertices} vertices, counted from 0",
        )
    return sizes, indices.astype(np.int64)
