"""Fusion, in an order that geometry and ids fix, wherever the polygons are.

In each round all ranks see the same due pairs and pick the same couples, no polygon twice. The
owner of a couple's larger polygon gets a copy of the other, and tries what one rank would try.
"""

import itertools
from collections.abc import Callable

import numpy as np

from polyhoop_mpi._case.case import Case
from polyhoop_mpi._kernels.storage.polygons import extract, live_rows, remove, replace
from polyhoop_mpi._kernels.topology.fusion import FusionRules, fuse
from polyhoop_mpi._parallel.communicator import Communicator
from polyhoop_mpi._parallel.migration import send
from polyhoop_mpi._state.ensemble import Ensemble
from polyhoop_mpi._state.world import World

Couple = tuple[int, ...]  # the ids of two polygons, ascending, or of one that touches itself


def _pick(due: np.ndarray, hopeless: set[Couple]) -> dict[Couple, list[tuple[int, int, int]]]:
    """This round's couples, each with its due pairs as (P's polygon within it, P, edge)."""
    picked: dict[Couple, list[tuple[int, int, int]]] = {}
    taken: set[int] = set()
    for _, vertex_id, vertex, edge_id, edge in sorted(due.tolist()):
        couple = tuple(sorted({vertex_id, edge_id}))
        if couple not in picked and couple not in hopeless and taken.isdisjoint(couple):
            picked[couple] = []
            taken.update(couple)
        if couple in picked:
            picked[couple].append((couple.index(vertex_id), vertex, edge))
    return picked


class Fusions:
    def __init__(self, world: World, case: Case, events: list[np.ndarray]) -> None:
        self._world, self._case, self._events = world, case, events
        self.across_ranks = 0

    def settle(self, comm: Communicator, find_due: Callable[[], np.ndarray]) -> None:
        """Collective: fuse until no due pair succeeds. `find_due` gives this rank's DUE records."""
        hopeless: set[Couple] = set()
        for number in itertools.count():
            due = find_due()
            if not comm.sum([len(due)])[0]:
                return
            picked = _pick(np.concatenate(comm.allgather(due)), hopeless)
            if not picked:
                return
            fused = self._round(comm, picked, number)
            changed = set(itertools.chain(*fused))
            hopeless = {couple for couple in hopeless | set(picked) if changed.isdisjoint(couple)}

    def _round(
        self, comm: Communicator, picked: dict[Couple, list[tuple[int, int, int]]], number: int
    ) -> list[Couple]:
        world, case, step = self._world, self._case, int(self._world.tally["step"])
        rows = live_rows(world)
        rows = rows[np.isin(world.polygons["id"][rows], list(itertools.chain(*picked)))]
        row_of = dict(zip(world.polygons["id"][rows].tolist(), rows.tolist(), strict=True))
        sizes = {id_: int(world.polygons["size"][row]) for id_, row in row_of.items()}
        size_and_rank = {
            id_: (size, rank)
            for rank, theirs in enumerate(comm.allgather(sizes))
            for id_, size in theirs.items()
        }
        hosts = {couple: max(size_and_rank[id_] for id_ in couple)[1] for couple in picked}

        leaving: dict[int, list[int]] = {}
        for couple, host in hosts.items():
            for id_ in row_of.keys() & couple:
                leaving.setdefault(host, []).append(row_of[id_])
        guests = send(comm, {host: extract(world, np.array(to)) for host, to in leaving.items()})
        at_hand = Ensemble.join(guests)
        place = {id_: k for k, id_ in enumerate(at_hand.polygons["id"].tolist())}

        products = {}
        rules, time = FusionRules(case.h, case.l_max), step * case.dt
        for couple, pairs in picked.items():
            if hosts[couple] == comm.rank:
                parents = at_hand.take([place[id_] for id_ in couple])
                if result := fuse(parents, np.array(pairs), rules, case.seed, step, time, number):
                    products[couple], events = result
                    self._events.append(events)
                    self.across_ranks += not row_of.keys() >= set(couple)

        fused = list(itertools.chain(*comm.allgather(list(products))))
        for couple in fused:
            parent_rows = [row_of[id_] for id_ in couple if id_ in row_of]
            if couple in products:
                replace(world, parent_rows.pop(), products[couple])
            for row in parent_rows:
                remove(world, row)
        return fused
