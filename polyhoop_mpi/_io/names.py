"""The names of the files in a run's folder."""

import os
import re
from pathlib import Path

from polyhoop_mpi._errors import InputError
from polyhoop_mpi._io.files import reason

SUFFIX = ".vtkhdf"
CHECKPOINT = f"checkpoint{SUFFIX}"
SUMMARY = "summary.json"
COLLECTION = "frames.pvd"
DAMAGED = ".damaged"

_FRAME = re.compile(r"frame([0-9]{6}|[1-9][0-9]{6,})\.vtkhdf")
# What is made from single frames goes with them, or it would pass for part of the next run.
REPLACEABLE = re.compile(
    r"frame[0-9]{6,}\.(vtkhdf|vtp|png)|checkpoint\.vtkhdf|summary\.json|frames\.pvd"
)


def frame_path(folder: Path, number: int) -> Path:
    return folder / f"frame{number:06d}{SUFFIX}"


def list_frames(folder: Path) -> dict[int, Path]:
    """The frames in a folder by number, in order."""
    try:
        matches = [_FRAME.fullmatch(name) for name in os.listdir(folder)]
    except OSError as error:
        raise InputError(f"{folder}: cannot be read: {reason(error)}") from error
    return dict(sorted((int(match[1]), folder / match[0]) for match in matches if match))


def find_frames(path: Path) -> list[Path]:
    """The frames that a user means by a run's folder, or by one file."""
    if path.is_file():
        return [path]
    frames = list(list_frames(path).values())
    if not frames:
        raise InputError(f"{path}: holds no frames (frame000000{SUFFIX} and so on)")
    return frames
