"""Writing files so that a kill or a full disk never leaves half of one under its real name."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from polyhoop_mpi._errors import SimulationError

TEMPORARY = re.compile(r"\..+\.[0-9a-f]{8}\.partial")


def temporary_name(path: Path) -> Path:
    """A hidden neighbour of `path` that no other writer will pick."""
    return path.with_name(f".{path.name}.{os.urandom(4).hex()}.partial")


def reason(error: OSError) -> str:
    return (os.strerror(error.errno) if error.errno else str(error)).rstrip(".")


@contextmanager
def reporting(path: Path) -> Iterator[None]:
    """Turn a failure of the disk into one message."""
    try:
        yield
    except OSError as error:
        raise SimulationError(f"{path}: cannot be written: {reason(error)}") from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary name, and move what was written there to `path`."""
    temporary = temporary_name(path)
    try:
        with reporting(path):
            refresh(path)
            if not path.parent.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
            yield temporary
            os.replace(temporary, path)
    finally:
        discard(temporary)


def discard(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def write_at(descriptor: int, data: bytearray | memoryview, offset: int) -> None:
    remaining = memoryview(data)
    while remaining:
        written = os.pwrite(descriptor, remaining, offset)
        remaining, offset = remaining[written:], offset + written


def refresh(path: Path) -> None:
    """Make this node ask the file server anew what `path` leads to.

    An NFS client remembers a name, or its absence, for up to a minute, unless it learns that the
    folder has changed. Opening the folder makes it find out.
    """
    folder = path.absolute().parent
    if not _open_folder(folder) and folder != folder.parent:
        refresh(folder)
        _open_folder(folder)


def _open_folder(folder: Path) -> bool:
    try:
        os.close(os.open(folder, os.O_RDONLY | os.O_DIRECTORY))
    except (OSError, ValueError):
        return False
    return True


def forget_content(path: Path) -> None:
    """Drop this node's copy of a file, so that the next read shows what the disk holds."""
    refresh(path)
    with suppress(OSError, AttributeError), open(path, "rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def is_on_nfs(path: Path) -> bool:
    with suppress(OSError):
        device = path.stat().st_dev
        for mount in Path("/proc/self/mountinfo").read_bytes().splitlines():
            if mount.split()[2].decode() == f"{os.major(device)}:{os.minor(device)}":
                return b" - nfs" in mount
    return False


def sync_folder(folder: Path) -> None:
    """Make a rename last through a power cut, on the file systems that can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
