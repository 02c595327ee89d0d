"""A run to a folder: frame after frame, from a fresh start or a saved state, until it ends."""

import contextlib
import json
import time
from collections import Counter
from dataclasses import replace

import numpy as np

from polyhoop_mpi import __version__
from polyhoop_mpi._case.changing import with_change
from polyhoop_mpi._engine.engine import Outcome
from polyhoop_mpi._errors import InputError, SimulationError
from polyhoop_mpi._io.frames import names
from polyhoop_mpi._io.frames.folder import RunFolder
from polyhoop_mpi._io.frames.reading import FrameHeader
from polyhoop_mpi._simulation.console import counted
from polyhoop_mpi._simulation.driver import Callback, Driver
from polyhoop_mpi._simulation.measuring import measure
from polyhoop_mpi._simulation.stopping import StopRequest
from polyhoop_mpi._simulation.summary import closing_table, summarize
from polyhoop_mpi._state.ensemble import Snapshot
from polyhoop_mpi._state.fields import CROSSING

_STATUS = {
    Outcome.DONE: "done",
    Outcome.INTERRUPTED: "stopped",
    Outcome.EXTINCT: "died_out",
    Outcome.POLYGON_LIMIT: "max_polygons",
}


class Recording:
    """Frame n holds step n · steps_per_frame. Only a run that ends by itself cuts one short."""

    def __init__(self, driver: Driver, folder: RunFolder, stop: StopRequest) -> None:
        self._driver, self._folder, self._stop = driver, folder, stop
        self._case, self._comm, self._console = driver.case, driver.comm, driver.console
        self._number = -1  # of the last frame in the folder
        self._output_seconds = 0.0
        self._crossings = np.zeros(0, CROSSING)  # in the last state written
        self._crossed_frames = 0
        self._latest = folder.resume_path
        self.saved_step: int | None = None  # of the latest state in the folder

    def carry_out(self, known_step: int | None) -> Outcome:
        """`known_step` is what this very simulation last saved in this folder, if anything."""
        for warning in self._folder.warnings:
            self._console.warn(warning)
        if (header := self._folder.resume_header) is not None:
            self._take_up(header, known_step)
            if self._folder.is_ahead or (
                self._number >= self._case.frames and self._summary_is_current()
            ):
                self._console.say(
                    f"{self._folder.path} is finished, at frame {self._number}; "
                    "to run on, raise the number of frames."
                )
                return Outcome.DONE
        self._require_frames_ahead()
        self._introduce()
        first_step = self._driver.engine.step
        self._driver.engine.restart_statistics()
        try:
            self._begin_log()
            outcome = self._write_frames()
        except SimulationError as error:
            with contextlib.suppress(SimulationError):  # the first error is the one to tell
                if self.saved_step is not None:
                    self._write_summary("failed")
                if self._driver.engine.has_blown_up:
                    path = self._folder.write_wreck(self._driver.engine.snapshot(), self._case)
                    error.args = (f"{error}. To look at this state, render or open {path}",)
            raise
        finally:
            self._driver.logger = None
            self._console.end_progress()
        has_stepped = self._driver.step > first_step
        if has_stepped or not self._summary_is_current():
            summary = self._write_summary(_STATUS[outcome])
            if has_stepped:
                self._console.say(closing_table(summary))
        self._conclude(outcome)
        return outcome

    def _take_up(self, header: FrameHeader, known_step: int | None) -> None:
        assert self._latest is not None
        self._number, self.saved_step = header.number, header.step
        if header.step == known_step:
            return  # the state in memory goes on, with any changes to it and to its case
        differences, changed = self._case.differences(header.case), self._case
        with contextlib.suppress(InputError):  # what the callbacks had set by then counts again
            for key, value in header.case.changes.items():
                changed = with_change(changed, key, value)
        if not changed.differences(header.case):
            self._case = self._driver.case = replace(changed, changes=header.case.changes)
        elif differences:
            raise InputError(
                f"{self._latest}: cannot be resumed, since the case differs (now vs stored): "
                f"{'; '.join(differences)}. To start a new run from this state, give the file as "
                "input, with another --out"
            )
        if lost := Counter(header.case.callbacks) - Counter(self._case.callbacks):
            self._console.warn(
                f"{self._latest} was made with the callback {', '.join(map(repr, lost))}, and the "
                "run now goes on without it; to keep it, resume from the script that added it"
            )
        self._driver.restore(self._latest, header)
        if self._folder.is_ahead and self._latest != self._folder.frame_path(self._case.frames):
            self.saved_step = -1  # this stage's own end is lost, so the next must not build on it

    def _require_frames_ahead(self) -> None:
        """Running a notebook's cell twice must not overwrite a run with nothing."""
        step, frames = self._driver.step, self._case.frames
        if self._latest is None and step > 0 and step >= frames * self._case.steps_per_frame:
            raise InputError(
                f"run: the simulation is at step {step:,} already, and its last frame, {frames}, "
                "lies no further; raise frames, or build a new Simulation"
            )

    def _introduce(self) -> None:
        say, origin, case = self._console.say, self._driver.origin, self._case
        layout = f"{counted(self._comm.size, 'rank')}, {counted(self._driver.threads, 'thread')}"
        say(f"polyhoop-mpi {__version__}: {layout}{' each' * (self._comm.size > 1)}")
        if origin.label:
            say(f"Case: {origin.label}")
        if self._latest is not None:
            say(f"Resuming from {self._latest}, at step {self._driver.step:,}")
        else:
            say(f"Input: {origin.describe_input()}")
        steps = counted(case.steps_per_frame, "step")
        say(f"Output: {self._folder.path}, up to frame {case.frames}, {steps} a frame")

    def _begin_log(self) -> None:
        driver, every = self._driver, self._case.log_every
        if not every:
            return

        def write_row() -> None:
            start = time.perf_counter()
            self._folder.write_log_row(measure(driver.engine.snapshot(), driver.case, self._comm))
            self._output_seconds += time.perf_counter() - start

        if self._folder.open_log() != driver.step and driver.step % every == 0:
            write_row()
        driver.logger = Callback(every, write_row)

    def _write_frames(self) -> Outcome:
        driver, period = self._driver, self._case.steps_per_frame
        last_step = self._case.frames * period
        self._console.begin_progress(
            driver.step, max(last_step, driver.step), self._case.max_polygons
        )
        first = max(self._number + 1, -(-driver.step // period))
        for number in range(first, self._case.frames + 1):
            outcome = driver.advance(number * period - driver.step, self._stop)
            has_ended = outcome in (Outcome.EXTINCT, Outcome.POLYGON_LIMIT)
            if driver.step == number * period or (has_ended and self._has_news()):
                self._write_frame(number)
            elif self._has_news():
                self._write_checkpoint()
            if outcome is not Outcome.DONE:
                return outcome
        return Outcome.DONE

    def _has_news(self) -> bool:
        return self._driver.step != self.saved_step

    def _write_frame(self, number: int) -> None:
        engine, start = self._driver.engine, time.perf_counter()
        self._latest = self._folder.write_frame(self._snapshot(), self._driver.case, number)
        self._number = number
        self._crossed_frames += len(self._crossings) > 0
        self._note_saving(start)
        label = f"frame {number}/{self._case.frames}"
        counts = (engine.polygon_count, engine.vertex_count)
        self._console.frame_written(label, engine.step, engine.time, *counts, engine.movable_count)
        self._driver.stop_on(self._crossings)

    def _snapshot(self) -> Snapshot:
        snapshot = self._driver.engine.snapshot()
        self._crossings = self._driver.note_crossings(snapshot)
        return snapshot

    def _write_checkpoint(self) -> None:
        start = time.perf_counter()
        self._latest = self._folder.write_checkpoint(self._snapshot(), self._driver.case)
        self._note_saving(start)

    def _note_saving(self, start: float) -> None:
        # After a checkpoint too: the run ends there, and the folder hands its events to the next.
        self._driver.engine.clear_events()
        self.saved_step = self._driver.step
        self._output_seconds += time.perf_counter() - start

    def _write_summary(self, status: str) -> dict[str, object]:
        driver, output_seconds = self._driver, self._comm.allgather(self._output_seconds)
        summary = summarize(driver.engine, status, self._comm.size, driver.threads, output_seconds)
        summary |= {"crossings": len(self._crossings), "crossed_frames": self._crossed_frames}
        self._folder.write_summary(summary)
        return summary

    def _summary_is_current(self) -> bool:
        """If so, a job that makes no step leaves the figures of the one that did."""

        def last_step() -> object:
            with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
                return json.loads((self._folder.path / names.SUMMARY).read_bytes())["last_step"]
            return None

        return self._comm.on_first(last_step) == self.saved_step

    def _conclude(self, outcome: Outcome) -> None:
        engine = self._driver.engine
        when = f"at step {engine.step:,} (t = {engine.time:g})"
        polygons = counted(engine.polygon_count, "polygon")
        if outcome is Outcome.INTERRUPTED:
            cause = next(filter(None, self._comm.allgather(self._stop.cause)))
            self._console.notify(
                f"Stopped by {cause} {when}, and saved in {self._latest}. Resume to go on."
            )
            return
        ending = {
            Outcome.DONE: f"Done {when}, with {polygons}.",
            Outcome.EXTINCT: f"The ensemble died out {when}: no polygon that can move is left.",
            Outcome.POLYGON_LIMIT: f"Reached max_polygons {when}, with {polygons}.",
        }
        self._console.say(f"{ending[outcome]} The last frame is {self._latest}.")
