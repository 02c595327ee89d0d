"""What a user is told when a start, a call or a run is not what was meant."""

import json
import math
import re
from pathlib import Path

import numpy as np
import pytest
from layouts import TESTS
from shapely import Point, Polygon
from shapes import circle

from polyhoop_mpi import Frame, InputError, Run, Simulation, SimulationError
from polyhoop_mpi._cli.main import execute
from polyhoop_mpi._io.off.off_file import write_off
from polyhoop_mpi._simulation.console import remaining

SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1.0]])
RIGHT = np.array([1, 0])
HEXAGON = np.array([(-1, -0.7), (1, -0.7), (1.5, 0), (1, 0.7), (-1, 0.7), (-1.5, 0)])
SISTERS = TESTS / "faults/sisters_cross/case.toml"

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save_off(*outlines):
    count, sizes = len(outlines), np.array(list(map(len, outlines)))
    write_off(Path("in.off"), np.concatenate(outlines), sizes, -np.ones(count), np.zeros(count))
    return "in.off"


@pytest.mark.parametrize("outline", [HEXAGON, circle(1.2, 8), circle(1.1, 20)])
def test_a_coarse_input_is_refined_before_it_divides(outline):
    sim = Simulation.from_arrays([outline])
    sim.advance(1)
    area, after = Polygon(outline).area, sim.frame()
    assert len(after) == 2 and after["target_area"].sum() == pytest.approx(area, abs=1e-3)
    assert area - 0.2 * np.ptp(outline[:, 1]) < after["area"].sum() < area  # a gap of one edge


def test_a_moving_frame_is_refined_to_a_new_l_max_before_it_divides():
    last = Simulation(A_max=4, steps_per_frame=10).run(frames=1, quiet=True)[-1]
    sim = Simulation(last, A_max=3, l_max=0.05)
    sim.advance(1)
    assert len(sim.frame()) == 2 and sim.frame()["area"].sum() > last["area"][0] - 2 * 0.05


def crossed_pairs(frame):
    rings = dict(zip(frame["id"], (Polygon(o).exterior for o in frame.outlines), strict=True))
    pairs = [(a, b) for a in rings for b in rings if a < b and rings[a].crosses(rings[b])]
    return sorted(pairs + [(a, a) for a in rings if not rings[a].is_simple]), rings


def check_crossings(out, capsys):
    sim = Simulation(SISTERS, min_vertices_per_rank=1)
    run = sim.run(out)
    for frame in run:
        pairs, rings = crossed_pairs(frame)
        assert frame.crossings[["id_a", "id_b"]].tolist() == pairs
        for a, b, x, y in frame.crossings.tolist():
            assert a == b or Point(x, y).distance(rings[a].intersection(rings[b])) < 0.25
    counts = [len(frame.crossings) for frame in run]
    summary = json.loads((out / "summary.json").read_text())
    assert summary["crossings"] == counts[-1] > 0 == counts[0]
    assert summary["crossed_frames"] == np.count_nonzero(counts)
    warnings = re.findall(
        r"outlines cross at step (\d+).* near \(.*stiffer k_r", capsys.readouterr().err
    )
    assert warnings == [str(10 * np.flatnonzero(counts)[0])] * (sim.rank == 0)
    return run, np.flatnonzero(counts)[0]


def test_crossings_are_counted_told_once_and_can_stop_a_run(tmp_path, capsys):
    _, first = check_crossings(tmp_path / "out", capsys)
    assert execute([str(SISTERS), "--set", "stop_on_crossing=true"]) == 1
    assert "stop_on_crossing" in capsys.readouterr().err and len(Run("output")) == first + 1
    assert execute([str(SISTERS), "--resume"]) == 0
    sim = Simulation(SISTERS, stop_on_crossing=True)
    with pytest.raises(SimulationError, match="outlines cross"):
        sim.advance(1000)
    assert sim.step == 10 * first


@pytest.mark.mpi
def test_crossings_between_ranks_are_counted(mpi_tmp_path, capsys):
    run, _ = check_crossings(mpi_tmp_path / "out", capsys)
    assert len(set(run[-1]["rank"])) > 1


def test_an_explicit_value_beats_what_was_set_in_the_frame():
    types = {"soft": {"index": 1, "gamma": 500}}
    law = {"law": "normal", "mean": 9, "std": 1}
    sim = Simulation.from_arrays([circle(), circle(centre=(3, 0))], alpha=4, A_max=law, types=types)
    for name, value in (("alpha", 0), ("gamma", 7), ("k_l", 8)):
        sim.set(name, value)
    sim.set("A_max", 50, ids=0)
    last = sim.run(frames=0, quiet=True)[-1]

    kept, given = Simulation(last).frame(), Simulation(last, alpha=4, gam=1e3, A_max=law).frame()
    assert (kept["alpha"].tolist(), kept["gamma"].tolist()) == ([0, 0], [7, 7])
    assert (given["alpha"].tolist(), given["gamma"].tolist()) == ([4, 4], [1e3, 7])
    assert given["A_max"][0] < 15 and given["A_max"][1] == last["A_max"][1]
    assert given["k_l"].tolist() == [8, 8]
    assert Simulation(last, **{"types.soft.gamma": 500}).frame()["gamma"].tolist() == [7, 500]
    assert execute([str(last.path), "--set", "alpha=4", "--out", "again"]) == 0
    Path("case.toml").write_text(f"input = '{last.path}'\nalpha = 4")
    for frame in (Run("again")[0], Simulation("case.toml").frame()):
        assert frame["alpha"].tolist() == [4, 4]


@pytest.mark.parametrize(
    ("build", "place"),
    [
        (lambda: Simulation.from_arrays([SQUARE, SQUARE + RIGHT]), "from_arrays"),
        (lambda: Simulation.from_arrays([circle(), circle()[::-1]]), "from_arrays"),
        (lambda: Simulation(generate=[{"kind": "circles", "centers": [[0, 0]] * 2}]), "table 1"),
        (lambda: Simulation(generate=[{"kind": "circles"}] * 2), "table 2.*table 1"),
        (
            lambda: Simulation(
                save_off(SQUARE),
                generate=[{"kind": "outline", "points": (SQUARE + RIGHT).tolist(), "spacing": 1}],
            ),
            "table 1.*in.off",
        ),
    ],
)
def test_every_source_refuses_a_shared_edge(build, place):
    with pytest.raises(InputError, match=place) as refusal:
        build().frame()
    assert re.search("polygon 1 shares .* with polygon 0", str(refusal.value))


@pytest.mark.parametrize("shift", [(1, 0.5), (1, 1)])
def test_outlines_that_lie_on_each_other_are_named_unless_both_are_walls(shift, capsys):
    outlines = [SQUARE, SQUARE + shift, circle(centre=(9, 9))]
    Simulation.from_arrays(outlines, rigid=2).frame()
    assert "warning" not in capsys.readouterr().err
    Simulation.from_arrays(outlines).frame()
    assert "polygon 0 touches 1" in capsys.readouterr().err


def test_a_parameter_is_not_taken_for_an_attribute():
    sim = Simulation()
    for name, value in (("dt", 1e-5), ("gam", 5), ("Amax", 2), ("alpha", {"law": "normal"})):
        with pytest.raises(InputError, match=f"sim.{name} = .* would not change"):
            setattr(sim, name, value)
    sim.label, sim.count, sim.frames, sim.dt = "a", 3, [], 1e-4
    assert (sim.label, sim.count, sim.frames) == ("a", 3, [])


def test_what_is_aimed_only_at_walls_gets_a_warning(capsys):
    keys = {"rigid": 1, "types": {"wall": {"index": 0}}}
    sim = Simulation.from_arrays([circle(3), circle()], **keys)
    sim.add_force("attractor", strength=1, types="wall")
    sim.add_force("attractor", strength=1, types="default")
    sim.advance(1)
    assert capsys.readouterr().err.count("only rigid polygons have the type 'wall'") == 1
    sim.add_force("attractor", strength=1, types="wall")
    sim.set("propulsion", 1, ids=0)
    said = capsys.readouterr().err
    assert "acts on nothing" in said and "no effect on rigid polygons" in said


def test_set_takes_the_spellings_of_a_case_file():
    sim = Simulation()
    for name, value in (("gam", 5), ("Amax", 7), ("C", 0.5), ("TargetArea", 3)):
        sim.set(name, value)
    assert [sim.frame()[n][0] for n in ("gamma", "A_max", "Q", "target_area")] == [5, 7, 2, 3]
    with pytest.raises(InputError, match="is a key of the whole case"):
        sim.set("k_h", 0, ids=[0])


@pytest.mark.parametrize("outline", [2e-5 * SQUARE, circle(25)], ids=["metres", "pixels"])
@pytest.mark.parametrize("from_file", [False, True])
def test_a_wrong_unit_is_named_and_the_scale_that_is_offered_fits(outline, from_file, capsys):
    def build(**keys):
        return (
            Simulation(save_off(outline), **keys)
            if from_file
            else Simulation.from_arrays([outline], **keys)
        )

    build().frame()
    (warning,) = re.findall("warning: (.*)", capsys.readouterr().err)
    assert "unit of length" in warning
    scale = float(re.search(r"scale = (\S+)", warning)[1])
    run = build(scale=scale, steps_per_frame=500).run(frames=1, quiet=True)
    assert "warning" not in capsys.readouterr().err
    assert np.array_equal(run[0].points, scale * outline) and len(run[1]) == 1
    assert np.array_equal(Simulation(run[1]).frame().points, run[1].points)
    for source in (run[1], None):
        with pytest.raises(InputError, match="scale acts on an OFF file or on arrays"):
            Simulation(source, scale=2).frame()


def check_blow_up(out):
    sim = Simulation.from_arrays(
        [circle(), circle(centre=(30, 40))], A_max=9, min_vertices_per_rank=1
    )
    sim.set("k_l", 1e8, ids=1)
    sim.set("Q", 1.01)
    with pytest.raises(SimulationError, match=r"polygon 1 at .*blown_up\.vtkhdf") as failure:
        sim.run(out, quiet=True)
    place = re.search(r"at \((\S+), (\S+)\)", str(failure.value)).groups()
    for frame in (sim.frame(), Frame(out / "blown_up.vtkhdf")):
        assert frame.step == sim.step > 0
        assert np.hypot(*(frame.outlines[1] - np.array(place, float)).T).min() < 1e-3
    assert len(Run(out)) == 1
    return frame


def test_a_blow_up_says_where_and_can_be_looked_at(tmp_path):
    check_blow_up(tmp_path / "out").render("wreck.png", "area")
    assert Path("wreck.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.mpi
def test_a_blow_up_on_another_rank_can_be_looked_at(mpi_tmp_path):
    assert len(set(check_blow_up(mpi_tmp_path / "out")["rank"])) == 2


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            "alpha = { " + ".".join("a" * 500) + " = 1 }",
            "case.toml:1: this key is nested too deeply",
        ),
        ("alpha = " + "{ a.a.a.a.a.a.a.a = " * 15 + "1" + "}" * 15, "nested too deeply"),
        ("[[generate]]\nkind = 'circles'\nframes = 3", "case.toml:3: .*move it up"),
        ("[types.a]\nframes = 3", "case.toml:2: .*move it up"),
        ("[[forces]]\nbuiltin = 'attractor'\n[forces.parameters]\nframes = 3", "move it up"),
    ],
    ids=range(5),
)
def test_odd_case_files_get_their_cause(text, cause):
    Path("case.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        Simulation("case.toml").frame()


def test_endless_nesting_from_python_is_refused():
    table = {}
    table["a"] = table
    for keys in ({"alpha": table}, {"generate.0." + ".".join("a" * 5000): 1}):
        with pytest.raises(InputError, match="nested too deeply"):
            Simulation(**keys)


@pytest.mark.parametrize("text", ["", "# gamma = 3\n"])
def test_an_empty_case_file_gets_a_warning(text, capsys):
    Path("case.toml").write_text(text)
    Simulation("case.toml", frames=1)
    assert "case.toml: sets no key" in capsys.readouterr().err


def test_ten_thousand_types_need_no_table_of_all_pairs(capsys):
    types = {f"t{i}": {} for i in range(10_000)}
    pairs = [{"types": ["t7", "t9999"], "k_h": 0}]
    outlines = [circle(centre=(2.015 * i, 0)) for i in range(3)]
    sim = Simulation.from_arrays(outlines, type=["t7", "t9999", "t5"], types=types, pairs=pairs)
    assert len(sim._driver.engine._world.laws.pairs) == 9
    assert capsys.readouterr().err.count("warning") == 11
    one_contact = Simulation.from_arrays(outlines[1:]).frame().energy["contact"]
    assert sim.frame().energy["contact"] == one_contact < 0
    assert len(Simulation(sim.run(frames=0, quiet=True)[0]).frame()) == 3
    with pytest.raises(InputError, match="at most 2,048 types"):
        Simulation(types=types, pairs=[{"types": [name, name]} for name in types])


def test_the_time_left_ends_at_the_polygon_limit():
    census = [(0, 10), (100, 20), (200, 40)]
    assert remaining(census, 10_000, 0) == (9800, 9800)
    assert remaining(census, 10_000, 160) == pytest.approx((200, 300 / math.log(2)))
    assert remaining(census, 300, 160) == pytest.approx((100, 100 / math.log(2)))
