"""The stored form of a case, what counts as a difference, and the manual's tables."""

import dataclasses
import json
import math
import re

import pytest
from launching import ROOT

from polyhoop_mpi._case.case import Case
from polyhoop_mpi._case.entry import fold
from polyhoop_mpi._case.laws import Law, Lognormal
from polyhoop_mpi._case.parameters import ALIASES, FINITE, PARAMETERS
from polyhoop_mpi._case.reader import load_case
from polyhoop_mpi._case.tables import PER_TYPE
from polyhoop_mpi._errors import InputError

RICH = {
    "input": "/gone/start.off",
    "gamma": 0.1 + 0.2,
    "seed": 2**63 - 1,
    "A_max": math.inf,
    "alpha": {"law": "uniform", "low": -1, "high": 2},
    "types": {
        "inf": {"A_max": {"law": "lognormal", "mean": "pi", "cv": 0.3}, "index": [1, "3..4"]},
        "1": {"Q": 2, "region": {"x": [-math.inf, 0]}, "fraction": 0.5},
    },
    "pairs": [{"types": ["inf", "1"], "k_h": 5, "fuse": False}, {"types": ["1", "1"], "mu": 2}],
    "generate": [{"kind": "box", "type": "1", "name": "2", "size": [1, math.inf]}],
    "forces": [{"file": "/gone/pull.py", "function": "pull", "parameters": {"k": 0}, "types": "1"}],
}


def with_digest(case, digest):
    return dataclasses.replace(case, forces=(dataclasses.replace(case.forces[0], digest=digest),))


def test_json_is_strict_and_exact_and_needs_no_file():
    case = with_digest(load_case(None, RICH), "abc")
    json.loads(case.to_json(), parse_constant=pytest.fail)
    assert Case.from_json(case.to_json()) == case
    assert (case.generate[0]["type"], case.generate[0]["name"]) == ("1", "2")


def test_the_first_stored_form_stays_readable():
    case = Case.from_json(
        '{"input": null, "A_max": "inf", "types": {"a": {"count": 2, "alpha": {"law": "lognormal",'
        ' "mean": 1.0, "cv": 0.3}}}, "pairs": [], "generate": [],'
        ' "forces": [{"function": "pull", "digest": "ab"}]}'
    )
    assert (case.A_max.mean, case.by_type("alpha")[1]) == (math.inf, Lognormal(1, 0.3))
    assert (case.forces[0].function, case.forces[0].digest) == ("pull", "ab")


@pytest.mark.parametrize("text", ["{", "[]", '{"dt": -1}', b"\xff"])
def test_a_damaged_stored_case_is_refused(text):
    with pytest.raises(InputError, match="the stored case"):
        Case.from_json(text)


def test_pairs_that_are_not_listed_follow_the_top_level():
    case = load_case(None, RICH | {"k_h": 9})
    assert case.pair_table("k_h").tolist() == [[9, 9, 9], [9, 9, 5], [9, 5, 9]]
    assert case.pair_table("mu").tolist() == [[0, 0, 0], [0, 0, 0], [0, 0, 2]]
    assert case.pair_table("fuse").tolist() == [[1, 1, 1], [1, 1, 0], [1, 0, 1]]


def test_differences_ignore_what_changes_no_step():
    changes = {"frames": 7, "max_polygons": 9, "skin": 1, "min_vertices_per_rank": 1}
    changes |= {"input": "/moved/start.off", "forces.0.file": "/moved/pull.py"}
    changes |= {"min_vertices_per_thread": 1, "pairs": RICH["pairs"][::-1]}
    assert load_case(None, RICH).differences(load_case(None, RICH | changes)) == []


@pytest.mark.parametrize(
    ("key", "value", "difference"),
    [
        ("dt", 2e-4, "dt: 0.0001 vs 0.0002"),
        ("A_max", 3, "A_max: inf vs 3.0"),
        ("input", "/gone/other.off", "input: start.off vs other.off"),
        ("types.1.kT", 1, "types.1.kT: not set vs 1.0"),
        ("pairs.0.k_h", 6, "pairs.1+inf.k_h: 5.0 vs 6.0"),
        ("generate.0.kind", "ring", "generate.0.kind: box vs ring"),
        ("forces.0.parameters.k", 1, 'forces.0.parameters: {"k": 0.0} vs {"k": 1.0}'),
        ("types", dict(reversed(RICH["types"].items())), 'types: ["inf", "1"] vs ["1", "inf"]'),
    ],
)
def test_differences_are_named(key, value, difference):
    assert load_case(None, RICH).differences(load_case(None, RICH | {key: value})) == [difference]


def test_edited_code_is_a_difference():
    case = load_case(None, RICH)
    expected = ["the code of force 'pull' has changed"]
    assert with_digest(case, "a").differences(with_digest(case, "b")) == expected


def test_no_two_keys_are_spelled_alike():
    names = [*PARAMETERS, *ALIASES]
    assert len(set(map(fold, names))) == len(names)


def row_of(key):
    default = key.default.mean if key.kind is Law else key.default
    plain = {None: "", math.pi: "pi", "auto": "auto", (0, 0): "[0, 0]"}
    shown = plain.get(default) if default in plain else f"{default:g}"
    shown = str(default).lower() if key.kind is bool else shown
    allowed = "" if key.constraint is FINITE else key.constraint.text
    return [
        ", ".join(f"`{name}`" for name in (key.name, *key.aliases)),
        shown.replace("e+0", "e"),
        allowed + ", or inf" * key.may_be_infinite,
        key.unit,
        "yes" * (key.name in PER_TYPE),
        key.meaning,
    ]


def test_the_manual_lists_each_parameter_as_declared():
    page = (ROOT / "docs/parameters.md").read_text("utf-8")
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in page.splitlines()]
    listed = [row for row in rows if len(row) == 6 and row[0].startswith("`")]
    assert listed == [row_of(key) for key in PARAMETERS.values()]


@pytest.mark.parametrize("name", ["parameters.md", "cell-types.md"])
def test_the_manual_shows_valid_cases(name, tmp_path):
    blocks = re.findall(r"```toml\n(.*?)```", (ROOT / "docs" / name).read_text("utf-8"), re.DOTALL)
    assert blocks
    for block in blocks:
        (tmp_path / "case.toml").write_text(block, "utf-8")
        assert load_case(tmp_path / "case.toml") != Case()
