"""Which job owns a run's folder, settled without file locks.

The owner keeps a small file there and touches it every few seconds. A newcomer takes over only
from an owner that shows no sign of life. Should it be wrong, the old owner finds out before it
next changes anything, and stops.
"""

import errno
import json
import os
import socket
import threading
import time
import weakref
from contextlib import suppress
from pathlib import Path
from typing import Any

from polyhoop_mpi._disk.files import discard, refresh
from polyhoop_mpi._errors import InputError, SimulationError

CLAIM_NAME = ".polyhoop-owner"
HEARTBEAT_SECONDS = 2.0
SILENCE_SECONDS = 8.0  # after which an owner on another machine counts as dead
DYING_SECONDS = 3.0  # ranks outlive a killed launcher for a moment
_POLL_SECONDS = 0.05


class Claim:
    """This process's hold on a folder. Raises InputError if a living job has it."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._path = folder.absolute() / CLAIM_NAME
        self._text = json.dumps(_identity()).encode()
        while not self._create():
            text, _ = _look(self._path)
            _outwait(self._path, text, folder)
            if _look(self._path)[0] == text:  # or else another newcomer was quicker
                self._path.unlink(missing_ok=True)
        released = threading.Event()
        threading.Thread(target=_beat, args=(self._path, self._text, released), daemon=True).start()
        self.release = weakref.finalize(self, _release, self._path, self._text, released)

    def _create(self) -> bool:
        try:
            with open(self._path, "xb") as file:
                file.write(self._text)
        except FileExistsError:
            return False
        except OSError:
            discard(self._path)
            raise
        return True

    def confirm(self) -> None:
        text, _ = _look(self._path)
        if text != self._text:
            cause = (
                f"another job ({_describe(_parse(text))}) has taken over this folder"
                if text
                else f"the folder was emptied, or taken over by another job ({CLAIM_NAME} is gone)"
            )
            raise SimulationError(f"{self._folder}: {cause}; stopping so as not to mix two runs")


def _identity() -> dict[str, Any]:
    return {
        "host": socket.gethostname(),
        "pid": os.getpid(),
        "kernel": _kernel(),
        "started": _start_time(os.getpid()),
        "job": os.environ.get("SLURM_JOB_ID"),
        "restarts": os.environ.get("SLURM_RESTART_COUNT"),
        "token": os.urandom(8).hex(),
    }


def _kernel() -> str:
    """Equal for two processes that can look each other up by process id."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return socket.gethostname()


def _start_time(pid: int) -> str | None:
    """Tells a process from a later one with its id. None once it has ended."""
    if os.path.exists("/proc/self/stat"):
        try:
            fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
        except OSError:
            return None
        return None if fields[0] in (b"Z", b"X") else fields[19].decode()
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return None
    except PermissionError:
        pass
    return "running"


def _look(path: Path) -> tuple[bytes, int]:
    """The claim and its last heartbeat. Opening the file makes NFS ask the server."""
    refresh(path)
    try:
        with open(path, "rb") as file:
            return file.read(), os.fstat(file.fileno()).st_mtime_ns
    except OSError as error:
        if error.errno not in (errno.ENOENT, errno.ESTALE):  # stale: another node has removed it
            raise
        return b"", 0


def _parse(text: bytes) -> dict[str, Any]:
    with suppress(ValueError):
        if isinstance(owner := json.loads(text), dict):
            return owner
    return {}


def _describe(owner: dict[str, Any]) -> str:
    job = f", SLURM job {owner['job']}" if owner.get("job") else ""
    return f"process {owner.get('pid', '?')} on {owner.get('host', '?')}{job}"


def _outwait(path: Path, text: bytes, folder: Path) -> None:
    """Return once the owner named in `text` is known to be gone."""
    owner, me = _parse(text), _identity()
    if me["job"] and owner.get("job") == me["job"] and owner.get("restarts") != me["restarts"]:
        return  # an earlier life of this requeued job
    if owner.get("kernel") == me["kernel"]:
        if owner["pid"] == me["pid"]:
            return  # a notebook cell that is run again
        deadline = time.monotonic() + DYING_SECONDS
        while time.monotonic() < deadline:
            if _start_time(owner["pid"]) != owner["started"] or _look(path)[0] != text:
                return
            time.sleep(_POLL_SECONDS)
    else:
        # Only a change of the time stamp counts, since the clocks of two machines may differ.
        seen, deadline = _look(path), time.monotonic() + SILENCE_SECONDS
        while (now := _look(path)) == seen:
            if time.monotonic() > deadline or not now[1]:
                return
            time.sleep(_POLL_SECONDS)
        if now[0] != text or not now[1]:
            return
    raise InputError(
        f"{folder}: another job ({_describe(owner)}) is writing to this folder; "
        "wait for it, stop it, or choose another --out"
    )


def _beat(path: Path, text: bytes, released: threading.Event) -> None:
    while not released.wait(HEARTBEAT_SECONDS):
        with suppress(OSError):
            if _look(path)[0] == text:
                os.utime(path)


def _release(path: Path, text: bytes, released: threading.Event) -> None:
    released.set()
    with suppress(OSError):
        # A forked child inherits the finalizer, but not the claim.
        if _parse(text)["pid"] == os.getpid() and _look(path)[0] == text:
            path.unlink()
