"""Frames written through parallel HDF5, by the environment that .ci/install-cluster-tools makes."""

import os
from pathlib import Path

import h5py
import numpy as np
import pytest
from cluster.jobs import (
    LAST_FRAME,
    assert_one_message,
    command,
    frame,
    frames,
    open_mpi,
    succeed,
    tampered,
    with_mounts,
)
from launching import ROOT, run

pytestmark = pytest.mark.slow(needs="Open MPI and parallel HDF5 (mpio)")

PYTHON = Path(os.environ.get("POLYHOOP_TEST_MPIO_PYTHON", ROOT / ".venv-mpio/bin/python"))
LOG_DRIVERS = f"""
import os, sys, h5py
sys.path.insert(0, {str(ROOT)!r})
opened = h5py.File.__init__
def logged(file, *arguments, **options):
    opened(file, *arguments, **options)
    os.write(1, f"\\ndriver {{options.get('driver')}}\\n".encode())
h5py.File.__init__ = logged
"""


@pytest.fixture
def program():
    if not PYTHON.exists():
        pytest.skip("needs an h5py built with MPI, as made by .ci/install-cluster-tools")
    return tampered(LOG_DRIVERS, PYTHON)


def contents(path):
    """Every dataset and attribute of a file."""
    found = {}

    def note(name, item):
        found.update({f"{name}@{key}": np.asarray(value) for key, value in item.attrs.items()})
        if isinstance(item, h5py.Dataset):
            found[name] = item[()]

    with h5py.File(path) as file:
        file.visititems(note)
    return {name: (array.dtype, array.shape, array.tobytes()) for name, array in found.items()}


@pytest.mark.parametrize(
    ("least_load", "owners"), [(1, {0, 1, 2}), (10**6, {0})], ids=["all own", "two own nothing"]
)
def test_frames_equal_those_written_without_it(tmp_path, undisturbed, program, least_load, owners):
    parallel, plain = tmp_path / "parallel", tmp_path / "plain"
    flags = ("--set", f"min_vertices_per_rank={least_load}")
    result = succeed(command(open_mpi(3), parallel, *flags, program=program))
    assert result.stdout.count("driver mpio") == 3 * (LAST_FRAME + 1)
    undisturbed.check(parallel)

    succeed(command(open_mpi(3), plain, *flags))
    for path in frames(parallel):
        assert contents(path) == contents(plain / path.name)
    with h5py.File(frame(parallel, LAST_FRAME)) as file:
        assert set(file["VTKHDF/CellData/rank"][()]) == owners


def test_a_full_disk_is_reported_and_the_run_resumes(tmp_path, undisturbed, program):
    (tmp_path / "disk").mkdir()
    size = int(2.7 * frame(undisturbed.folder, 1).stat().st_size)
    small = with_mounts(f"mount -t tmpfs -o size={size} none disk", "cp -r disk rescued")
    result = run([*small, *command(open_mpi(3), "disk", program=program)], cwd=tmp_path)
    assert_one_message(result, 1, "frame000002.vtkhdf: cannot be written")
    undisturbed.check(tmp_path / "rescued", 1)

    succeed(command(open_mpi(2), tmp_path / "rescued", "--resume", program=program))
    undisturbed.check(tmp_path / "rescued")
