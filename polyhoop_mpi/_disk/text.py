"""Text files as editors save them. Every reader gets its lines from here, with plain line feeds."""

import codecs
import contextlib
import os
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from polyhoop_mpi._disk.files import refresh
from polyhoop_mpi._errors import InputError

LONGEST_LINE = 1 << 26  # bytes

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_OTHER_FORMATS = (
    (b"\x89HDF", "an HDF5 file"),
    (b"\x1f\x8b", "compressed with gzip"),
    (b"PK\x03\x04", "a zip archive or an office document"),
    (b"{\\rtf", "rich text (RTF)"),
)
_SEARCH_BYTES = 1 << 14


class TextFile:
    """A file that is read in blocks of whole lines, so that each rank can take its own.

    Lines come as UTF-8, but for the bytes of a legacy code page, which pass unchanged.
    """

    def __init__(self, path: Path, block_bytes: int = 1 << 19) -> None:
        self.path = path
        refresh(path)
        with self._open() as file:
            self.size = os.fstat(file.fileno()).st_size
            self._encoding, self._start = _encoding(file.read(512), path)
        order = ">" if self._encoding.endswith("be") else "<"
        self._unit = np.dtype(f"{order}u{len('a'.encode(self._encoding))}")
        self._block_bytes = block_bytes
        self.block_count = -(-(self.size - self._start) // block_bytes)

    def block(self, number: int) -> bytes:
        """The lines that start within this block of the file."""
        start = self._start + number * self._block_bytes
        stop = min(start + self._block_bytes, self.size)
        with self._open() as file:
            first = self._line_start(file, start, stop) if number else start
            if first >= stop:
                return b""
            end = self._line_start(file, stop, min(stop + LONGEST_LINE, self.size))
            if end - stop >= LONGEST_LINE:
                raise InputError(
                    f"{self.path}: the line around byte {stop:,} is over "
                    f"{LONGEST_LINE >> 20} MiB long; the file is damaged, or not text"
                )
            file.seek(first)
            data = file.read(end - first)
        if self._encoding != "utf-8":
            data = data.decode(self._encoding, "replace").encode()
        if end >= self.size:
            data = data.removesuffix(b"\x1a")  # how DOS marks the end of a file
        return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data

    def _line_start(self, file: BinaryIO, offset: int, limit: int) -> int:
        """Where the first line starts from `offset` on, or `limit` if that comes first."""
        width = self._unit.itemsize
        for at in range(offset - width, limit - width, _SEARCH_BYTES):
            file.seek(at)
            data = file.read(_SEARCH_BYTES + width)
            units = np.frombuffer(data, self._unit, len(data) // width)
            ends = (units[:-1] == 10) | ((units[:-1] == 13) & (units[1:] != 10))
            if ends.any():
                return min(at + (int(ends.argmax()) + 1) * width, limit)
        return limit

    @contextlib.contextmanager
    def _open(self) -> Iterator[BinaryIO]:
        try:
            mode = os.stat(self.path).st_mode
            if not stat.S_ISREG(mode):  # a pipe could be read by one rank only, and only once
                kind = "a folder" if stat.S_ISDIR(mode) else "a pipe or a device"
                raise InputError(f"{self.path}: is {kind}, not a file")
            with open(self.path, "rb") as file:
                yield file
        except OSError as cause:
            raise InputError(f"{self.path}: cannot be read: {cause.strerror}") from None


def read_text(path: Path, largest: int) -> str:
    """A small file as a whole."""
    file = TextFile(path)
    if file.size > largest:
        raise InputError(f"{path}: is over {largest >> 20} MiB, the limit for this kind of file")
    data = b"".join(map(file.block, range(file.block_count)))
    if b"\0" in data:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise InputError(f"{path}:{line}: holds zero bytes; it is damaged, or not text")
    return "\n".join(map(decode, data.split(b"\n"))).replace("\ufeff", "")


def decode(line: bytes) -> str:
    """What is not UTF-8 is taken to be Windows-1252. Only comments and names can tell."""
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252", "replace")


def _encoding(head: bytes, path: Path) -> tuple[str, int]:
    """The encoding, and the length of its byte-order mark."""
    for signature, what in _OTHER_FORMATS:
        if head.startswith(signature):
            raise InputError(f"{path}:1: is {what}, where plain text is needed")
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding, len(mark)
    # Without a mark, mostly Latin text in UTF-16 shows by a zero in every other byte.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return ("utf-16-be" if even > odd else "utf-16-le"), 0
    return "utf-8", 0
