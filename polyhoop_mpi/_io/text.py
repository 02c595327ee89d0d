"""Text files as editors save them. Every reader gets UTF-8 with plain line feeds from here."""

import codecs
import os
import stat
from collections.abc import Iterator
from pathlib import Path

from polyhoop_mpi._errors import InputError

BLOCK_BYTES = 1 << 20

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


def file_size(path: Path) -> int:
    try:
        status = os.stat(path)
    except OSError as cause:
        raise InputError(f"{path}: cannot be read: {cause.strerror}") from None
    if stat.S_ISDIR(status.st_mode):
        raise InputError(f"{path}: is a folder, not a file")
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"{path}: is not a regular file, so the ranks could not all read it")
    return status.st_size


def read_blocks(path: Path, block_bytes: int = BLOCK_BYTES) -> Iterator[bytes]:
    """The text in pieces that end anywhere. Bytes of a legacy code page pass unchanged."""
    file_size(path)
    held = b""
    try:
        for block in _without_wide_encoding(path, block_bytes):
            block = held + block
            # A carriage return may be the first half of a line end.
            block, held = (block[:-1], b"\r") if block.endswith(b"\r") else (block, b"")
            yield block.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in block else block
    except OSError as cause:
        raise InputError(f"{path}: cannot be read: {cause.strerror}") from None
    if held:
        yield b"\n"


def read_text(path: Path, largest: int) -> str:
    """A small file as a whole. What is not UTF-8 is taken to be Windows-1252."""
    if file_size(path) > largest:
        raise InputError(f"{path}: is over {largest >> 20} MiB, too large to be a case file")
    data = b"".join(read_blocks(path)).removesuffix(b"\x1a")
    if b"\0" in data:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise InputError(f"{path}:{line}: holds zero bytes; it is damaged, or not text")
    return decode(data)


def decode(data: bytes) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def _without_wide_encoding(path: Path, block_bytes: int) -> Iterator[bytes]:
    with open(path, "rb") as file:
        encoding, mark_length = _encoding(file.read(512), path)
        file.seek(mark_length)
        decoder = codecs.getincrementaldecoder(encoding)("replace")
        while block := file.read(block_bytes):
            yield block if encoding == "utf-8" else decoder.decode(block).encode()
        yield decoder.decode(b"", final=True).encode()


def _encoding(head: bytes, path: Path) -> tuple[str, int]:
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
