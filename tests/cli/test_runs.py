"""The command line, from its words to its files, messages and exit status."""

import json
import os
import pty
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from launching import CLI, mpirun, run, run_cli, same_bits

from polyhoop_mpi import Run
from polyhoop_mpi._cli.main import execute
from polyhoop_mpi._start.catalog import examples

SHORT = "--frames 2 --steps-per-frame 20"
SQUARE = "OFF\n4 1 0\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n4 0 1 2 3\n"
FORCE = """\
open("ran", "w").close()
def wind(position, velocity, time, polygon, speed):
    return polygon.c_v * speed, 0
"""
WINDY = '[[forces]]\nfile = "wind.py"\nfunction = "wind"\nparameters = {speed = 2}\n'


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def cli(line, status=0):
        found = execute(line.split())
        out, err = capsys.readouterr()
        err = re.sub(r"Compiling kernels.*\n", "", err)
        assert found == status, err
        if status == 2:
            assert re.fullmatch(r"polyhoop-mpi: error: .*\n", err)
        return SimpleNamespace(out=out, err=err)

    return cli


def summary(folder="output"):
    return json.loads(Path(folder, "summary.json").read_text())


def contents(folder="output"):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_the_default_run_reports_each_frame_and_its_speed(cli):
    result = cli(f"{SHORT} --threads 1")
    assert "Input: one cell, a regular 40-gon" in result.out
    assert re.findall(r"^frame (\d)/2: t = ([\d.]+), 1 polygon,", result.out, re.MULTILINE) == [
        ("0", "0"),
        ("1", "0.002"),
        ("2", "0.004"),
    ]
    assert "million vertex updates a second" in result.out
    assert re.search(r"min +mean +max", result.out)
    assert result.err == ""
    expected = {"ranks": 1, "threads": 1, "steps": 40, "polygons": 1, "vertices": 40}
    assert summary().items() >= (expected | {"vertex_updates": 1600, "status": "done"}).items()
    assert summary()["step_seconds"] > 0
    manual = (Path(__file__).parents[2] / "docs/cli.md").read_text()
    assert [key for key in summary() if f"`{key}`" not in manual] == []


def test_ensemble_off_is_read_unless_something_else_is_named(cli):
    Path("ensemble.off").write_text(SQUARE)
    assert "Input: ensemble.off" in cli("--frames 0").out
    assert Run("output")[0]["area"] == [1]
    assert "40-gon" in cli("--example growth --frames 0 --overwrite").out


@pytest.mark.parametrize(
    ("text", "area"), [("# mine\n" + SQUARE, 1), ("# mine\nh = 0.02\n", 3.129)]
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_file_with_another_suffix_is_known_by_its_content(cli, text, area, encoding):
    Path("start.txt").write_text(text, encoding)
    cli("start.txt --frames 0")
    assert Run("output")[0]["area"] == pytest.approx([area], abs=1e-3)


def test_flags_beat_settings_which_beat_the_file(cli):
    Path("case.toml").write_text("gam = 5\nk_a = 7\nNf = 9\nNs = 3\n")
    cli("case.toml --set gamma=4 --set gamma=6 --set frames=4 --frames 1")
    last = Run("output")[-1]
    assert (last.step, last["gamma"][0], last["k_a"][0]) == (3, 6, 7)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("missing.toml", "missing.toml"),
        ("missing.off", "missing.off"),
        ("missing.vtkhdf", "missing.vtkhdf"),
        ("frame000001.vtp", "use the .vtkhdf frame"),
        (".", "is a folder"),
        ("foam", "--example foam"),
        ("exmples", "polyhoop-mpi examples"),
        ("gamma=3", "--set gamma=3"),
        ("--example fom", "'foam'"),
        ("--set gamme=1", "'gamma'"),
        ("--set dt=-1", "above 0"),
        ("a.off --set input=b.off", "is the input already"),
        ("--set forces.0.builtin=atractor", "did you mean 'attractor'"),
        ("--set forces.0.file=no.py --set forces.0.function=f", "no.py"),
        ("convert nowhere", "nowhere"),
        ("render nowhere", "nowhere"),
        ("export nowhere", "nowhere"),
    ],
)
def test_bad_input_gives_one_message_and_leaves_nothing(cli, line, cause):
    assert cause in cli(line, 2).err
    assert os.listdir() == []


def test_frames_are_replaced_only_when_asked_and_only_by_a_good_run(cli):
    cli(SHORT)
    before = contents()
    assert "--overwrite" in cli(SHORT, 2).err
    cli("missing.off --overwrite", 2)
    assert contents() == before
    cli("--frames 0 --overwrite")
    assert len(Run("output")) == 1


def test_resume_uses_the_stored_case_and_refuses_another(cli):
    noisy = "--set kT=0.1 --seed 3 --steps-per-frame 20"
    cli(f"{noisy} --frames 4 --out whole")
    cli(f"{noisy} --frames 2 --resume")
    before = contents()
    assert "gamma: 5.0 vs 1000.0" in cli("--resume --set gamma=5 --frames 4", 2).err
    finished = cli("--resume")
    assert (finished.out.count("\n"), finished.err) == (1, "")
    assert contents() == before
    assert "Resuming from output/frame000002.vtkhdf" in cli("--resume --frames 4").out
    same_bits("whole/frame000004.vtkhdf", "output/frame000004.vtkhdf")
    assert (summary()["steps"], summary()["last_step"]) == (40, 80)


def test_resume_needs_no_input_file_and_makes_up_a_lost_summary(cli):
    Path("square.off").write_text(SQUARE)
    cli(f"square.off {SHORT}")
    os.remove("square.off")
    os.remove("output/summary.json")
    cli(f"square.off {SHORT} --resume")
    assert (summary()["status"], summary()["last_step"]) == ("done", 40)


def test_walltime_saves_and_gives_75(cli):
    assert "Stopped by the wall time" in cli(f"{SHORT} --walltime 0:00:00", 75).err
    assert summary()["status"] == "stopped"
    cli("--resume")
    assert [frame.step for frame in Run("output")] == [0, 20, 40]


def test_a_frame_starts_a_new_run_with_its_parameters(cli):
    cli(f"{SHORT} --set k_a=2e5")
    cli("output/frame000002.vtkhdf --set gamma=7 --frames 1 --out next")
    old, (first, last) = Run("output")[-1], Run("next")
    assert (first.points == old.points).all()
    assert (first.velocities == old.velocities).all()
    assert (first.step, last.step, last["gamma"][0], last["k_a"][0]) == (0, 20, 7, 2e5)


def test_only_the_users_own_case_runs_code(cli):
    Path("wind.py").write_text(FORCE)
    Path("case.toml").write_text(WINDY)
    cli(f"case.toml {SHORT}")
    assert Run("output")[-1].velocities[:, 0].mean() > 0.05
    os.remove("ran")
    assert "name its case file" in cli("--resume --frames 3", 2).err
    assert "'wind', which is left out" in cli("output/frame000002.vtkhdf --out a").err
    Path("calm.toml").write_text('input = "output/frame000002.vtkhdf"\nframes = 0')
    for line in ("calm.toml --out b", "convert output", "export output", "render b --size 100"):
        cli(line)
    assert not Path("ran").exists()

    Path("wind.py").write_text(FORCE.replace(", 0", ", 1"))
    assert "'wind' has changed" in cli(f"case.toml {SHORT} --resume", 2).err
    Path("wind.py").write_text("# A remark.\n" + FORCE)
    cli(f"case.toml {SHORT} --frames 3 --resume")
    assert len(Run("output")) == 4


def test_a_force_that_fails_in_mid_run_is_named(cli):
    Path("wind.py").write_text(FORCE.replace("    return", "    assert time < 0.003\n    return"))
    Path("case.toml").write_text(WINDY)
    assert "wind.py:3: AssertionError" in cli(f"case.toml {SHORT}", 1).err
    assert (len(Run("output")), summary()["status"]) == (2, "failed")


def test_a_blow_up_is_warned_of_and_gives_1(cli):
    warning, error = cli("--set dt=0.02", 1).err.splitlines()
    assert warning.startswith("warning: ")
    assert "unstable" in warning
    assert error.startswith("polyhoop-mpi: error: ")


def test_crossing_outlines_are_named(cli):
    points = "0 0 0\n1 0 0\n0 1 0\n.2 .2 0\n2 .2 0\n.2 2 0\n"
    Path("two.off").write_text(f"OFF\n6 2 0\n{points}3 0 1 2\n3 3 4 5\n")
    assert "polygon 0 crosses 1" in cli("two.off --frames 0").err


@pytest.mark.parametrize(
    ("settings", "status", "says", "count"),
    [
        ("--set alpha=-5 --set A_min=3", "died_out", "died out", 0),
        ("--set alpha=5 --set max_polygons=2", "max_polygons", "Reached max_polygons", 2),
    ],
)
def test_a_run_that_ends_by_itself_writes_a_last_frame(cli, settings, status, says, count):
    assert says in cli(f"{settings} --steps-per-frame 5000").out
    _, last = Run("output")
    assert 0 < last.step < 5000
    assert (len(last), summary()["status"]) == (count, status)
    before = contents()
    assert says in cli("--resume").out
    assert contents() == before


def test_a_raised_polygon_limit_lets_the_run_go_on(cli):
    cli("--set alpha=5 --set max_polygons=2 --steps-per-frame 1000 --frames 2")
    cli("--resume --set max_polygons=0")
    assert Run("output")[-1].step == 2000


def test_examples_are_listed_and_written_out(cli):
    assert [line.split()[0] for line in cli("examples").out.splitlines()] == list(examples())
    assert "mine/case.toml" in cli("init vesicles mine").out
    assert "exists already" in cli("init foam mine", 2).err
    cli("mine/case.toml --frames 0")
    cli("--example vesicles --frames 0 --out ready")
    same_bits("output/frame000000.vtkhdf", "ready/frame000000.vtkhdf")


def test_a_terminal_gets_a_bar_in_place_of_lines(tmp_path):
    ours, theirs = pty.openpty()
    subprocess.run([*CLI, *SHORT.split()], cwd=tmp_path, stdout=theirs, check=True)
    shown = os.read(ours, 1 << 16).decode()
    os.close(ours)
    os.close(theirs)
    assert re.search(r"\rframe 2/2 100%\|.*\| 00:00 left", shown)
    assert "elapsed" not in shown


def test_a_closed_pipe_does_not_end_the_run(tmp_path):
    ours, theirs = os.pipe()
    os.close(ours)
    subprocess.run([*CLI, *SHORT.split()], cwd=tmp_path, stdout=theirs, check=True)
    os.close(theirs)
    assert len(Run(tmp_path / "output")) == 3


def test_a_mistyped_flag_is_told_once_on_several_ranks(tmp_path):
    result = run_cli("--frame", 3, ranks=3, cwd=tmp_path)
    assert (result.returncode, result.stderr.count("did you mean --frames")) == (2, 1)


def test_an_unexpected_error_on_one_rank_ends_the_job(tmp_path):
    script = """if True:
        from polyhoop_mpi._cli import commands, main
        def carry_out(arguments, comm, started):
            assert comm.rank == 0, "only here"
            comm.broadcast(None, root=1)
        commands.carry_out = carry_out
        raise SystemExit(main.main())
    """
    result = run([*mpirun(2), sys.executable, "-c", script], tmp_path, timeout=120)
    assert result.returncode == 1
    assert re.search(r"\(rank 1\): internal error.*only here", result.stderr, re.DOTALL)
