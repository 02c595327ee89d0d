"""Watching and disturbing jobs that a test has started."""

import time

from launching import TIMEOUT


def wait_until(condition, process=None, pause=0.01):
    """Wait for something that `process` is to bring about, failing at once if it ends first."""
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        if process is not None and process.poll() is not None and not condition():
            raise AssertionError(f"ended with {process.returncode}: {process.communicate()}")
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(pause)
