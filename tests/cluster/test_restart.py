"""Whatever happens to a job, resuming it gives the run that would have been."""

import json
import random
import shutil
import signal
import time

import h5py
import pytest
from cluster.jobs import (
    ENDLESS,
    LAST_FRAME,
    assert_one_message,
    command,
    frame,
    frames,
    mpich,
    rank_pids,
    running,
    signal_all,
    succeed,
    wait_until,
)
from launching import finish, run

from polyhoop_mpi._io.frames.restart import read_events


def drafts(folder):
    return list(folder.glob(".*.partial"))


def test_the_case_gives_a_restart_something_to_get_wrong(undisturbed):
    later = [frame(undisturbed.folder, number) for number in range(2, LAST_FRAME + 1)]
    assert sum(len(read_events(path)) > 0 for path in later) >= 2


def test_a_job_killed_in_mid_write_resumes_on_another_layout(tmp_path, undisturbed):
    with running(command(mpich(2), tmp_path, *ENDLESS), frame(tmp_path, 1)) as job:
        ranks = rank_pids(job)
        while True:  # freeze the ranks, to be sure that the write is still going on
            wait_until(lambda: drafts(tmp_path), job, pause=0.0005)
            signal_all(ranks, signal.SIGSTOP)
            time.sleep(0.1)
            if drafts(tmp_path):
                break
            signal_all(ranks, signal.SIGCONT)
        signal_all(ranks)
        assert finish(job).returncode != 0
    assert drafts(tmp_path)

    last = len(frames(tmp_path)) + 1
    succeed(command(mpich(3), tmp_path, "--resume", "--frames", last, "--threads", 2))
    undisturbed.check(tmp_path, last)
    assert not drafts(tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["ranks"], summary["threads"]) == (3, 2)
    with h5py.File(frame(tmp_path, last)) as file:
        assert set(file["VTKHDF/CellData/rank"][()]) == {0, 1, 2}


@pytest.mark.slow
def test_a_job_killed_again_and_again_at_random_moments(tmp_path, undisturbed):
    chance = random.Random(1)
    for ranks, threads in [(1, 1), (3, 1), (1, 2), (2, 2), (4, 1), (2, 1)]:
        words = command(mpich(ranks), tmp_path, "--resume", *ENDLESS, "--threads", threads)
        with running(words, frame(tmp_path, len(frames(tmp_path)))) as job:
            pids = rank_pids(job)
            time.sleep(chance.uniform(0, 0.1))
            signal_all([chance.choice(pids)])  # the launcher must see to the others
            assert finish(job).returncode not in (0, 75)
    last = len(frames(tmp_path))
    succeed(command([], tmp_path, "--resume", "--frames", last))
    undisturbed.check(tmp_path, last)


def cut_short(path):
    path.write_bytes(path.read_bytes()[:-1000])


def lose_a_block(path):
    with h5py.File(path) as file:
        start = file["VTKHDF/Points"].id.get_offset()
    with path.open("r+b") as file:
        file.seek(start + 4096)
        file.write(bytes(4096))


@pytest.mark.parametrize(
    ("damage", "ranks"), [(lose_a_block, 2), pytest.param(cut_short, 1, marks=pytest.mark.slow)]
)
def test_a_damaged_last_frame_is_reported_and_made_again(tmp_path, undisturbed, damage, ranks):
    for number in range(3):
        shutil.copy(frame(undisturbed.folder, number), tmp_path)
    damage(frame(tmp_path, 2))
    result = succeed(command(mpich(ranks), tmp_path, "--resume"))
    assert result.stderr.count("frame000002.vtkhdf: is damaged") == 1
    assert "resuming from frame000001.vtkhdf" in result.stderr
    undisturbed.check(tmp_path)


@pytest.mark.slow
def test_resuming_with_another_case_names_the_difference(tmp_path, undisturbed):
    for number in range(2):
        shutil.copy(frame(undisturbed.folder, number), tmp_path)
    result = run(command(mpich(2), tmp_path, "--resume", "--set", "gamma=700", "--seed", 5))
    assert_one_message(result, 2, "gamma", "700", "seed")
    undisturbed.check(tmp_path, 1)
