"""Who came from whom, pieced together from the events in a run's frames."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from polyhoop_mpi._analysis.frame import Frame
from polyhoop_mpi._errors import InputError
from polyhoop_mpi._io.frames.restart import read_events
from polyhoop_mpi._state.fields import NO_POLYGON, EventKind

LINEAGE = np.dtype(
    [
        ("id", "i8"),
        ("mother", "i8"),
        ("birth_time", "f8"),
        ("end_time", "f8"),
        ("fate", "U7"),
        ("merged_into", "i8"),
    ]
)


class BrokenLineage(InputError):
    """A frame, and the events in it, are missing from the series."""


def trace_lineage(states: Sequence[Path]) -> np.ndarray:
    """Records of LINEAGE for all that lived from the first state on, by birth time and id."""
    if not states:
        return np.zeros(0, LINEAGE)
    first = Frame(states[0])
    events = np.concatenate([read_events(path) for path in states])
    events = events[len(read_events(states[0])) :]
    births = events[np.isin(events["kind"], (EventKind.BIRTH, EventKind.SPLIT, EventKind.ADDITION))]

    table = np.zeros(len(first) + len(births), LINEAGE)
    for field, source in (("id", "id"), ("mother", "other"), ("birth_time", "time")):
        table[field] = np.concatenate([first[field], births[source]])
    table["end_time"], table["fate"], table["merged_into"] = np.nan, "alive", NO_POLYGON
    table = table[np.argsort(table["id"], kind="stable")]

    is_whole = True
    for kind, who, fate in (
        (EventKind.BIRTH, "other", "divided"),
        (EventKind.REMOVAL, "id", "removed"),
        (EventKind.MERGER, "id", "merged"),
    ):
        ends = events[events["kind"] == kind]
        known = np.isin(ends[who], table["id"])
        is_whole &= bool(known.all())
        ends = ends[known]
        rows = np.searchsorted(table["id"], ends[who])
        table["end_time"][rows], table["fate"][rows] = ends["time"], fate
        if kind == EventKind.MERGER:
            table["merged_into"][rows] = ends["other"]

    survivors = table["id"][table["fate"] == "alive"]
    if not is_whole or not np.array_equal(survivors, Frame(states[-1])["id"]):
        raise BrokenLineage(
            f"{states[0].parent}: the lineage cannot be traced, since frames between "
            f"{states[0].name} and {states[-1].name} are missing, with the events in them"
        )
    return table[np.argsort(table["birth_time"], kind="stable")]
