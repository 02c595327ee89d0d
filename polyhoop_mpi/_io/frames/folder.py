"""The folder that a run writes to: starting, overwriting and resuming without losing work."""

import dataclasses
import json
import os
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Literal, Self

import numpy as np

from polyhoop_mpi._disk.files import (
    TEMPORARY,
    discard,
    forget_content,
    reason,
    refresh,
    replacing,
    reporting,
)
from polyhoop_mpi._errors import InputError
from polyhoop_mpi._io.frames import names
from polyhoop_mpi._io.frames.claim import Claim
from polyhoop_mpi._io.frames.log_file import LogFile
from polyhoop_mpi._io.frames.reading import DamagedFrame, FrameHeader
from polyhoop_mpi._io.frames.restart import read_events, verify_frame
from polyhoop_mpi._io.frames.writing import write_frame
from polyhoop_mpi._parallel.communicator import Communicator
from polyhoop_mpi._state.ensemble import Snapshot
from polyhoop_mpi._state.fields import EVENT

if TYPE_CHECKING:
    from polyhoop_mpi._case.case import Case

Mode = Literal["fresh", "overwrite", "resume"]

_READINGS = 3
_PAUSE_SECONDS = 0.1


class RunFolder:
    """A folder that this job alone writes to. Everything but `close` is collective.

    Opening it changes nothing that is there. Old files go only at the first write, by which time
    the input has proved good. Each snapshot is to bring the events since the write before it.
    """

    def __init__(
        self,
        path: Path,
        comm: Communicator,
        mode: Mode = "fresh",
        input: Path | None = None,
        last_frame: int | None = None,
    ) -> None:
        self.path = path
        self.resume_path: Path | None = None  # the state to go on from, if there is one
        self.resume_header: FrameHeader | None = None
        self.is_ahead = False  # the run in it has gone beyond `last_frame`, so nothing is written
        self.warnings: list[str] = []  # one for each damaged file that was passed over
        self._comm = comm
        self._home = path.absolute()  # a script may change directory between two frames
        self._claim: Claim | None = None
        self._created = False
        self._obsolete: list[Path] = []
        self._damaged: list[Path] = []
        self._number = 0
        self._log: LogFile | None = None
        self._is_proven = False  # a frame has come back whole from this file system
        # The checkpoint's events, which belong in the next frame.
        self._carried = np.zeros(0, EVENT)
        try:
            frames, has_checkpoint = comm.on_first(lambda: self._open(mode, input))
            if mode == "resume":
                self._choose_state(frames, has_checkpoint)
                self._go_back_to(last_frame, frames)
        except BaseException:
            self.close()
            raise

    def _open(self, mode: Mode, input: Path | None) -> tuple[list[Path], bool]:
        try:
            refresh(self.path)
            self._created = not self.path.exists()
            self.path.mkdir(parents=True, exist_ok=True)
            self._claim = Claim(self.path)
            files = sorted(self._home.iterdir(), reverse=True)
        except FileExistsError:
            raise InputError(
                f"{self.path}: is a file, not a folder; choose another --out"
            ) from None
        except OSError as error:
            raise InputError(f"{self.path}: cannot be written: {reason(error)}") from error
        frames = list(names.list_frames(self.path).values())
        has_checkpoint = self._home / names.CHECKPOINT in files
        if mode == "fresh" and (frames or has_checkpoint):
            raise InputError(
                f"{self.path}: already holds frames; go on with --resume, replace them with "
                "--overwrite, or choose another --out"
            )
        self._obsolete = [file for file in files if TEMPORARY.fullmatch(file.name)]
        if mode == "overwrite":
            # The checkpoint, then the last frames: a kill on the way leaves a shorter whole run.
            ours = [file for file in files if names.REPLACEABLE.fullmatch(file.name)]
            ours.sort(key=lambda file: file.name != names.CHECKPOINT)
            if input is not None and input.resolve() in [file.resolve() for file in ours]:
                raise InputError(
                    f"{input}: is this run's input, and --overwrite would delete it; "
                    "choose another --out, or copy it out of the folder first"
                )
            self._obsolete += ours
        return frames, has_checkpoint

    def _choose_state(self, frames: list[Path], has_checkpoint: bool) -> None:
        for frame in reversed(frames):
            if header := self._verified(frame):
                self.resume_path, self.resume_header = frame, header
                break
        checkpoint, last = self.path / names.CHECKPOINT, self.resume_header
        # Going on from beyond a damaged frame would leave a hole in the run and its lineage.
        leaves_hole = last is not None and bool(self._damaged)
        if has_checkpoint and (header := self._verified(checkpoint)):
            if last is None or (header.step > last.step and not leaves_hole):
                self.resume_path, self.resume_header = checkpoint, header
                self._carry_events()
            else:
                self._obsolete.append(self._home / names.CHECKPOINT)
        if self.resume_header is not None:
            self._number = self.resume_header.number
        elif len(self._damaged) > 1:
            raise InputError(
                f"{self.path}: holds no whole frame to resume from ({self.warnings[0]}); "
                "start again with --overwrite"
            )
        remedy = f"resuming from {self.resume_path.name}" if self.resume_path else "starting afresh"
        self.warnings = [f"{warning}; {remedy}" for warning in self.warnings]

    def _go_back_to(self, number: int | None, frames: list[Path]) -> None:
        """A restarted script must find each of its stages ending as it did the first time."""
        latest = self.resume_header
        if number is None or latest is None or self.resume_path is None:
            return
        self.is_ahead = latest.number + (self.resume_path.name == names.CHECKPOINT) > number
        if self.is_ahead:
            self.warnings = []  # they are for the stage that goes on
            if (path := self.frame_path(number)) in frames and (header := self._verified(path)):
                self.resume_path, self.resume_header = path, header

    def _verified(self, path: Path) -> FrameHeader | None:
        """None for a damaged file: one that shows the same fault twice, read afresh each time.

        A file that cannot be read, or reads differently each time, stops the job.
        """
        previous = None
        for attempt in range(_READINGS):
            if attempt:
                time.sleep(_PAUSE_SECONDS * attempt)
                forget_content(path)
            try:
                return verify_frame(path, self._comm)
            except InputError as fault:
                if isinstance(fault, DamagedFrame) and str(fault) == previous:
                    self.warnings.append(str(fault))
                    self._damaged.append(self._home / path.name)
                    return None
                previous = str(fault)
        raise InputError(f"{previous}. Nothing was changed")

    def _carry_events(self) -> None:
        events = self._comm.on_first(lambda: read_events(self._home / names.CHECKPOINT))
        self._carried = events[: len(events) * (self._comm.rank == 0)]

    def frame_path(self, number: int) -> Path:
        return names.frame_path(self.path, number)

    def write_frame(self, snapshot: Snapshot, case: "Case", number: int) -> Path:
        self._write(names.frame_path(self._home, number), snapshot, case, number)
        self._number, self._carried = number, self._carried[:0]
        self._comm.on_first(lambda: discard(self._home / names.CHECKPOINT))
        return self.frame_path(number)

    def write_checkpoint(self, snapshot: Snapshot, case: "Case") -> Path:
        """Save a state between two frames, with all the events since the last frame."""
        self._write(self._home / names.CHECKPOINT, snapshot, case, self._number)
        self._carry_events()
        return self.path / names.CHECKPOINT

    def write_wreck(self, snapshot: Snapshot, case: "Case") -> Path:
        """Save a state that has blown up, to be looked at. No run resumes from it."""
        self._write(self._home / names.WRECK, snapshot, case, self._number)
        return self.path / names.WRECK

    def open_log(self) -> int:
        """Drop the rows that lie beyond the state to go on from. Returns the last one's step."""

        def open_it() -> int:
            self._log = LogFile(self._home / names.LOG, getattr(self.resume_header, "step", None))
            return self._log.last_step

        self._make_way()
        return self._comm.on_first(open_it)

    def write_log_row(self, row: Mapping[str, float]) -> None:
        self._comm.on_first(lambda: self._log.append(row) if self._log else None)

    def write_summary(self, summary: Mapping[str, object]) -> None:
        def write() -> None:
            with replacing(self._home / names.SUMMARY) as temporary:
                temporary.write_text(json.dumps(summary, indent=2) + "\n")

        self._make_way()
        self._comm.on_first(write)

    def _write(self, path: Path, snapshot: Snapshot, case: "Case", number: int) -> None:
        self._make_way()
        events = np.concatenate([self._carried, snapshot.events])
        snapshot = dataclasses.replace(snapshot, events=events)
        write_frame(path, snapshot, case, self._comm, number, self._confirm, not self._is_proven)
        self._is_proven = True

    def _confirm(self) -> None:
        assert self._claim is not None, "only the first rank of an open folder holds the claim"
        self._claim.confirm()

    def _make_way(self) -> None:
        @reporting(self.path)
        def clear() -> None:
            self._confirm()
            if self._log:
                self._log.sync()
            for path in self._obsolete:
                path.unlink(missing_ok=True)
            for path in self._damaged:
                os.replace(path, path.with_name(path.name + names.DAMAGED))

        self._comm.on_first(clear)
        self._obsolete, self._damaged = [], []

    def close(self) -> None:
        """Let other jobs in. A folder that was made for nothing is taken away again."""
        if self._claim is not None:
            self._claim.release()
        if self._created:
            with suppress(OSError):
                self._home.rmdir()
            self._created = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
