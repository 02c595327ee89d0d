"""A run across all ranks: stints of steps, with housekeeping in between.

Only as many ranks own strips as the work is worth. The others sleep, and hear of the run a few
times a second. Nothing that is decided here can change a result.
"""

import enum
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from polyhoop_mpi._case.case import Case
from polyhoop_mpi._engine import phases
from polyhoop_mpi._engine.failures import blow_up_message, make_viewable
from polyhoop_mpi._engine.setup import create_world
from polyhoop_mpi._engine.snapshot import find_crossings, reported_rows, take_snapshot
from polyhoop_mpi._engine.stepper import BlownUp, Stepper
from polyhoop_mpi._errors import InputError, SimulationError
from polyhoop_mpi._kernels.storage.arranging import is_untidy, lay_out
from polyhoop_mpi._kernels.storage.polygons import live_rows
from polyhoop_mpi._kernels.team import Team
from polyhoop_mpi._parallel.balancing import Balancer, workers_for
from polyhoop_mpi._parallel.communicator import Communicator
from polyhoop_mpi._parallel.fusion_rounds import Fusions
from polyhoop_mpi._parallel.memory import release_freed_memory
from polyhoop_mpi._state.ensemble import Snapshot, Source
from polyhoop_mpi._state.fields import EVENT
from polyhoop_mpi._state.world import NONE, Phase

_STINT_UPDATES = 5_000_000  # vertex updates of one rank: about a tenth of a second
_LONGEST_STINT = 400  # steps, where there is load to balance
_LONGEST_LONE_STINT = 2000
_HOUSEKEEPING_INTERVAL = 100  # steps
_REPORT_SECONDS = 0.25


class Outcome(enum.Enum):
    DONE = enum.auto()
    INTERRUPTED = enum.auto()
    EXTINCT = enum.auto()
    POLYGON_LIMIT = enum.auto()


class VertexForce(Protocol):
    @property
    def address(self) -> int: ...


@dataclass
class Statistics:
    steps: int
    vertex_updates: int
    step_seconds: float
    migrations: int  # polygons that changed rank
    rebalances: int
    remote_fusions: int  # between polygons of different ranks
    # One entry a rank:
    owned_vertices: list[int]
    ghost_vertices: list[int]
    halo_bytes: list[float]  # sent in a step, on average
    phase_seconds: dict[str, list[float]]


class Engine:
    """Every method is collective."""

    def __init__(
        self,
        case: Case,
        comm: Communicator,
        threads: int,
        source: Source,
        step: int = 0,
        forces: Sequence[VertexForce] = (),
    ) -> None:
        self._case, self._comm, self._threads = case, comm, threads
        self._world = world = create_world(case, step)
        self.set_forces(forces)
        world.tally["counts_rigid"] = comm.rank == 0
        self._team = Team(world, threads)
        self._events: list[np.ndarray] = []
        self._fusions = Fusions(world, case, self._events)
        self._balancer = Balancer(world, case.min_vertices_per_rank)
        self._stepper: Stepper | None = None
        self._first_step = self._last_housekeeping = self.step = step
        self._step_seconds, self._earlier_halo_bytes = 0.0, 0
        self._failure: str | None = None
        self.has_blown_up = False
        self._free_counts = (0, 0)  # polygons and vertices that are not rigid, on all ranks

        self._balancer.fill(comm, source)
        release_freed_memory()
        self._rigid_count = len(live_rows(world, rigid=True)) - len(live_rows(world))
        self._take_up_strips()
        self._take_stock(False)

    @property
    def time(self) -> float:
        return self.step * self._case.dt

    def advance(
        self,
        steps: int,
        interrupted: Callable[[], bool] = lambda: False,
        progress: Callable[[int], None] | None = None,
    ) -> Outcome:
        """Take up to `steps` steps. `progress` is told the step that has been reached."""
        self._check_health()
        started = time.perf_counter()
        try:
            outcome = self._advance_to(self.step + steps, interrupted, progress)
        except BaseException:
            self._failure = self._failure or "a step was cut short, so this state cannot be used"
            raise
        self._step_seconds += time.perf_counter() - started
        return outcome

    def _advance_to(
        self,
        last_step: int,
        interrupted: Callable[[], bool],
        progress: Callable[[int], None] | None,
    ) -> Outcome:
        stop = False
        phases.book(self._world, NONE)
        while not (outcome := self._outcome(self.step, last_step, stop)):
            wanted = self._balancer.strips_wanted(*self._free_counts, self._comm.size)
            if wanted != self._balancer.strips.count:
                self._balancer.regroup(self._comm, wanted)
                self._take_up_strips()
            if self._stepper is not None:
                self._work(self._stepper, last_step, interrupted)
            if self._balancer.strips.count < self._comm.size:
                self._comm.rest()
                if self._stepper is None:
                    phases.book(self._world, NONE)
            stop = self._take_stock(interrupted())
            phases.book(self._world, Phase.BALANCING.value)
            if progress is not None:
                progress(self.step)
        return outcome

    def _outcome(self, step: int, last_step: int, stop: bool) -> Outcome | None:
        if self._free_counts[0] == 0:
            return Outcome.EXTINCT
        if 0 < self._case.max_polygons <= self._free_counts[0]:
            return Outcome.POLYGON_LIMIT
        if step >= last_step:
            return Outcome.DONE
        return Outcome.INTERRUPTED if stop else None

    def _work(self, stepper: Stepper, last_step: int, interrupted: Callable[[], bool]) -> None:
        """Step, among the owners of strips, until it is time to report to all ranks."""
        comm, tally, started = stepper.comm, self._world.tally, time.perf_counter()
        while True:
            if tally["step"] >= self._last_housekeeping + _HOUSEKEEPING_INTERVAL:
                self._keep_house(comm)
            longest = _LONGEST_STINT if comm.size > 1 else _LONGEST_LONE_STINT
            stint = min(_STINT_UPDATES * comm.size // self._free_counts[1] + 1, longest)
            phases.book(self._world, Phase.BALANCING.value)
            try:
                with self._team.at_work():
                    stepper.run(min(int(tally["step"]) + stint, last_step))
            except BlownUp:
                return
            overdue = time.perf_counter() - started > _REPORT_SECONDS
            report = overdue or interrupted() or tally["blown_up"] != NONE
            polygons, vertices, stop = comm.sum(
                [tally["own_polygons"], tally["own_vertices"], report]
            )
            self._free_counts = int(polygons), int(vertices)
            wanted = self._balancer.strips_wanted(*self._free_counts, self._comm.size)
            if self._outcome(tally["step"], last_step, stop) or wanted != comm.size:
                return

    def _keep_house(self, comm: Communicator) -> None:
        world = self._world
        self._last_housekeeping = int(world.tally["step"])
        moved = comm.size > 1 and self._balancer.even_out(comm)
        # All ranks lay out together, so that they wait for each other once.
        untidy = is_untidy(world) or self._threads_wanted() != world.team["size"]
        if moved or comm.max([untidy])[0]:
            self._lay_out()

    def _threads_wanted(self) -> int:
        if self._threads == 1:
            return 1
        sizes = self._world.polygons["size"][live_rows(self._world)]
        least, present = self._case.min_vertices_per_thread, int(self._world.team["size"])
        return workers_for(len(sizes), int(sizes.sum()), least, self._threads, present)

    def _lay_out(self) -> None:
        lay_out(self._world, self._threads_wanted())
        self._world.tally["outgrown"] = 1

    def _take_up_strips(self) -> None:
        self._earlier_halo_bytes = self._halo_bytes()
        group = self._comm.first(self._balancer.strips.count)
        self._stepper = None
        if group is not None:
            self._stepper = Stepper(self._world, self._case, group, self._fusions, self._events)
        self._lay_out()

    def _take_stock(self, stop: bool) -> bool:
        """Bring all ranks up to date. Returns whether any of them wants to stop."""
        comm, tally = self._comm, self._world.tally
        first = comm.rank == 0
        own = [tally["own_polygons"], tally["own_vertices"], stop, tally["blown_up"] != NONE]
        shared = [tally["step"], tally["rigid_vertices"], self._last_housekeeping]
        polygons, vertices, stops, blown_up, self.step, rigid_vertices, self._last_housekeeping = (
            comm.sum([*own, *(first * value for value in shared)]).tolist()
        )
        tally["step"], self._free_counts = self.step, (polygons, vertices)
        self.polygon_count = polygons + self._rigid_count
        self.vertex_count = vertices + rigid_vertices
        if blown_up:
            self._failure = blow_up_message(self._world, self._case, comm)
            make_viewable(self._world)
            self.has_blown_up = True
        self._check_health()
        return bool(stops)

    def _check_health(self) -> None:
        if self._failure is not None:
            raise SimulationError(self._failure)

    def _refresh(self) -> None:
        """Time spent on output is booked to no phase."""
        if not self.has_blown_up:
            self._check_health()
        if self._stepper is not None:
            booked, sent = self._world.tally["nanoseconds"].copy(), self._stepper.halo.bytes_sent
            self._stepper.refresh()
            self._world.tally["nanoseconds"], self._stepper.halo.bytes_sent = booked, sent

    def snapshot(self) -> Snapshot:
        self._refresh()
        events = np.concatenate([np.zeros(0, EVENT), *self._events], dtype=EVENT)
        return take_snapshot(self._world, self._comm, events)

    def ids(self) -> np.ndarray:
        """Of all polygons, in order."""
        own = self._world.polygons["id"][reported_rows(self._world, self._comm)]
        return np.sort(self._comm.concatenate(own))

    def set_forces(self, forces: Sequence[VertexForce]) -> None:
        self._forces = tuple(forces)  # their code must outlive the World
        self._world.assign("user_forces", [force.address for force in forces])

    def clear_events(self) -> None:
        self._events.clear()

    def crossings(self, reach: float = 0.0) -> np.ndarray:
        self._refresh()
        return find_crossings(self._world, self._comm, reach)

    def census(self) -> np.ndarray:
        """How many polygons of each type can move, and how many are rigid."""
        polygons = self._world.polygons[reported_rows(self._world, self._comm)]
        types = len(self._case.types)
        counts = np.bincount(polygons["type"] + types * polygons["rigid"], minlength=2 * types)
        return self._comm.sum(counts).reshape(2, types)

    def rigid_ids(self) -> np.ndarray:
        polygons = self._world.polygons[: self._world.tally["rows"]]
        return polygons["id"][(polygons["rigid"] != 0) & (polygons["size"] > 0)]

    def set_values(self, name: str, ids: np.ndarray, values: np.ndarray | float) -> None:
        """Set a field of the polygons with these ids. All ranks pass the same."""
        world = self._world
        ids, values = np.broadcast_arrays(np.atleast_1d(ids), values)
        rows = live_rows(world, rigid=True)
        rows = rows[np.argsort(world.polygons["id"][rows])]
        known = world.polygons["id"][rows]
        here = np.isin(ids, known)
        missing = ids[self._comm.max(here) == 0]
        if len(missing):
            raise InputError(f"no polygon has the id {missing[0]}")
        world.polygons[name][rows[np.searchsorted(known, ids[here])]] = values[here]
        if name == "type":  # sections, and ghosts, carry a copy
            self._lay_out()
        else:
            phases.flag_anew(world)

    def _halo_bytes(self) -> int:
        return self._earlier_halo_bytes + (self._stepper.halo.bytes_sent if self._stepper else 0)

    def restart_statistics(self) -> None:
        tally, self._first_step, self._step_seconds = self._world.tally, self.step, 0.0
        tally["vertex_updates"] = tally["nanoseconds"] = 0
        self._balancer.migrations = self._balancer.rebalances = self._fusions.across_ranks = 0
        self._earlier_halo_bytes -= self._halo_bytes()

    @property
    def movable_count(self) -> int:
        return self._free_counts[0]

    def statistics(self) -> Statistics:
        tally, steps = self._world.tally, self.step - self._first_step
        counts = [tally["vertex_updates"], self._balancer.migrations, self._fusions.across_ranks]
        updates, migrations, remote_fusions = self._comm.sum(counts).tolist()
        each = self._comm.allgather
        seconds = np.array(each(tally["nanoseconds"] * 1e-9))
        return Statistics(
            steps=steps,
            vertex_updates=updates,
            step_seconds=max(each(self._step_seconds)),
            migrations=migrations,
            rebalances=each(self._balancer.rebalances)[0],
            remote_fusions=remote_fusions,
            owned_vertices=each(int(tally["own_vertices"])),
            ghost_vertices=each(int(tally["ghost_vertices"])),
            halo_bytes=each(self._halo_bytes() / max(steps, 1)),
            phase_seconds={phase.name.lower(): seconds[:, phase].tolist() for phase in Phase},
        )

    def close(self) -> None:
        self._team.close()
