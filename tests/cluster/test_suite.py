"""The test suite's own guards, tried on small suites that fail."""

import shutil
import sys

import pytest
from launching import ROOT, mpirun, run

FAILS_ON_ONE_RANK = """
import conftest, pytest
from polyhoop_mpi._parallel.communicator import world
conftest.SECONDS_FOR_OTHERS_TO_FINISH = 2

@pytest.mark.mpi
def test_it():
    assert world().rank != 1, "only " + "here"
"""


def run_suite(folder, source, *options, launcher=()):
    for name in ("conftest.py", "launching.py"):
        shutil.copy(ROOT / "tests" / name, folder)
    (folder / "test_sample.py").write_text(source)
    result = run([*launcher, sys.executable, "-m", "pytest", *options], cwd=folder)
    return result.returncode, result.stdout + result.stderr


@pytest.mark.slow
@pytest.mark.parametrize("then", ["", "    world().barrier()\n"], ids=["alone", "awaited"])
def test_a_failure_on_one_rank_is_shown_and_does_not_hang(tmp_path, then):
    status, output = run_suite(tmp_path, FAILS_ON_ONE_RANK + then, "--only-mpi", launcher=mpirun(2))
    assert status != 0
    assert "on rank 1" in output
    assert "only here" in output


@pytest.mark.slow
def test_a_skip_fails_where_everything_must_run(tmp_path):
    source = "import pytest\ndef test_it():\n    pytest.skip('no tool')\n"
    assert run_suite(tmp_path, source)[0] == 0
    status, output = run_suite(tmp_path, source, "--no-skips")
    assert status == 1
    assert "no tool" in output
