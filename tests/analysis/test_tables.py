"""Tables, shapes, neighbour exchanges, and pictures in a notebook."""

import math

import numpy as np
import pandas
import pytest
from samples import ensemble_of, save
from shapes import circle

from polyhoop_mpi import InputError, Run, Simulation


def test_pandas_takes_the_tables_as_they_are(tmp_path):
    keys = {"A_max": 2.0, "steps_per_frame": 5, "types": {"a": {"count": 1, "A_max": math.inf}}}
    outlines = [circle(), circle(centre=(3, 0))]
    run = Simulation.from_arrays(outlines, **keys).run(tmp_path, frames=2, quiet=True)
    table = pandas.DataFrame(run.table())
    assert table.groupby("frame").size().tolist() == [2, 3, 3]
    last = pandas.DataFrame(run[-1].table())
    assert sorted(last["type"]) == ["a", "default", "default"]
    np.testing.assert_array_equal(last[["stress_xx", "stress_yy", "stress_xy"]], run[-1]["stress"])
    assert run.parameters["A_max"] == 2 and run.parameters["types"]["a"]["A_max"] == math.inf


@pytest.mark.parametrize("angle", [-1.2, 0, 0.7])
def test_an_ellipse_has_its_elongation_and_orientation(angle):
    turn = np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
    frame = Simulation.from_arrays([circle(count=64) * [1.25, 0.5] @ turn + 100]).frame()
    assert (frame["elongation"][0], frame["orientation"][0]) == pytest.approx(
        (2.5, angle), abs=1e-9
    )


@pytest.mark.parametrize("between", [[], [[]], [[(0, 1), (2, 3)]], [[], [(0, 1)]]])
def test_an_exchange_counts_once_whatever_the_frames_catch_of_it(tmp_path, between):
    ring = [(0, 2), (0, 3), (1, 2), (1, 3)]
    four = ensemble_of([circle(centre=(3 * k, 0)) for k in range(4)])
    for number, diagonals in enumerate([[(0, 1)], *between, [(2, 3)], [(2, 3)]]):
        save(tmp_path, four, number, contacts=ring + diagonals)
    found = pandas.DataFrame(Run(tmp_path).neighbor_exchanges()).drop(columns="time")
    assert found.to_numpy().tolist() == [[len(between) + 1, 0, 1, 2, 3]]


def test_a_picture_takes_an_array_of_ones_own_and_shows_in_a_notebook():
    frame = Simulation.from_arrays([circle(), circle(centre=(3, 0))]).frame()
    pictures = [frame.render(color=values)._repr_png_() for values in ([0.5, 2], [2, 0.5])]
    assert pictures[0].startswith(b"\x89PNG") and pictures[0] != pictures[1]
    assert "value" not in frame
    with pytest.raises(InputError, match="one number for each of the 2 polygons"):
        frame.render(color=[1, 2, 3])
