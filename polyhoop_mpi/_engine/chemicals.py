"""The chemicals of a run: each rank's slab of them, and their exchange with the polygons."""

import math
from typing import Any

import numpy as np

from polyhoop_mpi._case.case import Case
from polyhoop_mpi._case.chemistry import Grid
from polyhoop_mpi._case.variables import PER_CHEMICAL
from polyhoop_mpi._errors import InputError, SimulationError
from polyhoop_mpi._kernels.chemistry import covering, diffusion
from polyhoop_mpi._kernels.chemistry.covering import Axis
from polyhoop_mpi._kernels.storage.polygons import live_rows
from polyhoop_mpi._parallel.communicator import Communicator
from polyhoop_mpi._parallel.memory import job_memory
from polyhoop_mpi._parallel.slabs import Slabs
from polyhoop_mpi._state.ambient import Ambient
from polyhoop_mpi._state.ensemble import Slab
from polyhoop_mpi._state.world import World

_USUAL_INTERVAL = 10  # steps
_SAFETY = 0.9
_MOST_STEPS, _MOST_STAGES = 32, 10_000  # in one update
_BYTES_PER_CELL, _BYTES_PER_CHEMICAL = 80, 8


def require_room_for_grid(case: Case, comm: Communicator) -> None:
    """Collective."""
    if case.grid is None:
        return
    rows, columns = map(float, case.grid.shape)
    needed = rows * columns * (_BYTES_PER_CELL + _BYTES_PER_CHEMICAL * len(case.chemicals))
    if needed > (memory := job_memory(comm)) or max(rows, columns) >= 2**30:
        raise InputError(
            f"{case.place('grid')}: a grid of {columns:.3g} × {rows:.3g} cells needs "
            f"{needed / 1e9:.3g} GB, but this job has {memory / 1e9:.3g} GB of memory; raise its "
            "spacing, or use more nodes"
        )


class Chemicals:
    """Every method is collective, over idle ranks too."""

    def __init__(self, case: Case, grid: Grid, comm: Communicator, ambient: Ambient) -> None:
        self._comm, self._grid, self._step = comm, grid, ambient.chemical_step
        self._x, self._y = axes = [
            Axis(low, (high - low) / cells, cells, bool(getattr(case.periodic, name, None)))
            for name, (low, high), cells in zip(
                "xy", (grid.x, grid.y), grid.shape[::-1], strict=True
            )
        ]
        wraps = axes[0].wraps, axes[1].wraps
        self._slabs = slabs = Slabs(comm, grid.shape, wraps, case.min_vertices_per_rank)
        self._fields = {}
        for name, chemical in case.chemicals.items():
            self._fields[name] = field = np.full(slabs.shape, chemical.start)
            with comm.agreeing():
                if name in ambient.chemicals:
                    field[1:-1, 1:-1] = ambient.chemicals[name](slabs.start, slabs.stop)
        self._spare, self._east, self._north = (np.zeros(slabs.shape) for _ in range(3))
        self._owners = np.full(slabs.shape, -1, np.int64)

    def interval(self, case: Case) -> int:
        """Steps between updates. By default, each rule finds them up to date."""
        return self._grid.every or math.gcd(_USUAL_INTERVAL, *(rule.every for rule in case.rules))

    def update(self, world: World, case: Case, diffuse: bool = True) -> None:
        """Bring the fields up to the present step, and let the polygons read them."""
        rows = live_rows(world, rigid=self._comm.rank == 0)
        covering.cover(world, rows, self._x, self._y)
        own = world.covering.stretches[: world.covering.count]
        owners = self._slabs.owners(own["row"])
        sent = {
            rank: np.flatnonzero(owners == rank)
            for rank in np.flatnonzero(np.bincount(owners)).tolist()
        }
        table = self._described(world, case, rows, own)
        came = self._comm.exchange({r: table[to].ravel() for r, to in sent.items()}, float)
        stretches = np.concatenate([np.zeros(0), *came.values()]).reshape(-1, table.shape[1])
        stretches[:, covering.ROW] -= self._slabs.start

        if diffuse:
            covering.paint(stretches, self._owners)
            for k, name in enumerate(self._fields):
                self._diffuse(case, name, stretches, k, (world.clock.step - self._step) * case.dt)
            self._step = world.clock.step
        sums = np.empty((len(self._fields), len(stretches), 3))
        for k, (name, field) in enumerate(self._fields.items()):
            self._slabs.fill_rim(field, case.chemicals[name].boundary)
            covering.sample(stretches, field, sums[k])

        ends = np.cumsum([len(part) // table.shape[1] for part in came.values()], dtype=int)
        replies = dict(zip(came, map(np.ravel, np.split(sums.swapaxes(0, 1), ends)), strict=False))
        answers = np.empty((len(own), len(self._fields), 3))
        for rank, part in self._comm.exchange(replies, float).items():
            answers[sent[rank]] = part.reshape(-1, *answers.shape[1:])
        self._hand_out(world, case, rows, own, answers)

    def _described(self, world: World, case: Case, rows: np.ndarray, own: np.ndarray) -> np.ndarray:
        state, of_each = world.polygons.state, rows[own["polygon"]]
        area = np.where(own["only_reads"], np.inf, np.abs(state["area"][of_each]))
        columns = [own["row"], own["start"], own["stop"], area]
        columns += [state["id"][of_each], state["type"][of_each]]
        extras = world.polygons.extra_rows()
        for name in self._fields:
            columns += [
                extras[of_each, case.extra_names.index(name + end)] for end in PER_CHEMICAL[3:]
            ]
        return np.stack(columns, axis=1, dtype=float)

    def _hand_out(
        self, world: World, case: Case, rows: np.ndarray, own: np.ndarray, answers: np.ndarray
    ) -> None:
        polygons = own["polygon"].astype(np.int64)
        cells = np.maximum(np.bincount(polygons, own["stop"] - own["start"], len(rows)), 1)
        spans = 1.0, 2 * self._x.spacing, 2 * self._y.spacing
        for k, name in enumerate(self._fields):
            for part, span in enumerate(spans):
                total = np.bincount(polygons, answers[:, k, part], len(rows))
                column = case.extra_names.index(name + PER_CHEMICAL[part])
                world.polygons.extra_rows()[rows, column] = total / (cells * span)

    def _diffuse(self, case: Case, name: str, stretches: np.ndarray, k: int, time: float) -> None:
        """By Euler steps that are short enough, or else by Runge-Kutta-Legendre stages."""
        chemical, slabs = case.chemicals[name], self._slabs

        def spread(within: np.ndarray, outside: float) -> np.ndarray:
            return np.append(within, outside).take(self._owners)

        types = stretches[:, covering.TYPE].astype(int)
        D = spread(np.take(case.coefficient_by_type(name, "D"), types), chemical.D)
        slabs.fill_rim(D, {})
        diffusion.conductances(D, self._x.spacing, self._y.spacing, self._east, self._north)
        del D
        secretion = spread(stretches[:, covering.RATES + 2 * k], chemical.secretion)
        decay = spread(stretches[:, covering.RATES + 2 * k + 1], chemical.decay)

        rate = self._comm.max([diffusion.fastest_rate(self._east, self._north, decay)])[0]
        # A fixed side is half a cell away, which doubles the flux through it.
        needed = time * rate * (2 if chemical.boundary else 1) / _SAFETY
        if not needed < _MOST_STEPS * _MOST_STAGES**2 / 2:
            raise SimulationError(
                f"the chemical {name!r} changes {needed:.3g} times faster than it is updated; "
                "lower its D or decay, or raise the grid's spacing"
            )
        steps = min(max(math.ceil(needed), 1), _MOST_STEPS)
        stages = max(math.ceil(math.sqrt(0.25 + 2 * needed / steps) - 0.5), 1)
        unit = time / steps * 2 / (stages * stages + stages)
        field, coefficients = self._fields[name], (self._east, self._north, decay, secretion)
        for _ in range(steps):
            for n in range(1, stages + 1):
                slabs.fill_rim(field, chemical.boundary)
                diffusion.stage(field, self._spare, coefficients, 1 - 1 / n, (2 - 1 / n) * unit)
                field, self._spare = self._spare, field
        self._fields[name] = field

    def slabs(self) -> dict[str, Slab]:
        return {
            name: Slab(field[1:-1, 1:-1], self._slabs.start, self._grid.shape[0])
            for name, field in self._fields.items()
        }

    def attributes(self) -> dict[str, Any]:
        return {"x": np.array(self._grid.x), "y": np.array(self._grid.y), "step": self._step}
