"""The time step, for the ranks that own strips."""

import numpy as np

from polyhoop_mpi._case.case import Case
from polyhoop_mpi._engine import phases
from polyhoop_mpi._engine.fates import remove_and_divide
from polyhoop_mpi._parallel.communicator import Communicator
from polyhoop_mpi._parallel.fusion_rounds import Fusions
from polyhoop_mpi._parallel.halo import Halo
from polyhoop_mpi._state.world import NONE, Phase, World

_FUSION, _DIVISION, _HALO = Phase.FUSION.value, Phase.DIVISION.value, Phase.HALO.value


class BlownUp(Exception):
    """Raised on all stepping ranks when one of them has set `tally.blown_up`."""


class Stepper:
    def __init__(
        self, world: World, case: Case, comm: Communicator, fusions: Fusions, events: list
    ) -> None:
        self._world, self._case, self._tally = world, case, world.tally
        self._fusions, self._events = fusions, events
        self.comm, self.halo = comm, Halo(world, comm)

    def step(self) -> None:
        """One time step, in the order of the model."""
        world = self._world
        if self._tally["blown_up"] != NONE:  # the other ranks hear of it in their first exchange
            self.refresh()
        if self._case.theta > 0:
            self._fusions.settle(self.comm, self._find_due_pairs)
            phases.book(world, _FUSION)
        if self._tally["fates"]:
            self._events.append(remove_and_divide(world, self._case))
            phases.book(world, _DIVISION)
        phases.remesh(world)
        self._start_exchange()
        phases.add_interior_contacts(world)
        self._finish_exchange()
        phases.finish_step(world)

    def run(self, last_step: int) -> None:
        """Step until `last_step`, or until the polygons are all gone or reach their limit."""
        tally, limit = self._tally, self._case.max_polygons or np.inf
        while tally["step"] < last_step:
            if self.comm.size == 1:
                phases.take_quiet_steps(self._world, last_step)
                if tally["step"] == last_step or tally["blown_up"] != NONE:
                    return
            self.step()
            if not 0 < self.halo.polygon_count < limit:
                return

    def refresh(self) -> None:
        """Bring ghosts and candidates up to date with the present positions."""
        self._start_exchange()
        phases.update_lists(self._world, 0)
        self._finish_exchange()
        phases.update_lists(self._world, 0)

    def _start_exchange(self) -> None:
        self.halo.start()
        phases.book(self._world, _HALO)

    def _finish_exchange(self) -> None:
        if not self.halo.finish():
            raise BlownUp
        phases.book(self._world, _HALO)

    def _find_due_pairs(self) -> np.ndarray:
        phases.book(self._world, _FUSION)
        self.refresh()
        count = phases.survey_contacts(self._world, True)
        return self._world.due[:count].copy()
