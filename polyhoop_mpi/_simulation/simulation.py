"""The public face of a simulation."""

import dataclasses
import functools
import math
import os
import signal
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from polyhoop_mpi._analysis.frame import Frame, gather_frame
from polyhoop_mpi._analysis.run import Run
from polyhoop_mpi._engine.engine import Outcome
from polyhoop_mpi._errors import InputError
from polyhoop_mpi._io.folder import Mode, RunFolder
from polyhoop_mpi._parallel.communicator import world
from polyhoop_mpi._simulation import origin, stopping, values
from polyhoop_mpi._simulation.console import Console
from polyhoop_mpi._simulation.driver import Callback, Driver
from polyhoop_mpi._simulation.job import abort_on_uncaught_errors, on_first_rank
from polyhoop_mpi._simulation.recording import Recording

_NUMBER = (int, float, np.integer, np.floating)


class Simulation:
    """An ensemble of polygons that can be stepped, read and changed.

    `source` is a case file, an OFF file or a frame. Without one, the start is what `generate`
    asks for, or else one round cell. `parameters` are the keys of a case file, and override it.

    Under mpirun, every rank runs the same script and makes the same calls.
    """

    def __init__(
        self,
        source: str | os.PathLike[str] | Frame | None = None,
        *,
        threads: int | None = None,
        **parameters: Any,
    ) -> None:
        path = _path_of(source)
        self._begin(lambda: origin.from_path(path, parameters), threads)

    @classmethod
    def from_example(cls, name: str, *, threads: int | None = None, **parameters: Any) -> Self:
        """Start one of the examples that `polyhoop-mpi examples` lists."""
        return cls._of(lambda: origin.from_example(name, parameters), threads)

    @classmethod
    def from_arrays(
        cls,
        outlines: Iterable[ArrayLike],
        *,
        phase: ArrayLike = -1,
        type: ArrayLike | None = None,
        threads: int | None = None,
        **parameters: Any,
    ) -> Self:
        """Start from one (vertices, 2) array for each polygon. Their ids are 0, 1, 2 and so on.

        `phase` (1 or -1) and `type` (a name in `types`) hold one value, or one for each polygon.
        """
        simulation = cls._of(lambda: origin.from_path(None, parameters), threads)
        simulation._driver.start_from(
            lambda case: values.outlines_from_arrays(outlines, phase, type, case)
        )
        return simulation

    @classmethod
    def _of(cls, find: Callable[[], origin.Origin], threads: int | None) -> Self:
        simulation = cls.__new__(cls)
        simulation._begin(find, threads)
        return simulation

    def _begin(self, find: Callable[[], origin.Origin], threads: int | None) -> None:
        comm = world()
        if comm.size > 1:  # importing the package sees to it only under the launchers it knows
            abort_on_uncaught_errors()
        threads = None if threads is None else _whole(threads, "threads", 1)
        self._driver = Driver(on_first_rank(comm, find), comm, threads)
        self._saved_steps: dict[Path, int | None] = {}  # for the folder that it last ran to

    @property
    def step(self) -> int:
        """The number of time steps made so far."""
        return self._driver.step

    @property
    def time(self) -> float:
        return self.step * self._driver.case.dt

    @property
    def rank(self) -> int:
        """This process's MPI rank, for printing and plotting on rank 0 alone."""
        return self._driver.comm.rank

    def advance(self, steps: int = 1) -> bool:
        """Make that many steps. Returns False if the ensemble died out or reached max_polygons."""
        self._driver.require_idle("advance")
        steps = _whole(steps, "steps", 0)
        with stopping.listening([signal.SIGINT]) as stop:  # Ctrl-C must not cut a step in two
            outcome = self._driver.advance(steps, stop)
        if outcome is Outcome.INTERRUPTED or stop():
            raise KeyboardInterrupt
        return outcome is Outcome.DONE

    def frame(self) -> Frame:
        """A copy of the present state. Every rank gets all of it."""
        driver = self._driver
        number = self.step // driver.case.steps_per_frame
        return gather_frame(driver.engine.snapshot(), driver.case, driver.comm, number)

    def set(self, name: str, value: ArrayLike, ids: ArrayLike | None = None) -> None:
        """Change a property of the polygons with these ids, or of all in the order of `frame()`.

        `value` is one value, or one for each polygon. Under mpirun, rank 0's arguments count.
        """
        engine, comm, case = self._driver.engine, self._driver.comm, self._driver.case
        if comm.broadcast(ids is None):
            ids = engine.ids()
        chosen, changes = on_first_rank(
            comm, lambda: values.changes_for(name, value, np.asarray(ids), case, engine.step)
        )
        for field, column in changes.items():
            engine.set_values(field, chosen, column)

    def add_force(
        self,
        function: Callable[..., Any] | str,
        /,
        *,
        types: str | Sequence[str] | None = None,
        **parameters: float,
    ) -> None:
        """Add `function(position, velocity, time, polygon, ...) -> (fx, fy)` to every vertex.

        It is compiled with Numba. A string names a builtin force. `types` limits it to polygons
        of those types, and `parameters` go to the function's further arguments.
        """
        from polyhoop_mpi._simulation.forces import with_force

        self._driver.require_idle("add_force")  # a resumed run would not know of it
        chosen = () if types is None else [types] if isinstance(types, str) else list(types)
        if types is not None and not chosen:
            raise InputError("add_force: types is empty; leave it out to act on every type")
        parameters = self._driver.comm.broadcast(parameters)
        with self._driver.comm.agreeing():
            case, force = with_force(self._driver.case, function, parameters, chosen)
        self._driver.add_force(case, force)

    def add_callback(self, function: Callable[[Self], object], every: int | None = None) -> None:
        """Call `function(simulation)` after each step whose number is a multiple of `every`.

        That is once a frame by default. A frame is written after the callbacks of its step.
        """
        if not callable(function):
            raise InputError(f"add_callback: needs a function, not {function!r}")
        period = self._driver.case.steps_per_frame if every is None else _whole(every, "every", 1)
        self._driver.callbacks.append(Callback(period, functools.partial(function, self)))

    def run(
        self,
        out: str | os.PathLike[str] = "output",
        *,
        frames: int | None = None,
        resume: bool = False,
        overwrite: bool = False,
        walltime: float | None = None,
        quiet: bool = False,
    ) -> Run:
        """Write frames to the folder `out`, up to number `frames`, as the command line does.

        With `resume`, the latest state in `out`, if there is one, replaces the present state.
        After `walltime` seconds, or on USR1, TERM or Ctrl-C, the state is saved and the script
        exits with status 75; an interactive session gets a KeyboardInterrupt instead.
        """
        driver, path = self._driver, Path(out)
        driver.require_idle("run")
        if resume and overwrite:
            raise InputError("run: choose resume or overwrite, not both")
        if walltime is not None and not (isinstance(walltime, _NUMBER) and walltime >= 0):
            raise InputError(f"run: walltime must be a number of seconds, not {walltime!r}")
        if frames is not None:
            driver.case = dataclasses.replace(driver.case, frames=_whole(frames, "frames", 0))
        home = on_first_rank(driver.comm, path.resolve)  # the others must not look too early
        known_step = None if overwrite else self._saved_steps.get(home)
        goes_on = resume or known_step is not None
        mode: Mode = "overwrite" if overwrite else "resume" if goes_on else "fresh"
        with (
            stopping.listening() as stop,
            RunFolder(path, driver.comm, mode, driver.case.input) as folder,
        ):
            stop.deadline = time.monotonic() + (math.inf if walltime is None else walltime)
            driver.console = Console(driver.comm, quiet)
            recording = Recording(driver, folder, stop)
            try:
                outcome = recording.carry_out(known_step)
            finally:
                self._saved_steps = {home: recording.saved_step}
        if outcome is Outcome.INTERRUPTED:
            # Whatever follows in the script expects a finished run.
            raise KeyboardInterrupt if hasattr(sys, "ps1") else SystemExit(stopping.STOPPED)
        return on_first_rank(driver.comm, lambda: Run(path))

    def __repr__(self) -> str:
        return f"<Simulation: step {self.step}, t = {self.time:g}>"

    def _repr_png_(self) -> bytes | None:
        # One rank of a parallel notebook could not gather the frame alone.
        return self.frame()._repr_png_() if self._driver.comm.size == 1 else None


def _path_of(source: object) -> Path | None:
    if isinstance(source, Frame):
        if source.path is None:
            raise InputError(
                "Simulation: this frame is in no file; use one of a Run, or start from its "
                "shapes with Simulation.from_arrays(frame.outlines)"
            )
        return source.path
    if source is not None and not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Simulation: needs a path or a Frame, not a {type(source).__name__}; parameters are "
            "keywords, and outlines go to Simulation.from_arrays"
        )
    return None if source is None else Path(source)


def _whole(value: Any, name: str, lowest: int) -> int:
    if not (isinstance(value, _NUMBER) and value >= lowest and float(value).is_integer()):
        raise InputError(f"{name} must be a whole number from {lowest} up, not {value!r}")
    return int(value)
