"""Requests to stop: signals are noted here, and acted on between two steps.

It imports nothing slow, so that the command line can listen from its first moment.
"""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Iterable, Iterator

STOPPED = 75  # EX_TEMPFAIL: the exit status of a run that is saved and can go on
STOP_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
CTRL_C = "Ctrl-C"
# A launcher passes on the Ctrl-C that a rank has already had from the terminal.
_ECHO_SECONDS = 1.0


class StopRequest:
    """Call it to learn whether this process has been asked to stop."""

    def __init__(self) -> None:
        self.cause: str | None = None
        self.deadline = float("inf")  # on the monotonic clock
        self._first_ctrl_c: float | None = None

    def __call__(self) -> bool:
        if self.cause is None and time.monotonic() >= self.deadline:
            self.cause = "the wall time"
        return self.cause is not None

    @property
    def is_by_batch_system(self) -> bool:
        return self.cause in (signal.SIGUSR1.name, signal.SIGTERM.name)

    def listen(self, signals: Iterable[signal.Signals] = STOP_SIGNALS) -> None:
        for number in signals:
            signal.signal(number, self._note)

    def _note(self, number: int, _frame: object) -> None:
        is_ctrl_c = number == signal.SIGINT
        self.cause = self.cause or (CTRL_C if is_ctrl_c else signal.Signals(number).name)
        if not is_ctrl_c:
            return
        if self._first_ctrl_c is None:
            self._first_ctrl_c = time.monotonic()
            if os.isatty(2):
                os.write(2, b"\nStopping at the next step. Ctrl-C again quits without saving.\n")
        elif time.monotonic() - self._first_ctrl_c > _ECHO_SECONDS:
            raise KeyboardInterrupt


@contextlib.contextmanager
def listening(signals: Iterable[signal.Signals] = STOP_SIGNALS) -> Iterator[StopRequest]:
    """Note these signals for the time of the block, or join whoever notes them already."""
    current = getattr(signal.getsignal(signal.SIGINT), "__self__", None)
    request = current if isinstance(current, StopRequest) else StopRequest()
    if threading.current_thread() is not threading.main_thread():
        signals = ()  # Python lets only the main thread set handlers
    before = {number: signal.getsignal(number) for number in signals}
    request.listen(before)  # again, if need be: an MPI library may have taken USR1 for itself
    try:
        yield request
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
