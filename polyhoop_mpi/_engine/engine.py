"""A run across all ranks: stints of steps, with housekeeping in between.

Only as many ranks own polygons as the work is worth. The others sleep, and hear of the run a few
times a second. Nothing that is decided here can change a result.
"""

import enum
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from polyhoop_mpi._case.case import Case
from polyhoop_mpi._engine.contact_pass import refresh
from polyhoop_mpi._engine.errands import serving
from polyhoop_mpi._engine.failures import blow_up_message, make_viewable
from polyhoop_mpi._engine.setup import create_world
from polyhoop_mpi._engine.snapshot import find_crossings, reported_rows, take_snapshot
from polyhoop_mpi._engine.step import Errand, take_steps
from polyhoop_mpi._errors import InputError, SimulationError
from polyhoop_mpi._kernels.clock import Phase, book
from polyhoop_mpi._kernels.storage.arranging import is_untidy, lay_out
from polyhoop_mpi._kernels.storage.outlines import flag_all_due
from polyhoop_mpi._kernels.storage.polygons import live_rows
from polyhoop_mpi._kernels.team import Threads
from polyhoop_mpi._parallel.balancing import Balancer, workers_for
from polyhoop_mpi._parallel.communicator import Communicator, serial
from polyhoop_mpi._parallel.fusion_rounds import Fusions
from polyhoop_mpi._parallel.ghosts import GHOST_ROOM
from polyhoop_mpi._parallel.memory import release_freed_memory
from polyhoop_mpi._parallel.territories import claim_territories
from polyhoop_mpi._state.ensemble import Snapshot, Source
from polyhoop_mpi._state.world import NONE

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
    tiles: list[int]  # in each strip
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
        world.polygons.reports_rigid = comm.rank == 0
        self._team = Threads(world, threads)
        self._fusions = Fusions(world)
        self._balancer = Balancer(world, case.min_vertices_per_rank, case.decomposition)
        self._owners: Communicator | None = None  # the ranks that step, if this is one
        self._first_step = self._last_housekeeping = self.step = step
        self._step_seconds = 0.0
        self._failure: str | None = None
        self.has_blown_up = False
        self._free_counts = (0, 0)  # polygons and vertices that are not rigid, on all ranks

        self._balancer.fill(comm, source)
        release_freed_memory()
        self._rigid_count = len(live_rows(world, rigid=True)) - len(live_rows(world))
        self._take_up_work()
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
        book(self._world, NONE)
        while not (outcome := self._outcome(self.step, last_step, stop)):
            wanted = self._balancer.owners_wanted(*self._free_counts, self._comm.size)
            if wanted != self._balancer.partition.count:
                self._balancer.regroup(self._comm, wanted)
                self._take_up_work()
            if self._owners is not None:
                self._work(self._owners, last_step, interrupted)
            if wanted < self._comm.size:
                self._comm.rest()
                if self._owners is None:
                    book(self._world, NONE)
            stop = self._take_stock(interrupted())
            book(self._world, Phase.BALANCING.value)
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

    def _work(self, comm: Communicator, last_step: int, interrupted: Callable[[], bool]) -> None:
        """Step, among the owners of polygons, until it is time to report to all ranks."""
        world, started = self._world, time.perf_counter()
        errands = {
            Errand.FUSE: lambda: self._fusions.try_round(comm),
            Errand.CLAIM_TERRITORIES: lambda: claim_territories(world, comm),
        }
        while True:
            if world.clock.step >= self._last_housekeeping + _HOUSEKEEPING_INTERVAL:
                self._keep_house(comm)
            longest = _LONGEST_STINT if comm.size > 1 else _LONGEST_LONE_STINT
            stint = min(_STINT_UPDATES * comm.size // self._free_counts[1] + 1, longest)
            book(world, Phase.BALANCING.value)
            with self._team.at_work(), serving(world, errands):
                take_steps(world, min(world.clock.step + stint, last_step))
            overdue = time.perf_counter() - started > _REPORT_SECONDS
            report = overdue or interrupted() or world.blow_up.id != NONE
            own = [world.polygons.own_count, world.polygons.own_vertices]
            polygons, vertices, stop, outgrown = comm.sum([*own, report, world.halo.is_outgrown])
            if outgrown:
                claim_territories(world, comm)
            self._free_counts = int(polygons), int(vertices)
            wanted = self._balancer.owners_wanted(*self._free_counts, self._comm.size)
            if self._outcome(world.clock.step, last_step, stop) or wanted != comm.size:
                return

    def _keep_house(self, comm: Communicator) -> None:
        world = self._world
        self._last_housekeeping = world.clock.step
        moved = comm.size > 1 and self._balancer.even_out(comm)
        untidy = is_untidy(world, GHOST_ROOM * world.ghosts.rooms)
        # All ranks lay out together, so that they wait for each other once.
        if comm.max([untidy or self._threads_wanted() != world.team.size])[0]:
            self._lay_out()
        elif moved:
            claim_territories(world, comm)

    def _threads_wanted(self) -> int:
        if self._threads == 1:
            return 1
        sizes = self._world.polygons.state["size"][live_rows(self._world)]
        least, present = self._case.min_vertices_per_thread, self._world.team.size
        return workers_for(len(sizes), int(sizes.sum()), least, self._threads, present)

    def _lay_out(self) -> None:
        lay_out(self._world, self._threads_wanted())
        self._world.ghosts.clear()
        claim_territories(self._world, self._owners or serial())

    def _take_up_work(self) -> None:
        self._owners = self._comm.first(self._balancer.partition.count)
        self._world.mpi.connect(self._owners or serial())
        self._lay_out()

    def _take_stock(self, stop: bool) -> bool:
        """Bring all ranks up to date. Returns whether any of them wants to stop."""
        comm, world = self._comm, self._world
        first = comm.rank == 0
        own = [
            world.polygons.own_count,
            world.polygons.own_vertices,
            stop,
            world.blow_up.id != NONE,
        ]
        shared = [world.clock.step, world.polygons.rigid_vertices, self._last_housekeeping]
        polygons, vertices, stops, blown_up, self.step, rigid_vertices, self._last_housekeeping = (
            comm.sum([*own, *(first * value for value in shared)]).tolist()
        )
        world.clock.step, self._free_counts = self.step, (polygons, vertices)
        self.polygon_count = polygons + self._rigid_count
        self.vertex_count = vertices + rigid_vertices
        if blown_up:
            self._failure = blow_up_message(world, self._case, comm)
            make_viewable(world)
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
        if self._owners is not None:
            clock, mail = self._world.clock, (self._world.notices, self._world.runs)
            booked, sent = clock.nanoseconds.copy(), [each.bytes_sent for each in mail]
            refresh(self._world)
            clock.nanoseconds[:], (mail[0].bytes_sent, mail[1].bytes_sent) = booked, sent

    def snapshot(self) -> Snapshot:
        self._refresh()
        return take_snapshot(self._world, self._comm)

    def ids(self) -> np.ndarray:
        """Of all polygons, in order."""
        own = self._world.polygons.state["id"][reported_rows(self._world, self._comm)]
        return np.sort(self._comm.concatenate(own))

    def set_forces(self, forces: Sequence[VertexForce]) -> None:
        self._forces = tuple(forces)  # their code must outlive the World
        self._world.user.assign("forces", [force.address for force in forces])

    def clear_events(self) -> None:
        self._world.lineage.event_count = 0

    def crossings(self, reach: float = 0.0) -> np.ndarray:
        self._refresh()
        return find_crossings(self._world, self._comm, reach)

    def census(self) -> np.ndarray:
        """How many polygons of each type can move, and how many are rigid."""
        polygons = self._world.polygons.state[reported_rows(self._world, self._comm)]
        types = len(self._case.types)
        counts = np.bincount(polygons["type"] + types * polygons["rigid"], minlength=2 * types)
        return self._comm.sum(counts).reshape(2, types)

    def rigid_ids(self) -> np.ndarray:
        polygons = self._world.polygons.state[: self._world.polygons.rows]
        return polygons["id"][(polygons["rigid"] != 0) & (polygons["size"] > 0)]

    def set_values(self, name: str, ids: np.ndarray, values: np.ndarray | float) -> None:
        """Set a field of the polygons with these ids. All ranks pass the same."""
        world = self._world
        ids, values = np.broadcast_arrays(np.atleast_1d(ids), values)
        rows = live_rows(world, rigid=True)
        rows = rows[np.argsort(world.polygons.state["id"][rows])]
        known = world.polygons.state["id"][rows]
        here = np.isin(ids, known)
        missing = ids[self._comm.max(here) == 0]
        if len(missing):
            raise InputError(f"no polygon has the id {missing[0]}")
        world.polygons.state[name][rows[np.searchsorted(known, ids[here])]] = values[here]
        if name == "type":  # sections, and ghosts, carry a copy
            self._lay_out()
        else:
            flag_all_due(world)

    def restart_statistics(self) -> None:
        world, self._first_step, self._step_seconds = self._world, self.step, 0.0
        world.clock.vertex_updates = world.notices.bytes_sent = world.runs.bytes_sent = 0
        world.clock.nanoseconds[:] = 0
        self._balancer.migrations = self._balancer.rebalances = self._fusions.across_ranks = 0

    @property
    def movable_count(self) -> int:
        return self._free_counts[0]

    def statistics(self) -> Statistics:
        world, steps = self._world, self.step - self._first_step
        counts = [world.clock.vertex_updates, self._balancer.migrations, self._fusions.across_ranks]
        updates, migrations, remote_fusions = self._comm.sum(counts).tolist()
        each = self._comm.allgather
        seconds = np.array(each(world.clock.nanoseconds * 1e-9))
        return Statistics(
            steps=steps,
            vertex_updates=updates,
            step_seconds=max(each(self._step_seconds)),
            migrations=migrations,
            rebalances=each(self._balancer.rebalances)[0],
            remote_fusions=remote_fusions,
            tiles=each(np.diff(self._balancer.partition.first_ranks).tolist())[0],
            owned_vertices=each(world.polygons.own_vertices),
            ghost_vertices=each(world.ghosts.vertices),
            halo_bytes=each((world.notices.bytes_sent + world.runs.bytes_sent) / max(steps, 1)),
            phase_seconds={phase.name.lower(): seconds[:, phase].tolist() for phase in Phase},
        )

    def close(self) -> None:
        self._team.close()
