"""Messages between neighbours, sent and received by compiled code.

It calls the C functions of the MPI library that mpi4py has loaded, with mpi4py's handles. A handle
is an int in some libraries and a pointer in others; both travel in one register.
"""

import ctypes

import numpy as np

from polyhoop_mpi._compile.heap import Array, Number, Part, reserve
from polyhoop_mpi._compile.jit import inline, routine
from polyhoop_mpi._compile.native import address_of, call_address, yield_core
from polyhoop_mpi._kernels.clock import cpu_time
from polyhoop_mpi._parallel.communicator import Communicator, mpi_module
from polyhoop_mpi._state.world import NONE, Record, World, record

_FLAG, _COUNT, _STATUS, _ANSWERS = 0, 1, 4, 64  # 32-bit words; any library's status fits


class Mpi(Part):
    ranks = Number()
    comm = Number()
    double = Number()
    int64 = Number()
    sum = Number()
    Isend = Number()
    Iprobe = Number()
    Get_count = Number()
    Irecv = Number()
    Test = Number()
    Iallreduce = Number()
    answers = Array("i4")

    def connect(self, comm: Communicator) -> None:
        self.ranks = comm.size
        self.assign("answers", np.zeros(_ANSWERS))
        if comm.mpi is None:
            return
        mpi = mpi_module()
        handles = {"comm": comm.mpi, "double": mpi.DOUBLE, "int64": mpi.INT64_T, "sum": mpi.SUM}
        for name, value in handles.items():
            setattr(self, name, np.int64(np.uint64(value.handle)))
        library = ctypes.CDLL(mpi.__file__)
        for name in ("Isend", "Iprobe", "Get_count", "Irecv", "Test", "Iallreduce"):
            setattr(self, name, ctypes.cast(library[f"MPI_{name}"], ctypes.c_void_p).value)


ENVELOPE = record(
    ("twin", "i8"),  # for a message to this very rank, the envelope in which it arrives; else NONE
    ("state", "i8"),
    i8="rank tag out_start out_end in_start in_end is_sending",
)
_EXPECTED, _ANNOUNCED, _COMING, _ARRIVED = range(4)


class Mail(Part):
    """One message of float64 each way along every link. Neither side need know its size before."""

    envelopes = Array(ENVELOPE)
    requests = Array("i8")  # to send and to receive
    outbox = Array("f8")
    inbox = Array("f8")
    bytes_sent = Number()

    def address_to(self, ranks: np.ndarray, tags: np.ndarray, twins: np.ndarray) -> None:
        envelopes = np.zeros(len(ranks), ENVELOPE)
        envelopes["rank"], envelopes["tag"], envelopes["twin"] = ranks, tags, twins
        self.assign("envelopes", envelopes)
        self.resize("requests", 2 * len(ranks))


@inline
def is_complete(mpi: Record, requests: np.ndarray, which: int) -> bool:
    flag, status = address_of(mpi.answers, _FLAG), address_of(mpi.answers, _STATUS)
    call_address(mpi.Test, (address_of(requests, which), flag, status))
    return mpi.answers[_FLAG] != 0


@inline
def give_way(world: World, since: int) -> int:
    """While waiting. MPI's own waits can spin out a time slice that another rank needs."""
    yield_core()
    now = cpu_time(world)
    world.clock.waited += now - since
    return now


@routine
def has_left(mpi: Record, mail: Record) -> bool:
    """Whether the last messages are out. Some networks send only while they are asked."""
    for k in range(len(mail.envelopes)):
        if mail.envelopes[k].is_sending and not is_complete(mpi, mail.requests, 2 * k):
            return False
        mail.envelopes[k].is_sending = 0
    return True


@routine
def free_outbox(world: World, mail: Record) -> None:
    if not has_left(world.mpi, mail):
        since = cpu_time(world)
        while not has_left(world.mpi, mail):
            since = give_way(world, since)


@routine
def post(mpi: Record, mail: Record) -> None:
    """Send what lies between each envelope's `out_start` and `out_end`."""
    for k in range(len(mail.envelopes)):
        envelope = mail.envelopes[k]
        size = envelope.out_end - envelope.out_start
        if envelope.twin != NONE:
            twin = mail.envelopes[envelope.twin]
            twin.in_end, twin.state = size, _ANNOUNCED
            continue
        message = address_of(mail.outbox, envelope.out_start), size, mpi.double
        route = envelope.rank, envelope.tag, mpi.comm, address_of(mail.requests, 2 * k)
        call_address(mpi.Isend, message + route)
        envelope.state, envelope.is_sending = _EXPECTED, 1
        mail.bytes_sent += 8 * size


@inline
def _is_announced(mpi: Record, envelope: Record) -> bool:
    flag, status = address_of(mpi.answers, _FLAG), address_of(mpi.answers, _STATUS)
    call_address(mpi.Iprobe, (envelope.rank, envelope.tag, mpi.comm, flag, status))
    if mpi.answers[_FLAG]:
        call_address(mpi.Get_count, (status, mpi.double, address_of(mpi.answers, _COUNT)))
        envelope.in_end, envelope.state = mpi.answers[_COUNT], _ANNOUNCED
    return envelope.state == _ANNOUNCED


@inline
def _receive(mpi: Record, mail: Record) -> None:
    """Once all sizes are known, the inbox can be shared out."""
    end = 0
    for k in range(len(mail.envelopes)):
        envelope = mail.envelopes[k]
        envelope.in_start, envelope.in_end, end = end, end + envelope.in_end, end + envelope.in_end
    reserve(mail, "inbox", end + 1)
    for k in range(len(mail.envelopes)):
        envelope = mail.envelopes[k]
        size = envelope.in_end - envelope.in_start
        if envelope.twin == NONE:
            message = address_of(mail.inbox, envelope.in_start), size, mpi.double
            route = envelope.rank, envelope.tag, mpi.comm, address_of(mail.requests, 2 * k + 1)
            call_address(mpi.Irecv, message + route)
            envelope.state = _COMING
        else:
            inbox, outbox, start = mail.inbox, mail.outbox, mail.envelopes[envelope.twin].out_start
            for i in range(size):
                inbox[np.uint64(envelope.in_start + i)] = outbox[np.uint64(start + i)]
            envelope.state = _ARRIVED


@routine
def has_arrived(mpi: Record, mail: Record) -> bool:
    """Whether all messages are in. Each call lets the library make progress."""
    for k in range(len(mail.envelopes)):
        if mail.envelopes[k].state == _EXPECTED and not _is_announced(mpi, mail.envelopes[k]):
            return False
    if len(mail.envelopes) and mail.envelopes[0].state == _ANNOUNCED:
        _receive(mpi, mail)
    for k in range(len(mail.envelopes)):
        if mail.envelopes[k].state == _COMING:
            if not is_complete(mpi, mail.requests, 2 * k + 1):
                return False
            mail.envelopes[k].state = _ARRIVED
    return True


@routine
def wait_for(world: World, mail: Record) -> None:
    since = cpu_time(world)
    while not has_arrived(world.mpi, mail):
        since = give_way(world, since)
