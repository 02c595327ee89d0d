"""Full disks, rival jobs and failing ranks end a job with a message, and lose nothing."""

import json
import signal

import pytest
from cluster.jobs import (
    ENDLESS,
    assert_one_message,
    command,
    frame,
    frames,
    mpich,
    open_mpi,
    running,
    succeed,
    tampered,
    with_mounts,
)
from launching import finish, run


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 3])
def test_a_full_disk_leaves_the_earlier_frames_whole(tmp_path, undisturbed, ranks):
    disk, rescued = tmp_path / "disk", tmp_path / "rescued"
    disk.mkdir()
    size = int(2.7 * frame(undisturbed.folder, 1).stat().st_size)
    small = with_mounts(f"mount -t tmpfs -o size={size} none disk", "cp -r disk rescued")
    result = run([*small, *command(mpich(ranks), disk)], cwd=tmp_path)
    assert_one_message(result, 1, "frame000002.vtkhdf", "No space left on device")
    assert sorted(rescued.iterdir()) == [*frames(rescued), rescued / "summary.json"]
    assert json.loads((rescued / "summary.json").read_text())["status"] == "failed"
    undisturbed.check(rescued, 1)

    succeed(command([], rescued, "--resume"))
    undisturbed.check(rescued)


@pytest.mark.slow
def test_an_unwritable_folder_is_refused(tmp_path):
    (tmp_path / "disk").mkdir()
    read_only = with_mounts("mount -t tmpfs -o ro none disk")
    result = run([*read_only, *command(mpich(2), "disk/run")], cwd=tmp_path)
    assert_one_message(result, 2, "disk/run", "Read-only file system")


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["--resume", "--overwrite"])
def test_a_second_job_on_a_folder_is_refused(tmp_path, undisturbed, flag):
    long_frames = ("--steps-per-frame", 10**9, "--set", "alpha=0")
    with running(command([], tmp_path, *long_frames), frame(tmp_path, 0)) as first:
        written = frame(tmp_path, 0).stat()
        second = run(command(mpich(2), tmp_path, *long_frames, flag))
        assert_one_message(second, 2, "another job", f"process {first.pid}")
        first.send_signal(signal.SIGUSR1)
        assert finish(first).returncode == 75
    assert frames(tmp_path) == [frame(tmp_path, 0)]
    assert frame(tmp_path, 0).stat().st_mtime_ns == written.st_mtime_ns


BUG_ON_RANK_1 = """
from polyhoop_mpi._engine.engine import Engine
from polyhoop_mpi._parallel.communicator import world
advance = Engine.advance
def faulty(engine, *arguments, **options):
    if world().rank == 1 and engine.step > 0:
        raise ZeroDivisionError("planted" + " here")
    return advance(engine, *arguments, **options)
Engine.advance = faulty
"""


@pytest.mark.parametrize("launcher", [mpich, pytest.param(open_mpi, marks=pytest.mark.slow)])
def test_an_error_on_one_rank_ends_the_job(tmp_path, undisturbed, launcher):
    result = run(command(launcher(2), tmp_path, *ENDLESS, program=tampered(BUG_ON_RANK_1)))
    assert result.returncode == 1, result.stderr
    assert "rank 1" in result.stderr
    assert result.stderr.count("ZeroDivisionError: planted here") == 1
    undisturbed.check(tmp_path, len(frames(tmp_path)) - 1)
