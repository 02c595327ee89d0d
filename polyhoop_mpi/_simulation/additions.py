"""Polygons that a script adds to a running simulation."""

import hashlib

import numpy as np

from polyhoop_mpi._case.growth import draw_growth
from polyhoop_mpi._simulation.driver import Driver
from polyhoop_mpi._start.capacity import require_fitting_box, require_room
from polyhoop_mpi._start.populate import populate
from polyhoop_mpi._state.ambient import BoxState
from polyhoop_mpi._state.ensemble import Ensemble, Outlines
from polyhoop_mpi._state.randomness import Purpose, new_ids


def add_outlines(driver: Driver, parts: list[Outlines], rigid: bool) -> np.ndarray:
    """Collective. Rank 0 brings the outlines, and all get their ids."""
    engine, case, comm = driver.engine, driver.case, driver.comm
    digest = hashlib.blake2b(b"".join(part.points.tobytes() for part in parts), digest_size=7)
    key, count = comm.broadcast((int.from_bytes(digest.digest()), sum(len(p.ids) for p in parts)))
    # Ids follow from the step and the shapes, so that a resumed script gets the same ones.
    for attempt in range(2**31):
        ids = new_ids(case.seed, key + np.arange(count), engine.step, Purpose.ADDED_ID, attempt)
        if not engine.knows_any(ids):
            break

    def born(part: Outlines) -> Ensemble:
        part.ids, part.rigid = ids[part.ids], np.full(len(part.ids), rigid)
        ensemble = populate(part, case, count)
        draw_growth(ensemble.polygons, case, engine.step)
        ensemble.polygons["birth_time"] = ensemble.polygons["age_origin"] = engine.time
        return ensemble

    new = list(map(born, parts))
    require_room(new.__iter__, case, comm, "add")
    if case.periodic:
        box = BoxState.at_rest(case.periodic.x, case.periodic.y)
        require_fitting_box(new.__iter__, case, box, comm)
    engine.add(new.__iter__)
    crossings = engine.crossings()
    if len(own := crossings[np.isin(crossings["id_a"], ids) | np.isin(crossings["id_b"], ids)]):
        a, b, x, y = own[0].tolist()
        driver.console.warn(
            f"add: a new outline crosses another, and contact cannot part them: polygons {a} and "
            f"{b}, near ({x:.4g}, {y:.4g}); leave a gap of h"
        )
    return ids
