"""The whole workloads, through the command line, on more ranks than the quick tests use."""

import json

import pytest
from launching import run_cli, same_bits
from layouts import TESTS

pytestmark = pytest.mark.slow


def run_on(folder, workload, ranks, *flags):
    out = folder / "-".join(map(str, (ranks, *flags)))
    case = TESTS / "workloads" / workload / "case.toml"
    result = run_cli(case, "--out", out, *flags, ranks=ranks, timeout=600)
    assert result.returncode == 0, result.stderr
    return max(out.glob("frame*.vtkhdf")), json.loads((out / "summary.json").read_text())


def test_tissue(tmp_path):
    alone, _ = run_on(tmp_path, "tissue", 1, "--threads", 1)
    for ranks, threads in ((1, 2), (2, 1), (5, 1)):
        frame, summary = run_on(tmp_path, "tissue", ranks, "--threads", threads)
        same_bits(alone, frame)
        assert sum(count > 0 for count in summary["owned_vertices"]) == ranks


def test_emulsion(tmp_path):
    alone, _ = run_on(tmp_path, "emulsion", 1)
    for ranks in (2, 4):
        frame, summary = run_on(tmp_path, "emulsion", ranks, "--set", "min_vertices_per_rank=1")
        same_bits(alone, frame)
        assert summary["remote_fusions"] > 0
