"""Flags: what they mean, and what a mistyped one says."""

import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from launching import run

from polyhoop_mpi import __version__
from polyhoop_mpi._cli.arguments import COMMANDS, EarlyExit, parse


@pytest.mark.parametrize(
    ("words", "name", "value"),
    [
        ("--walltime 01:02:03", "walltime", 3723),
        ("--walltime 48:00:00", "walltime", 172800),
        ("--walltime 1-00:00:00.5", "walltime", 86400.5),
        ("--steps-per-frame 1e4", "steps_per_frame", 10000),
        ("--seed 9007199254740993", "seed", 2**53 + 1),
        ("--set a=-1 --set b={c=2}", "set", [("a", "-1"), ("b", "{c=2}")]),
        ("render out --frames 0,3..5,-1", "frames", [0, 3, 4, 5, -1]),
        ("export out --frames -3..-2", "frames", [-3, -2]),
        ("render out --limits -1e-3 2", "limits", [-1e-3, 2]),
        ("./render", "command", "run"),
    ],
)
def test_values(words, name, value):
    assert getattr(parse(words.split()), name) == value


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--frame 3", "did you mean --frames?"),
        ("--gamma 3", "--set KEY=VALUE"),
        ("--set gamma", "needs KEY=VALUE"),
        ("a.toml --set gamma=1 k_a=2", "--set k_a=2"),
        ("--frames 2.5", "whole number"),
        ("--frames nan", "needs a number"),
        ("--threads 0", "from 1 up"),
        ("--walltime 1:30", "HH:MM:SS"),
        ("--walltime 00:90:00", "HH:MM:SS"),
        ("--resume --overwrite", "not allowed with"),
        ("a.toml --example foam", "not allowed with"),
        ("--out=", "the path is empty"),
        ("rendr output", "the command 'render'"),
        ("render", "required: DIR"),
        ("render out --frames 5..2", "such as 0,5,10..20"),
    ],
)
def test_a_mistake_gives_one_line(words, cause):
    with pytest.raises(EarlyExit) as caught:
        parse(words.split())
    assert caught.value.status == 2
    assert cause in caught.value.text
    assert "\n" not in caught.value.text


WORDS = [*COMMANDS, "--set", "--frames", "--walltime", "--seed", "--out", "--view", "--", "-", "-h"]


@settings(max_examples=150)
@given(st.lists(st.sampled_from(WORDS) | st.text("019.,:-=e² ", max_size=5), max_size=4))
def test_any_words_parse_or_are_answered(words):
    try:
        assert parse(words).command in ("run", *COMMANDS)
    except EarlyExit as early:
        assert early.status in (0, 2)


def test_help_and_importing_the_package_load_nothing_heavy():
    script = """if True:
        import sys, polyhoop_mpi
        from polyhoop_mpi._cli.main import execute
        statuses = [execute(words) for words in (["--help"], ["init", "-h"], ["--version"])]
        print(statuses, {"numpy", "numba", "h5py", "mpi4py"} & set(sys.modules))
    """
    output = run([sys.executable, "-c", script]).stdout
    assert "--walltime" in output
    assert output.endswith(f"polyhoop-mpi {__version__}\n[0, 0, 0] set()\n")
