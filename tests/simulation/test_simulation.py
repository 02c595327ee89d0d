"""The public Simulation, as a script uses it."""

import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from launching import mpirun, run, same_bits

from polyhoop_mpi import InputError, Run, Simulation

ANGLES = np.linspace(0, 2 * np.pi, 24, endpoint=False)
CIRCLE = 0.5 * np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
PAIR = [CIRCLE, CIRCLE + np.array([3, 0])]
TYPES = {"soft": {"gamma": 50, "alpha": 3}}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_arrays_are_copied_and_put_in_order():
    clockwise = np.array([[0, 0], [0, 2], [1, 2], [1, 0], [0, 0]], float)
    sim = Simulation.from_arrays(
        [clockwise, PAIR[1].tolist()], phase=[1, -1], type=["default", "soft"], types=TYPES
    )
    clockwise[:] = 0
    frame = sim.frame()
    assert (frame["area"][0], frame["size"][0]) == (2, 4)
    assert (frame.outlines[1] == PAIR[1]).all()
    assert (frame["phase"].tolist(), frame["gamma"].tolist()) == ([1, -1], [1e3, 50])


def test_a_frame_is_a_copy_and_shows_as_a_picture():
    sim = Simulation()
    before = sim.frame()
    assert sim.advance(50) is True
    assert (sim.step, sim.time, sim.rank, before.step) == (50, 50 * 1e-4, 0, 0)
    assert (sim.frame()["target_area"] - before["target_area"])[0] == pytest.approx(50e-4)
    assert sim._repr_png_().startswith(b"\x89PNG")


def test_advance_tells_when_the_ensemble_has_died_out():
    sim = Simulation(A_min=3, alpha=-5)
    assert sim.advance(5000) is False
    assert len(sim.frame()) == 0
    sim.set("gamma", 1)
    assert sim.step < 5000


def test_a_value_that_is_set_acts_as_if_the_case_had_it():
    changed = Simulation.from_arrays(PAIR)
    changed.set("k_b", 0.5)  # a term that was switched off
    changed.set("gamma", [7, 50], ids=[1, 0])
    changed.set("gamma", 1e3, ids=1)
    changed.set("alpha", [3, 1])
    typed = Simulation.from_arrays(PAIR, types=TYPES, k_b=0.5)
    typed.set("type", "soft", ids=[0])
    given = Simulation.from_arrays(PAIR, type=["soft", "default"], types=TYPES, k_b=0.5)
    for sim in (changed, typed, given):
        sim.advance(100)
    assert changed.frame().points.tobytes() == given.frame().points.tobytes()
    assert typed.frame().points.tobytes() == given.frame().points.tobytes()
    assert typed.frame()["type"].tolist() == [1, 0]


def test_a_force_added_in_mid_run_drives_its_type_at_the_terminal_speed():
    sim = Simulation.from_arrays(PAIR, type=[1, 0], types={"blown": {}}, alpha=0, c_v=50)
    sim.advance(10)
    sim.add_force(lambda r, v, t, polygon, pull: (0, pull), types="blown", pull=100)
    sim.advance(4000)
    blown, still = np.split(sim.frame().velocities, sim.frame().offsets[1:2])
    assert blown.mean(axis=0) == pytest.approx([0, 100 / 50], abs=1e-6)
    assert still.mean(axis=0) == pytest.approx([0, 0], abs=1e-6)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda sim: Simulation(gama=1), "did you mean 'gamma'"),
        (lambda sim: Simulation({"gamma": 1}), "parameters are keywords"),
        (lambda sim: Simulation(threads=0.5), "threads must be a whole number"),
        (lambda sim: Simulation.from_arrays([]), "no outlines"),
        (lambda sim: Simulation.from_arrays(CIRCLE), "one array of the shape"),
        (lambda sim: Simulation.from_arrays([CIRCLE, CIRCLE * np.nan]), "outline 1"),
        (lambda sim: Simulation.from_arrays([[(0, 0), (1,)]]), "outline 0: needs numbers"),
        (lambda sim: Simulation.from_arrays(PAIR, phase=0), "1 or -1"),
        (lambda sim: Simulation.from_arrays(PAIR, type="hard"), "unknown type 'hard'"),
        (lambda sim: Simulation.from_arrays(PAIR, input="a.off"), "arrays are the input"),
        (lambda sim: sim.advance(-1), "from 0 up"),
        (lambda sim: sim.set("area", 1), "did you mean 'target_area'"),
        (lambda sim: sim.set("k_a", -1), "0 or more"),
        (lambda sim: sim.set("gamma", np.nan), "gamma"),
        (lambda sim: sim.set("target_area", 0), "above 0"),
        (lambda sim: sim.set("gamma", [1, 2, 3]), "each of the 2 polygons"),
        (lambda sim: sim.set("gamma", 1, ids=[0, 99]), "99"),
        (lambda sim: sim.set("gamma", 1, ids=[True, False]), "whole numbers"),
        (lambda sim: sim.set("gamma", [1, 2], ids=[0, 0]), "twice"),
        (lambda sim: sim.add_force(print), "must be a function"),
        (lambda sim: sim.add_force("attractor", types="x", strength=1), "unknown type 'x'"),
        (lambda sim: sim.add_force("attractor", strength=[1]), "must be a number"),
        (lambda sim: sim.add_callback(print, every=0), "from 1 up"),
        (lambda sim: sim.run(resume=True, overwrite=True), "not both"),
        (lambda sim: sim.run(walltime="1:00:00"), "seconds"),
    ],
)
def test_a_wrong_call_is_refused_and_changes_nothing(call, cause):
    sim = Simulation.from_arrays(PAIR)
    with pytest.raises(InputError, match=cause):
        call(sim)
    assert sim.advance()
    assert sim.frame()["gamma"].tolist() == [1e3, 1e3]


def test_callbacks_fall_on_multiples_and_before_the_frame_is_written():
    sim, calls = Simulation(steps_per_frame=10), []
    sim.advance(3)
    sim.add_callback(lambda sim: calls.append(sim.step), every=4)
    sim.add_callback(lambda sim: sim.set("gamma", sim.step))
    sim.advance(2)
    frames = sim.run(frames=2, quiet=True)
    assert calls == [4, 8, 12, 16, 20]
    assert [(frame.number, frame["gamma"][0]) for frame in frames] == [(1, 10), (2, 20)]


def test_a_callback_cannot_step():
    sim = Simulation()
    sim.add_callback(Simulation.advance, every=1)
    with pytest.raises(InputError, match="from a callback"):
        sim.advance()


def test_a_second_run_goes_on_from_memory_and_never_overwrites_with_nothing(capsys):
    sim = Simulation(steps_per_frame=10)
    sim.run(frames=1, quiet=True)
    sim.set("gamma", 5)
    assert [frame["gamma"][0] for frame in sim.run(frames=2, quiet=True)] == [1e3, 1e3, 5]
    with pytest.raises(InputError, match="raise frames"):
        sim.run(overwrite=True)
    assert len(Run("output")) == 3
    assert capsys.readouterr().out == ""


def test_a_frame_of_a_run_starts_a_simulation():
    last = Simulation(frames=1, steps_per_frame=10, k_b=0.1).run(quiet=True)[-1]
    first = Simulation(last, gamma=3).frame()
    assert (first.points == last.points).all()
    assert (first.step, first["k_b"][0], first["gamma"][0]) == (0, 0.1, 3)


def test_a_finished_run_is_resumed_into_its_last_state():
    last = Simulation(frames=1, steps_per_frame=10).run(quiet=True)[-1]
    sim = Simulation(frames=1, steps_per_frame=10)
    sim.run(resume=True)
    assert sim.step == 10
    assert (sim.frame().points == last.points).all()


@pytest.mark.parametrize("in_memory", [True, False])
def test_a_stopped_run_goes_on_with_each_event_once(in_memory, monkeypatch):
    def dividing():
        return Simulation(A_max=3, frames=1, steps_per_frame=2000)

    dividing().run("whole")
    sim, handler = dividing(), signal.getsignal(signal.SIGUSR1)
    sim.add_callback(lambda sim: sim.step == 7 and os.kill(os.getpid(), signal.SIGUSR1), every=7)
    if in_memory:
        monkeypatch.setattr(sys, "ps1", ">>> ", raising=False)
    with pytest.raises(KeyboardInterrupt if in_memory else SystemExit) as caught:
        sim.run()
    assert caught.value.args == (() if in_memory else (75,))
    assert signal.getsignal(signal.SIGUSR1) == handler
    assert sim.step == 7
    last = (sim if in_memory else dividing()).run(resume=True)[-1]
    same_bits("whole/frame000001.vtkhdf", "output/frame000001.vtkhdf")
    assert last.counts["divisions"] == 1


def test_ctrl_c_leaves_a_whole_step():
    sim, plain = Simulation(), Simulation()
    sim.add_callback(lambda sim: sim.step == 5 and os.kill(os.getpid(), signal.SIGINT), every=5)
    with pytest.raises(KeyboardInterrupt):
        sim.advance(100)
    sim.advance(100 - sim.step)
    plain.advance(100)
    assert sim.frame().points.tobytes() == plain.frame().points.tobytes()


def test_it_runs_outside_the_main_thread():
    with ThreadPoolExecutor() as pool:
        assert len(pool.submit(Simulation(frames=1, steps_per_frame=5).run).result()) == 2


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("assert find_launcher().rank == 0, 'oh dear'", ""),
        ("", "assert sim.rank == 0, 'oh dear'"),
    ],
)
def test_an_uncaught_error_on_one_rank_ends_the_job(before, after):
    script = f"""if True:
        import polyhoop_mpi
        from polyhoop_mpi._parallel.environment import find_launcher
        {before}
        sim = polyhoop_mpi.Simulation()
        {after}
        sim.advance(10)
    """
    result = run([*mpirun(2), sys.executable, "-c", script], timeout=120)
    assert result.returncode != 0
    assert "Rank 1 ends the job" in result.stderr
    assert "AssertionError: oh dear" in result.stderr


def test_a_run_from_a_frame_does_not_inherit_the_polygon_limit():
    ended = Simulation(alpha=5, max_polygons=2, frames=1).run("ended", quiet=True)
    assert len(ended[-1]) == 2
    assert Simulation(ended[-1]).advance(10)
