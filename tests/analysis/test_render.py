import io
import os
import sys

import matplotlib
import numpy as np
import pytest
from PIL import Image, ImageSequence
from samples import circle, ensemble_of, flip_bit, save, some_polygons

from polyhoop_mpi._analysis.frame import Frame
from polyhoop_mpi._analysis.picture import CONTAINER, OBSTACLE
from polyhoop_mpi._analysis.render import render
from polyhoop_mpi._analysis.style import PALETTE, PHASE_COLORS
from polyhoop_mpi._case.reader import load_case
from polyhoop_mpi._errors import InputError, SimulationError
from polyhoop_mpi._parallel.communicator import world

SIZE = 200
VIEW = (-10, 10, -10, 10)


def shade(image, x, y):
    """The colour at a point of VIEW, which fills the picture's lower left corner."""
    pixel = int((x + 10) * SIZE / 20), image.height - int((y + 10) * SIZE / 20)
    return matplotlib.colors.to_hex(np.array(image.convert("RGB").getpixel(pixel)) / 255)


def load(path):
    return Image.open(io.BytesIO(path.read_bytes()))


def picture(path, **options):
    (written,) = render(path, size=SIZE, **options)
    return load(written)


def test_concave_nested_and_rigid_polygons_come_out_right(tmp_path):
    cup = np.array([(1, -3), (7, -3), (7, 3), (5, 3), (5, -1), (3, -1), (3, 3), (1, 3)], float)
    # In an order that would hide the inner ones if they were painted as listed.
    nest = [circle(-4, 0, 1), circle(-4, 0, 2.5), circle(-4, 0, 4)]
    outlines = [*nest, cup, circle(0, 6.5, 1.5), circle(0, 0, 9.5)]
    ensemble = ensemble_of(outlines, phase=[1, -1, 1, 1, 1, -1], rigid=[0, 0, 0, 0, 1, 1])
    image = picture(save(tmp_path, ensemble), view=VIEW)
    drop, pocket = PHASE_COLORS[1], PHASE_COLORS[-1]
    assert [shade(image, x, 0) for x in (-4, -2.2, -0.8)] == [drop, pocket, drop]
    assert [shade(image, x, 1) for x in (2, 4, 6)] == [drop, CONTAINER, drop]
    assert (shade(image, 0, 6.5), shade(image, -9, -9)) == (OBSTACLE, "#ffffff")


def test_types_have_colours_of_their_own_whatever_their_names(tmp_path):
    case = load_case(None, {"types": {"$\\oops$": {"count": 1}, "_細胞": {"count": 1}}})
    ensemble = ensemble_of([circle(-5, 0, 3), circle(5, 0, 3)], type=[1, 2])
    save(tmp_path, ensemble, case=case)
    save(tmp_path, ensemble_of([]), 1)  # copied in from a run without types
    image = load(render(tmp_path, size=SIZE, view=VIEW)[0])
    assert (shade(image, -5, 0), shade(image, 5, 0)) == PALETTE[:2]


def test_values_map_onto_the_colour_scale(tmp_path):
    ensemble = ensemble_of([circle(x, 0, 2) for x in (-6, 0, 6)], A_max=[2, 3, np.inf])
    path = save(tmp_path, ensemble)
    image = picture(path, view=VIEW, color="A_max", limits=(2, 6), colormap="gray")
    assert [shade(image, x, 0) for x in (-6, 0, 6)] == ["#000000", "#404040", "#ffffff"]


def save_growth(folder):
    """One polygon that stays as it is, and one that grows and moves away."""
    for number in range(3):
        outlines = [circle(0, 0, 1), circle(3 + 4 * number, number, 1.5 + number)]
        save(folder, ensemble_of(outlines), number)


def test_a_series_keeps_its_view_and_its_colour_scale(tmp_path):
    save_growth(tmp_path)
    *pictures, movie = render(tmp_path, size=SIZE)
    assert [path.name for path in pictures] == [f"frame00000{n}.png" for n in range(3)]
    stills = [np.asarray(load(path)) for path in pictures]
    shots = [np.asarray(shot.convert("RGB")) for shot in ImageSequence.Iterator(load(movie))]
    for series in (stills, shots):
        assert len(series) == 3
        assert series[1][0, 0].tolist() == [255, 255, 255]
        resting = [pixels[25:, :31] for pixels in series]
        assert (resting[0] < 200).any(axis=2).sum() > 400
        assert np.array_equal(resting[0], resting[1]) and np.array_equal(resting[0], resting[2])
        assert not np.array_equal(series[0][25:], series[1][25:])
    assert np.abs(np.array(shots, int) - stills).max() < 24


def test_out_chooses_between_a_picture_and_a_movie(tmp_path):
    save_growth(tmp_path)
    out = tmp_path / "new"
    assert render(tmp_path, out=out / "a.gif", frames=[0, -1], size=SIZE) == [out / "a.gif"]
    assert load(out / "a.gif").n_frames == 2
    last = picture(tmp_path, out=out / "b.png")
    assert last.tobytes() == picture(tmp_path / "frame000002.vtkhdf").tobytes()
    assert sorted(os.listdir(out)) == ["a.gif", "b.png"]


def test_mp4_goes_through_ffmpeg(tmp_path, monkeypatch):
    save_growth(tmp_path)
    options = {"out": tmp_path / "a.mp4", "frames": [0, 1], "size": SIZE}
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InputError, match="needs ffmpeg"):
        render(tmp_path, **options)
    stand_in = tmp_path / "ffmpeg"
    stand_in.write_text("#!/bin/sh\necho no encoder >&2; exit 1\n")
    stand_in.chmod(0o755)
    with pytest.raises(SimulationError, match="ffmpeg failed: no encoder"):
        render(tmp_path, **options)
    assert not options["out"].exists()
    stand_in.write_text('#!/bin/sh\nfor last; do :; done; /bin/cat > "$last"\n')
    assert render(tmp_path, **options)[0].read_bytes().count(b"\x89PNG") == 2


@pytest.mark.parametrize("color", ["id", "neighbors", "polarity", "A_max", "rigid"])
def test_any_array_colours_the_polygons(tmp_path, color):
    ensemble = ensemble_of([circle(-5, 0, 3, 21), circle(5, 0, 3, 22)], A_max=np.inf)
    image = picture(save(tmp_path, ensemble), view=VIEW, color=color)
    left, right = shade(image, -5, 0), shade(image, 5, 0)
    assert "#ffffff" not in (left, right)
    assert (left == right) == (color in ("A_max", "rigid"))


def test_an_empty_frame_is_a_blank_picture(tmp_path):
    assert shade(picture(save(tmp_path, ensemble_of([]))), 0, 0) == "#ffffff"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"color": "aera"}, "did you mean area"),
        ({"color": "centroid"}, "2 values a polygon"),
        ({"colormap": "virdis"}, "none called 'virdis'"),
        ({"size": 0}, "size: must be from 100"),
        ({"fps": float("nan")}, "fps: must be"),
        ({"limits": (2, 2)}, "the lower first"),
        ({"view": (0, 1, 0, float("inf"))}, "view: must be finite"),
        ({"out": "figure.pdf"}, "end in .png, .gif or .mp4"),
        ({"frames": []}, "no frames were chosen"),
    ],
)
def test_a_wrong_option_is_named(tmp_path, options, cause):
    save(tmp_path, some_polygons(2))
    with pytest.raises(InputError, match=cause):
        render(tmp_path, **options)
    assert len(os.listdir(tmp_path)) == 1


def test_a_damaged_frame_is_left_out_of_the_movie_and_reported(tmp_path):
    save_growth(tmp_path)
    flip_bit(tmp_path / "frame000001.vtkhdf", "VTKHDF/Points")
    with pytest.raises(InputError, match=r"frame000001.vtkhdf: is damaged.*the rest was drawn"):
        render(tmp_path, size=SIZE)
    assert load(tmp_path / "movie.gif").n_frames == 2


def test_a_notebook_gets_a_picture_if_matplotlib_is_there(tmp_path, monkeypatch):
    frame = Frame(save(tmp_path, some_polygons(2)))
    assert Image.open(io.BytesIO(frame._repr_png_())).format == "PNG"
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert frame._repr_png_() is None
    for attempt in (lambda: render(tmp_path), lambda: frame.render(tmp_path / "a.png")):
        with pytest.raises(InputError, match="pip install matplotlib"):
            attempt()


@pytest.mark.mpi
def test_ranks_draw_the_movie_that_one_would(mpi_tmp_path):
    if world().rank == 0:
        save_growth(mpi_tmp_path)
    (movie,) = render(mpi_tmp_path, out=mpi_tmp_path / "a.gif", size=SIZE, comm=world())
    if world().rank == 0:
        (alone,) = render(mpi_tmp_path, out=mpi_tmp_path / "b.gif", size=SIZE)
        assert movie.read_bytes() == alone.read_bytes()
