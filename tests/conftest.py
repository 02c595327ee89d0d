"""The tiers of the suite, and what keeps its pass under mpirun from hanging."""

import os
import sys
import time

import pytest

from polyhoop_mpi._parallel.environment import limit_blas_threads

limit_blas_threads()
pytest.register_assert_rewrite("launching")

from hypothesis import HealthCheck, settings  # noqa: E402

from polyhoop_mpi._parallel.communicator import Communicator, wait_resting, world  # noqa: E402

# The first example of a test may compile kernels, so no example has a deadline.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

SECONDS_FOR_OTHERS_TO_FINISH = 15
REFEREE = pytest.StashKey[Communicator]()


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow")
    parser.addoption("--no-skips", action="store_true", help="count a skipped test as failed")


def pytest_configure(config):
    if world().size > 1:
        # Its own communicator, since a failed test can leave the world's in mid-conversation.
        config.stash[REFEREE] = Communicator(world().mpi.Dup())


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart(session):
    if world().rank > 0:
        reporter = session.config.pluginmanager.get_plugin("terminalreporter")
        reporter._tw._file = open(os.devnull, "w")  # noqa: SIM115


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Each test belongs to one pass, so that a skip always means that something did not run."""
    if not config.getoption("--with-mpi"):
        wanted = config.getoption("--only-mpi")
        others = [item for item in items if bool(item.get_closest_marker("mpi")) != wanted]
        config.hook.pytest_deselected(items=others)
        items[:] = [item for item in items if bool(item.get_closest_marker("mpi")) == wanted]


def pytest_runtest_setup(item):
    if (slow := item.get_closest_marker("slow")) and not item.config.getoption("--slow"):
        needs = slow.kwargs.get("needs")
        pytest.skip(f"needs {needs}, and --slow" if needs else "slow: runs with --slow")


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("--no-skips") and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"--no-skips forbids this: {report.longrepr[-1]}"
    if REFEREE in item.config.stash:
        share_failure(item.config, report)
    return report


def share_failure(config, report):
    """Fail on all ranks if on any. End the job if the others still wait for the failed rank."""
    referee = config.stash[REFEREE]
    everyone_here = referee.mpi.Ibarrier()
    account = f"on rank {referee.rank}:\n{report.longreprtext}" if report.failed else None
    deadline = time.monotonic() + SECONDS_FOR_OTHERS_TO_FINISH
    while report.failed and not everyone_here.Test():
        if time.monotonic() > deadline:
            config.pluginmanager.get_plugin("capturemanager").suspend_global_capture()
            print(f"\n{account}\nFAILED {report.nodeid}, with ranks left waiting", file=sys.stderr)
            referee.abort(1)
        time.sleep(0.01)
    wait_resting(everyone_here)
    accounts = [text for text in referee.allgather(account) if text]
    if accounts and not report.failed:
        report.outcome = "failed"
        report.longrepr = accounts[0]
