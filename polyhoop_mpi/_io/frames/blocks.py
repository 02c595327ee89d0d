"""One file written by many ranks, so that each page of it has a single writer.

An NFS client writes back whole pages, so two nodes that write to one page erase each other's
bytes. Lustre locks by stripe, and is slow with small writes. So the file is cut into large blocks,
a few ranks each take a run of them, and the others send them their bytes.
"""

import os
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np

from polyhoop_mpi._disk.files import refresh, reporting, write_at
from polyhoop_mpi._parallel.communicator import Communicator

BLOCK_BYTES = 1 << 21  # a multiple of every page size, and of Lustre's usual stripe
MOST_WRITERS = 32
_SPAN = np.dtype([("offset", "i8"), ("size", "i8")])


class Extent(NamedTuple):
    """Bytes of the file that one rank has."""

    offset: int
    size: int
    read: Callable[[int, int], np.ndarray]  # the bytes from a start to a stop within the extent

    @classmethod
    def of(cls, offset: int, data: bytearray) -> "Extent":
        return cls(offset, len(data), lambda start, stop: np.frombuffer(data, np.uint8)[start:stop])


def write_together(
    path: Path, size: int, extents: Iterable[Extent], comm: Communicator, shown: Path
) -> None:
    """Collective. Fill a file that rank 0 has made. That rank writes the first block.

    Bytes that no extent covers are 0. `shown` is what a message calls the file.
    """
    blocks = -(-size // BLOCK_BYTES)
    rounds = -(-blocks // min(comm.size, MOST_WRITERS))
    writer_count = -(-blocks // rounds)
    writers = [k * comm.size // writer_count for k in range(writer_count)]  # spread over the nodes

    plan: dict[int, list[tuple[int, Extent, int, int]]] = defaultdict(list)
    for extent in extents:
        start, end = extent.offset, extent.offset + extent.size
        while start < end:
            block = start // BLOCK_BYTES
            stop = min((block + 1) * BLOCK_BYTES, end)
            plan[block % rounds].append((writers[block // rounds], extent, start, stop))
            start = stop

    with ExitStack() as cleanup:
        descriptor = None
        with comm.agreeing(), reporting(shown):
            if comm.rank in writers:
                refresh(path)
                descriptor = os.open(path, os.O_WRONLY)
                cleanup.callback(os.close, descriptor)
        for turn in range(rounds):
            received = _hand_over(plan[turn], comm, shown)
            with comm.agreeing(), reporting(shown):
                if descriptor is not None:
                    start = (writers.index(comm.rank) * rounds + turn) * BLOCK_BYTES
                    _write_block(descriptor, start, min(start + BLOCK_BYTES, size), received)
            del received
        with comm.agreeing(), reporting(shown):
            if descriptor is not None and comm.size > 1:  # a lone rank's caller syncs
                os.fsync(descriptor)
            cleanup.close()


def _hand_over(
    parts: list[tuple[int, Extent, int, int]], comm: Communicator, shown: Path
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Send bytes to their writers. Returns the spans and the bytes that each rank sent here."""
    spans, data = defaultdict(list), defaultdict(list)
    with comm.agreeing(), reporting(shown):
        for writer, extent, start, stop in parts:
            spans[writer].append((start, stop - start))
            data[writer].append(extent.read(start - extent.offset, stop - extent.offset))
    places = comm.exchange({rank: np.array(own, _SPAN) for rank, own in spans.items()}, _SPAN)
    content = comm.exchange({rank: np.concatenate(data.pop(rank)) for rank in spans}, np.uint8)
    return [(places[rank], content[rank]) for rank in places]


def _write_block(
    descriptor: int, start: int, stop: int, received: list[tuple[np.ndarray, np.ndarray]]
) -> None:
    block = np.zeros(max(stop - start, 0), np.uint8)
    for spans, data in received:
        done = 0
        for offset, size in spans.tolist():
            block[offset - start : offset - start + size] = data[done : done + size]
            done += size
    write_at(descriptor, block.data, start)
