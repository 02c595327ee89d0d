"""Starting, watching and disturbing jobs, and checking what they leave behind."""

import contextlib
import os
import shutil
import signal
import sys
import time
from pathlib import Path

import pytest
from launching import CLI, TIMEOUT, mpirun, run, start, stop

CASE = Path(__file__).with_name("case.toml")
LAST_FRAME, STEPS_PER_FRAME = 4, 150  # as in the case

ENDLESS = ("--frames", 100_000)


def mpich(ranks):
    return mpirun(ranks) if ranks > 1 else []


def open_mpi(ranks, library="openmpi"):
    """Open MPI's launcher, made to run on any machine. It loads `library`, or else the default."""
    if not shutil.which("mpirun.openmpi"):
        pytest.skip("needs Open MPI's mpirun.openmpi")
    settings = ["OMPI_MCA_mpi_yield_when_idle=1", *([f"MPI4PY_MPIABI={library}"] * bool(library))]
    options = ["--allow-run-as-root", "--oversubscribe", "--bind-to", "none"]
    return ["env", *settings, "mpirun.openmpi", *options, "-n", str(ranks)]


def command(launcher, folder, *flags, program=CLI):
    threads = () if "--threads" in flags else ("--threads", 1)
    return [*launcher, *program, CASE, "--out", folder, *threads, *flags]


def tampered(code, python=sys.executable):
    """The program, with `code` run before it in each process."""
    entry = "from polyhoop_mpi._cli.main import main\nraise SystemExit(main())"
    return [python, "-c", f"{code}\n{entry}"]


def succeed(words, **options):
    result = run(words, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result


def assert_one_message(result, status, *phrases):
    assert result.returncode == status, result.stdout + result.stderr
    assert "Traceback" not in result.stderr, result.stderr
    assert result.stderr.count("polyhoop-mpi: error:") == 1, result.stderr
    for phrase in phrases:
        assert phrase in result.stderr


def frame(folder, number):
    return folder / f"frame{number:06d}.vtkhdf"


def frames(folder):
    return sorted(folder.glob("frame*.vtkhdf"))


def wait_until(condition, process=None, pause=0.01):
    """Wait for something that `process` is to bring about, failing at once if it ends first."""
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        if process is not None and process.poll() is not None and not condition():
            raise AssertionError(f"ended with {process.returncode}: {process.communicate()}")
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(pause)


@contextlib.contextmanager
def running(words, until):
    """A job that has written the file `until`."""
    with start(words) as process:
        try:
            wait_until(until.exists, process, pause=0.002)
            yield process
        finally:
            stop(process)


def _descendants(pid):
    children = []
    for listing in Path(f"/proc/{pid}/task").glob("*/children"):
        with contextlib.suppress(OSError):
            children += map(int, listing.read_text().split())
    return [*children, *(later for child in children for later in _descendants(child))]


def rank_pids(process):
    """The ranks of a running job: the Python processes among it and its descendants."""
    if not Path(f"/proc/{os.getpid()}/task/{os.getpid()}/children").exists():
        pytest.skip("needs Linux's /proc to find the ranks of a job")
    family = [process.pid, *_descendants(process.pid)]
    return [pid for pid in family if os.path.samefile(f"/proc/{pid}/exe", sys.executable)]


def signal_all(pids, number=signal.SIGKILL):
    for pid in pids:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, number)


def with_mounts(setup, afterwards="true"):
    """A prefix that runs a command between two shell lines, with mounts that only it can see."""
    private = ["unshare", "--map-root-user", "--mount"]
    if not shutil.which("unshare") or run([*private, "true"]).returncode:
        pytest.skip("needs mount namespaces")
    script = f'{setup} || exit 99; "$@"; status=$?; {afterwards}; exit $status'
    return [*private, "sh", "-c", script, "sh"]
