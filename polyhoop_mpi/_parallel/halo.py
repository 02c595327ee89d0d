"""The exchange of ghosts with neighbouring ranks, and with a rank's own periodic images.

An exchange has two rounds, which interior work hides: first notices of the boxes that have changed,
then the runs of outline that reach into the other side's boxes. `territories.py` decides who is a
neighbour.
"""

from polyhoop_mpi._compile.heap import Array, Number, Part
from polyhoop_mpi._compile.jit import serial
from polyhoop_mpi._kernels.clock import Phase, book
from polyhoop_mpi._kernels.contacts.grid import BOUNDS
from polyhoop_mpi._parallel.exports import read_notices, send_notices
from polyhoop_mpi._parallel.ghosts import receive_runs, send_runs
from polyhoop_mpi._parallel.mail import free_outbox, has_arrived, has_left, wait_for
from polyhoop_mpi._state.world import World, record

# This rank's outlines go to `rank`, shifted by i boxes along x and j along y. The bounds are those
# of that rank's territory, shifted back. The shift stays in the given range while the link lasts.
LINK = record(
    f8=f"{BOUNDS} shift_x_low shift_y_low shift_x_high shift_y_high",
    i8="rank i j first_export last_export",
)
_IDLE, _NOTICES, _RUNS = range(3)  # what is awaited


class Halo(Part):
    links = Array(LINK)
    is_watching = Number()  # there are other ranks, or images
    is_new = Number()  # the links are, so the other side knows no box yet
    stage = Number()
    # Where this rank's boxes must stay; well within its territory.
    x_low = Number("f8")
    y_low = Number("f8")
    x_high = Number("f8")
    y_high = Number("f8")
    is_outgrown = Number()


@serial(writes="halo")
def start_exchange(world: World) -> None:
    """Before the changed sections are searched."""
    if world.halo.is_watching:
        send_notices(world)
        world.halo.stage = _NOTICES
        book(world, Phase.HALO.value)


@serial(writes="halo mpi notices runs")
def is_exchanging(world: World) -> bool:
    """Take the exchange as far as it goes without waiting. False once all ghosts have crossed."""
    halo = world.halo
    if halo.stage == _IDLE:
        return False
    if halo.stage == _NOTICES and has_arrived(world.mpi, world.notices):
        read_notices(world)
        send_runs(world)
        halo.stage = _RUNS
    has_ended = halo.stage == _RUNS and has_arrived(world.mpi, world.runs)
    has_ended = has_ended and has_left(world.mpi, world.runs)
    book(world, Phase.HALO.value)
    return not has_ended


@serial(writes="clock halo mpi notices runs")
def finish_exchange(world: World) -> None:
    if world.halo.stage == _IDLE:
        return
    if world.halo.stage == _NOTICES:
        wait_for(world, world.notices)
        is_exchanging(world)
    wait_for(world, world.runs)
    receive_runs(world)
    world.halo.stage = _IDLE
    book(world, Phase.HALO.value)


@serial(writes="clock mpi notices runs")
def settle_mail(world: World) -> None:
    """Before Python takes over, which may leave a message waiting for long."""
    free_outbox(world, world.notices)
    free_outbox(world, world.runs)
