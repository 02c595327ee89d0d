"""A job that is asked to stop saves one step on all ranks, and exits with 75."""

import json
import signal

import pytest
from cluster.jobs import (
    ENDLESS,
    STEPS_PER_FRAME,
    command,
    frame,
    frames,
    mpich,
    open_mpi,
    rank_pids,
    running,
    signal_all,
    succeed,
    tampered,
)
from launching import finish, run, same_bits

from polyhoop_mpi._io.frames.restart import read_header

STOPPED = 75
USR1, TERM, CTRL_C = signal.SIGUSR1, signal.SIGTERM, signal.SIGINT


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def assert_resumes(folder, undisturbed):
    last = len(frames(folder)) + 1
    succeed(command([], folder, "--resume", "--frames", last))
    undisturbed.check(folder, last)
    assert not (folder / "checkpoint.vtkhdf").exists()


@pytest.mark.parametrize(
    ("launcher", "ranks", "number", "target"),
    [
        (mpich, 1, CTRL_C, "launcher"),
        (mpich, 2, USR1, "launcher"),
        slow(mpich, 2, TERM, "launcher"),
        slow(mpich, 2, CTRL_C, "launcher"),
        slow(mpich, 3, USR1, "one rank"),
        slow(open_mpi, 2, USR1, "launcher"),
        slow(open_mpi, 2, TERM, "one rank"),
        slow(open_mpi, 2, CTRL_C, "one rank"),
    ],
)
def test_a_signal_stops_the_job_in_order(tmp_path, undisturbed, launcher, ranks, number, target):
    with running(command(launcher(ranks), tmp_path, *ENDLESS), frame(tmp_path, 1)) as job:
        signal_all([job.pid] if target == "launcher" else rank_pids(job)[-1:], number)
        result = finish(job)
    assert result.returncode == STOPPED, result.stdout + result.stderr
    assert "Traceback" not in result.stderr
    assert_resumes(tmp_path, undisturbed)


@pytest.mark.slow
def test_open_mpi_leaves_time_to_save_on_term_if_told_to(tmp_path, undisturbed):
    """Its launcher reports its own status then, so only the summary shows the orderly stop."""
    launcher = ["env", "OMPI_MCA_odls_base_sigkill_timeout=5", *open_mpi(2)]
    words = command(launcher, tmp_path, "--steps-per-frame", 10**9, "--set", "alpha=0")
    with running(words, frame(tmp_path, 0)) as job:
        job.terminate()
        finish(job)
    assert json.loads((tmp_path / "summary.json").read_text())["status"] == "stopped"


@pytest.mark.parametrize("launcher", [slow(mpich), slow(open_mpi)])
def test_the_wall_time_saves_a_step_between_two_frames(tmp_path, undisturbed, launcher):
    stopped, straight = tmp_path / "stopped", tmp_path / "straight"
    no_growth = ("--set", "alpha=0")
    for seconds in (4, 15, 59):  # until start-up leaves time for some steps
        flags = ("--steps-per-frame", 10**9, "--walltime", f"00:00:{seconds:02d}", "--resume")
        result = run(command(launcher(2), stopped, *no_growth, *flags))
        assert result.returncode == STOPPED, result.stdout + result.stderr
        if (stopped / "checkpoint.vtkhdf").exists():
            break
    assert frames(stopped) == [frame(stopped, 0)]

    step = read_header(stopped / "checkpoint.vtkhdf").step
    succeed(command([], straight, *no_growth, "--steps-per-frame", step, "--frames", 1))
    same_bits(stopped / "checkpoint.vtkhdf", frame(straight, 1))


SIGNAL_WHILE_STARTING = """
import signal, sys
def on_import(event, arguments):
    if event == "import" and arguments[0] == "numpy":
        signal.raise_signal(signal.SIGUSR1)
sys.addaudithook(on_import)
"""


@pytest.mark.slow
def test_a_signal_during_start_up_is_not_lost(tmp_path, undisturbed):
    result = run(command(mpich(2), tmp_path, *ENDLESS, program=tampered(SIGNAL_WHILE_STARTING)))
    assert result.returncode == STOPPED, result.stdout + result.stderr
    assert read_header(frames(tmp_path)[-1]).step <= STEPS_PER_FRAME
    assert_resumes(tmp_path, undisturbed)
