"""Whole scripts and commands, as they go wrong in the field: restarted, repeated, or at odds."""

import gc
import json
import re
import signal
import sys
import weakref
from pathlib import Path

import numpy as np
import pytest
from launching import ROOT, mpirun, run, same_bits
from shapes import circle

from polyhoop_mpi import Run, Simulation

COMMAND = Path(sys.executable).with_name("polyhoop-mpi")
PAIR = [circle(0.5, 24), circle(0.5, 24, (1.02, 0))]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def wind(position, velocity, time, polygon, speed=3.0):
    return speed, 0.0


def in_stages(out, stop_at=None, how=None):
    sim = Simulation.from_arrays(PAIR, steps_per_frame=20, min_vertices_per_rank=1)
    sim.add_callback(lambda sim: sim.step == stop_at and how(sim), every=5)
    first = sim.run(out, frames=1, resume=True, quiet=True)
    sim.set("target_area", 1.1 * first[-1]["target_area"])
    sim.add_force(wind)
    sim.run(out, frames=3, resume=True, quiet=True)
    sim.set("gamma", 2 * sim.frame()["gamma"])
    return sim.run(out, frames=5, resume=True, quiet=True)


def kill(_sim):
    raise SystemExit


def stop_and_save(_sim):
    signal.raise_signal(signal.SIGUSR1)


def check_stages(folder, stop_at, how):
    whole = in_stages(folder / "whole")
    with pytest.raises(SystemExit):
        in_stages(folder / "broken", stop_at, how)
    for _ in range(2):  # to its end, and once more when it is finished
        same_bits(whole[-1].path, in_stages(folder / "broken")[-1].path)
    assert set(whole[-1]["gamma"]) == {2e3} and whole[-1].velocities[:, 0].mean() > 0.01
    return whole


@pytest.mark.parametrize("how", [kill, stop_and_save])
@pytest.mark.parametrize("stop_at", [10, 20, 25, 50, 65, 90])
def test_a_script_in_stages_resumes_with_each_change_once(tmp_path, stop_at, how):
    check_stages(tmp_path, stop_at, how)


@pytest.mark.mpi
def test_a_script_in_stages_resumes_on_several_ranks(mpi_tmp_path):
    assert len(set(check_stages(mpi_tmp_path, 50, stop_and_save)[-1]["rank"])) == 2


def test_a_stage_whose_last_frame_was_deleted_does_not_apply_its_change_twice():
    def script(out, last):
        sim = Simulation(steps_per_frame=10)
        sim.run(out, frames=1, resume=True, quiet=True)
        sim.set("gamma", 2 * sim.frame()["gamma"])
        return sim.run(out, frames=last, resume=True, quiet=True)[-1].path

    script("broken", 2)
    Path("broken/frame000001.vtkhdf").unlink()
    same_bits(script("whole", 4), script("broken", 4))


def test_each_run_counts_its_own_steps():
    sim = Simulation(steps_per_frame=10)
    sim.advance(3)
    for frames, steps in ((1, 7), (4, 30)):
        sim.run(frames=frames, quiet=True)
        summary = json.loads(Path("output/summary.json").read_text())
        assert (summary["steps"], summary["vertex_updates"]) == (steps, 40 * steps)


def test_the_manuals_force_runs_again_in_a_new_process_on_the_warm_cache():
    page = (ROOT / "docs/forces.md").read_text("utf-8")
    for text, name in re.findall(r"```\w+\n(# (\w+\.\w+)\n.*?)```", page, re.DOTALL):
        Path(name).write_text(text)
    script = "import flow, polyhoop_mpi as p; p.Simulation().add_force(flow.shear, rate=0.5)"
    assert run([sys.executable, "-c", script]).returncode == 0
    for frames in (1, 2, 3):
        result = run([COMMAND, "sheared.toml", "--resume", "--frames", frames])
        assert result.returncode == 0, result.stderr
    assert "Compiling" not in result.stderr and len(Run("output")) == 4


def test_a_simulation_that_is_dropped_is_freed_at_once():
    script = {"Simulation": Simulation}
    exec("def push(r, v, t, polygon, size):\n    return size * 0.137, 0.0", script)
    worlds = []
    for size in range(3):
        script["sim"] = sim = Simulation()
        sim.add_force(script["push"], size=size)
        sim.add_callback(lambda sim: sim.frame(), every=1)
        sim.advance(2)
        worlds.append(weakref.ref(sim._driver.engine._world))
    gc.collect()
    assert [world() is not None for world in worlds] == [False, False, True]
    gc.disable()
    try:
        del sim, script["sim"]
        assert worlds[-1]() is None
    finally:
        gc.enable()


def on_two_ranks(body):
    script = f"from polyhoop_mpi import Simulation\nsim = Simulation()\n{body}"
    return run([*mpirun(2), sys.executable, "-c", script], timeout=120)


@pytest.mark.parametrize(
    ("body", "other"),
    [
        ("if sim.rank == 0: sim.frame()", "the end of the script"),
        ("if sim.rank == 0: sim.frame()\nsim.advance(3)", "advance()"),
        (
            "sim.add_callback(lambda s: s.rank or s.frame(), 1); sim.advance(3)",
            "the end of a callback",
        ),
    ],
)
def test_a_call_on_one_rank_alone_ends_the_job_with_a_message(body, other):
    result = on_two_ranks(body)
    assert result.returncode != 0
    assert f"rank 0 has reached frame(), but rank 1 {other}" in result.stderr


def test_ranks_that_pass_different_arguments_are_told():
    result = on_two_ranks(
        "sim.advance(2); sim.set('gamma', [5.0]); sim.run('same', frames=1, quiet=True)\n"
        "import sys; print('so far', file=sys.stderr, flush=True) if sim.rank == 0 else 0\n"
        "sim = Simulation(gamma=500 + sim.rank)\n"
        "sim.advance(3 + sim.rank)\n"
        "for _ in range(2): sim.set('k_l', 1e4 + sim.rank)\n"
        "assert (sim.step, sim.frame()['gamma'][0], sim.frame()['k_l'][0]) == (3, 500, 1e4)"
    )
    assert result.returncode == 0, result.stderr
    before, after = result.stderr.split("so far")
    assert "warning" not in before
    assert re.findall(r"warning: (\w+)\(\): rank 1 passed", after) == [
        "Simulation",
        "advance",
        "set",
    ]


@pytest.mark.mpi
def test_a_frame_is_gathered_in_messages_of_bounded_size(monkeypatch):
    sim = Simulation.from_arrays(PAIR, min_vertices_per_rank=1)
    monkeypatch.setattr("polyhoop_mpi._parallel.communicator._LONGEST_MESSAGE", 100)
    frame = sim.frame()
    assert np.array_equal(frame.points, np.concatenate(PAIR)) and len(set(frame["rank"])) == 2
    assert frame.contacts.tolist() == [[0, 1]]
