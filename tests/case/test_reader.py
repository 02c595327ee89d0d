"""Case files as people save them, overrides, and one clear message for each mistake."""

import math
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from polyhoop_mpi._case.case import Case
from polyhoop_mpi._case.laws import Constant, Normal
from polyhoop_mpi._case.parameters import PARAMETERS
from polyhoop_mpi._case.reader import load_case
from polyhoop_mpi._case.scalars import check_values
from polyhoop_mpi._case.toml import read_toml
from polyhoop_mpi._errors import InputError

CLEAN = """\
# Gewebe, in µm
input = "cells/start.off"
frames = 12
dt = 0.00005
gamma = 1500.5
Q = 0.5
A_max = 3.141592653589793
alpha = { law = "normal", mean = 1.5, std = 1 }

[types."größe"]
A_max = inf
fraction = 0.25

[[pairs]]
types = ["größe", "default"]
fuse = false

[[generate]]
kind = "circles"
radius = 0.5

[[forces]]
file = "pull.py"
function = "pull"
parameters = { k = 2, K = 3 }
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("cases")


@pytest.fixture(scope="module")
def load(folder):
    def load(text, overrides={}, encoding="utf-8"):  # noqa: B006
        (folder / "case.toml").write_bytes(text.encode(encoding))
        return load_case(folder / "case.toml", overrides)

    return load


def test_clean_file(load, folder):
    case = load(CLEAN)
    assert (case.frames, case.dt, case.gamma, case.k_a) == (12, 5e-5, 1500.5, 1e5)
    assert (case.input, case.alpha) == (folder / "cells/start.off", Normal(1.5, 1))
    assert [cell_type.name for cell_type in case.types] == ["default", "größe"]
    assert case.by_type("A_max") == [Constant(math.pi), Constant(math.inf)]
    assert case.generate == ({"kind": "circles", "radius": 0.5},)
    (force,) = case.forces
    assert (force.file, force.parameters) == (folder / "pull.py", {"k": 2, "K": 3})
    lines = {"dt": 4, "types.größe.fraction": 12, "generate.0.radius": 20, "generate.0.absent": 18}
    for key, line in lines.items():
        assert case.place(key) == f"{folder / 'case.toml'}:{line}"
    assert case.place("k_a") == str(folder / "case.toml")


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(load, encoding, line_end):
    case = load(CLEAN.replace("\n", line_end), encoding=encoding)
    assert case == load(CLEAN)
    assert case.place("dt").endswith(":4")


@pytest.mark.parametrize("encoding", ["cp1251", "shift_jis", "cp866"])
def test_comments_in_any_code_page(load, encoding):
    assert load("dt = 0.5  # шаг по времени\n", encoding=encoding).dt == 0.5


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("frames = 12", "Nf = 12"),
        ("frames = 12", "FRAMES = 1.2e1"),
        ("frames = 12", 'frames = " 12"'),
        ("frames = 12", "\u00a0frames = 012\u00a0 # twelve"),
        ("gamma =", "gam ="),
        ("Q = 0.5", "C = 2"),
        ("Q = 0.5", "q = .5"),
        ("Q = 0.5", "Q = 1 / sqrt(2^2)"),
        ("0.00005", "'5E-5'"),
        ("A_max = 3.141592653589793", "Amax = pi"),
        ("A_max = 3.141592653589793", 'a_MAX = "Pi"'),
        ("3.141592653589793", "M_PI"),
        ("3.141592653589793", "π"),
        ("= inf", '= "inf"'),
        ("= inf", "= Infinity"),
        ("false", "False"),
        ("false", '"false"'),
        ('{ law = "normal", mean = 1.5, std = 1 }', '{ Law = Normal, MEAN = "1.5", std = 1. }'),
        ('[types."größe"]', "[Types.größe]"),
        ('["größe", "default"]', '[\n  "Default",  # a comment\n  größe,\n]'),
        ("[[generate]]", "[generate]"),
        ("radius = 0.5", 'Radius = "1/2"'),
        ('"cells/start.off"', r"'cells\start.off'"),
        ('"cells/start.off"', "cells/start.off"),
    ],
)
def test_other_spellings(load, old, new):
    assert old in CLEAN
    assert load(CLEAN.replace(old, new)) == load(CLEAN)


def test_names_of_polyhoop_cpp():
    names = "lmin lmax Amin ka kl kb kr kh sh ss gl cv cc cd Nr Ns"
    keys = "l_min l_max A_min k_a k_l k_b k_r k_h s_h s_s g_l c_v c_c c_d rigid steps_per_frame"
    values = (1, 5, 2, *range(10, 23))
    case = load_case(None, dict(zip(names.split(), values, strict=True)))
    assert tuple(getattr(case, key) for key in keys.split()) == values


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("gama = 1", 1, "unknown key 'gama'; did you mean 'gamma'?"),
        ("h = 1\nstep_per_frame = 1", 2, "did you mean 'steps_per_frame'?"),
        ("[type.a]", 1, "did you mean 'types'?"),
        ("dt = 1\ndt = 2", 2, "dt is given twice, also on line 1"),
        ("dt = 1\nDT = 2", 2, "dt is given twice"),
        ("gamma = 1\n\ngam = 1", 3, "gamma is given twice: as 'gam' here and as 'gamma'"),
        ("Q = 1\nC = 1", 2, "Q is given twice"),
        ("dt = 0", 1, "dt must be above 0, not 0"),
        ("C = 0", 1, "C must be above 0"),
        ("C = 1e-320", 1, "1/C must be finite"),
        ("k_a = -1", 1, "k_a must be 0 or more, not -1"),
        ("theta = 1.5", 1, "from 0 to 1"),
        ("gamma = inf", 1, "must be finite"),
        ("A_max = -inf", 1, "above 0"),
        ("gamma = nan", 1, "must be a number, not nan"),
        ("gamma = true", 1, "must be a number"),
        ("gamma = [1]", 1, "not a list"),
        ("gamma = 1" + "0" * 400, 1, "too large"),
        ("gamma = 1/0", 1, "'1/0' is not a number"),
        ("gamma = __import__", 1, "is not a number"),
        ("dt = 1e-4;", 1, "'1e-4;' is not a number"),
        ("frames = 2.5", 1, "a whole number"),
        ("seed = 1e30", 1, "below 2^63"),
        ("h = 1\ndt = 0,001", 2, "'0,001' has a comma"),
        ('dt = "0,001"', 1, "'0,001' has a comma"),
        ("frames = 1,000", 1, "thousands separator"),
        ("alpha = {law = 'normal', mean = 1,5, std = 1}", 1, "'1,5' has a comma"),
        ("[[generate]]\nkind = 'x'\nradius = '0,5'", 3, "'0,5' has a comma"),
        ("[[generate]]\nkind = 'x'\nradius = nan", 3, "must be a number"),
        ("[[generate]]\nkind = 'x'\nrows = 1\nRows = 1", 4, "given twice"),
        ("[[generate]]\nradius = 1", 1, "needs a kind"),
        ("h = 1\ninput = 'cel", 2, "cut off"),
        ("h = 1\ndt =", 2, "cut off"),
        ("dt: 1\n", 1, "is not TOML"),
        ("input = “a.off”", 1, "curly quotes"),
        ('input = "C:\\data\\a.off"\n', 1, "write /"),
        ('input = "cells\\tissue.off"', 1, "write /"),
        ("h = 1\n\0\0", 2, "zero bytes"),
        ("h = " + "[" * 2000, 1, "nested too deeply"),
        ("l_min = 0.11", 1, "l_max = 0.2 must be at least twice l_min = 0.11"),
        ("A_min = 1\nA_max = 1", 2, "must be above A_min"),
        ("A_max = 2\n[types.a]\nA_min = 3", 3, "in the type 'a'"),
        ("A_min = 2\nA_max = {law = 'uniform', low = 0, high = 3}", 2, "the mean of A_max"),
        ("alpha = {mean = 1}", 1, "needs a key law"),
        ("alpha = {law = 'norml'}", 1, "did you mean 'normal'?"),
        ("alpha = {law = 'normal', mean = 1}", 1, "needs mean and std"),
        ("[alpha]\nlaw = 'normal'\nmean = 1\nstd = -1", 4, "0 or more"),
        ("[alpha]\nlaw = 'lognormal'\nmean = 1\nstd = 1", 4, "takes mean and cv, not std"),
        ("alpha = {law = 'lognormal', mean = -1, cv = 1}", 1, "above 0"),
        ("alpha = {law = 'uniform', low = 2, high = 1}", 1, "at least low"),
        ("gamma = {law = 'normal', mean = 1, std = 1}", 1, "not a table"),
        ("[types.a]\ndt = 1", 2, "stand above the first table"),
        ("[types.a]\nk_h = 1", 2, "[[pairs]]"),
        ("[types.a]\n[types.A]", 2, "given twice"),
        ("[types.default]", 1, "top-level keys"),
        ("[[types]]\nname = 'a'", 1, "[types.NAME]"),
        ("[types.a]\ncount = 1\nfraction = 0.5", 2, "not both"),
        ("[types.a]\nfraction = 0.6\n[types.b]\nfraction = 0.6", 3, "add up to 1.2"),
        ("[types.a]\nindex = ['5..2']", 2, "ranges"),
        ("[types.a]\nregion = {x = [1, 0]}", 2, "low below high"),
        ("[types.a]\nregion = {center = [1, 0]}", 2, "a radius"),
        ("[types.soft]\n[[pairs]]\ntypes = ['sofft', 'soft']", 3, "did you mean 'soft'?"),
        ("[[pairs]]\nk_h = 1", 1, "two type names"),
        ("[[pairs]]\ntypes = ['default', 'default']\n" * 2, 3, "also set at"),
        ("[[forces]]\nfile = 'a.py'", 1, "either file and function, or builtin"),
        ("[[forces]]\nbuiltin = 'a'\nparameters = {k = 'big'}", 3, "not a number"),
        ("[[forces]]\nbuiltin = 'a'\ndigest = 'x'", 3, "unknown key"),
    ],
)
def test_refusals(load, folder, text, line, cause):
    with pytest.raises(InputError) as refusal:
        load(text)
    assert str(refusal.value).startswith(f"{folder / 'case.toml'}:{line}: ")
    assert cause in str(refusal.value)


def test_what_is_no_text_file(tmp_path):
    (tmp_path / "frame").write_bytes(b"\x89HDF\r\n")
    for name, cause in (("absent", "No such file"), (".", "a folder"), ("frame", "HDF5")):
        with pytest.raises(InputError, match=cause):
            load_case(tmp_path / name)


def test_l_max_may_be_just_twice_l_min():
    assert load_case(None, {"l_min": 0.02, "l_max": 0.04}).l_max == 0.04


def test_overrides_beat_the_file_under_any_name(load, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case = load(
        CLEAN,
        {
            "GAM": "2*pi",
            "C": np.float32(4),
            "input": "[1].off",
            "alpha.std": "3",
            "A_max.std": "0.5",
            "A_max": "{law = normal, mean = pi}",
            "types.GRÖSSE.kl": 7,
            'types."a.b".index': "[1, 4..6]",
            "pairs.0.fuse": "true",
            "generate.radius": "2",
            "generate.1": {"kind": "box", "size": (1, 2)},
            "forces.0.parameters.K": "5",
            "forces.0.parameters.k": "6",
        },
    )
    assert (case.gamma, case.Q, case.input) == (2 * math.pi, 0.25, tmp_path / "[1].off")
    assert (case.alpha, case.A_max) == (Normal(1.5, 3), Normal(math.pi, 0.5))
    assert case.by_type("k_l") == [1e4, 7, 1e4]
    assert (case.types[2].name, case.types[2].rule) == ("a.b", {"index": [1, "4..6"]})
    assert case.pair_table("fuse").all()
    assert case.generate == ({"kind": "circles", "radius": 2}, {"kind": "box", "size": [1, 2]})
    assert case.forces[0].parameters == {"k": 6, "K": 5}


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"dt": "-1"}, "setting dt=-1: dt must be above 0"),
        ({"gama": 1}, "did you mean 'gamma'"),
        ({"Nf": 1, "frames": 2}, "given twice"),
        ({"alpha": "{law = "}, "not a TOML value"),
        ({"generate.3.radius": 1}, "a position from 0 to 1"),
        ({"dt.size": 1}, "dt must be a number, not a table"),
        ({"dt": None}, "dt must be a number, not None"),
    ],
)
def test_refused_overrides(load, overrides, message):
    with pytest.raises(InputError, match=message):
        load(CLEAN, overrides)


def test_overrides_on_a_stored_case(load):
    stored = Case.from_json(load(CLEAN).to_json())
    changes = {"gam": "3", "types.größe.fraction": "0.5"}
    assert load_case(None, changes, base=stored) == load(CLEAN, changes)


def test_values_of_arrays_follow_the_same_constraints():
    check_values("A_max", np.array([1, math.inf]), "set")
    for name, values in (("k_a", [1, -1]), ("gamma", [0, math.nan, 1]), ("Q", [1, math.inf])):
        with pytest.raises(InputError, match=f"set: {name} must be"):
            check_values(name, np.array(values), "set")


def unwrapped(entry):
    if isinstance(entry.value, dict):
        return {key: unwrapped(item) for key, item in entry.value.items()}
    return list(map(unwrapped, entry.value)) if isinstance(entry.value, list) else entry.value


def test_valid_toml_keeps_its_meaning(folder):
    text = (
        'a = """x = pi\n[b] \\""" # ""\n"""\n'
        "b = '''1,5 '' \n'''  # it's \"\n"
        'c = [[1,5], {d.e = 0x1f, "f g" = "#]"}, # ]\n -inf, 1_000, true]\n'
        "[[h]]\n[[h.i]]\n[[h]]\n[h.j]\n'k.l' = 1\n"
    )
    root = read_toml(text, "file", folder)
    assert unwrapped(root) == tomllib.loads(text)
    assert root.value["h"].value[1].value["j"].value["k.l"].place == "file:12"


SCRAPS = [*"\n\n =[]{}\"'#,.\\-0e", "[[", '"""', "pi", "nan", "types", "law", "1e999", "\0", "é"]


@settings(max_examples=250)
@given(st.lists(st.tuples(st.integers(0, len(CLEAN)), st.integers(0, 9), st.sampled_from(SCRAPS))))
def test_a_damaged_file_is_read_or_refused_with_its_line(load, folder, edits):
    text = CLEAN
    for at, removed, inserted in edits:
        text = text[:at] + inserted + text[at + removed :]
    try:
        case = load(text)
    except InputError as error:
        name, line, _ = str(error).split(":", 2)
        assert name == str(folder / "case.toml") and 1 <= int(line) <= text.count("\n") + 1
        assert "\n" not in str(error)
    else:
        assert Case.from_json(case.to_json()) == case


WORDS = st.sampled_from(
    [
        *PARAMETERS,
        "types",
        "pairs",
        "generate",
        "forces",
        "a",
        "0",
        "1",
        "law",
        "mean",
        "index",
        "region",
        "x",
        "count",
        "kind",
        "file",
        "builtin",
        "parameters",
        "fuse",
        "normal",
        "",
    ]
)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5) | WORDS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=3),
    max_leaves=6,
)


@settings(max_examples=150)
@given(st.dictionaries(st.lists(WORDS, min_size=1, max_size=4).map(".".join), VALUES, max_size=2))
def test_any_override_is_taken_or_refused(load, overrides):
    try:
        case = load(CLEAN, overrides)
    except InputError as error:
        assert str(error).startswith("setting ") or "case.toml:" in str(error)
    else:
        assert Case.from_json(case.to_json()) == case
