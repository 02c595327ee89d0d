"""Runs from two NFS clients with caches of their own, in the emulated guest of `on_nfs`."""

import os
import shutil
import sys
from pathlib import Path

import pytest
from cluster.jobs import succeed

pytestmark = pytest.mark.slow(needs="root on Debian, for an emulated NFS server")

ON_NFS = Path(__file__).with_name("on_nfs")
JOB = Path(__file__).with_name("nfs_job.py")


def results(job):
    return [line for line in job.stdout.splitlines() if line.startswith("result")]


@pytest.mark.parametrize("version", ["3", "4.2"])
def test_two_nodes_write_resume_and_convert_whole_frames(tmp_path, version):
    if os.geteuid() != 0 or not shutil.which("apt-get"):
        pytest.skip("needs root on Debian")
    env = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "NFS_VERSION": version}
    local = f"mpirun -n 2 python {JOB} {tmp_path}/run {tmp_path}/run"
    expected = results(succeed([ON_NFS, "--warm", local], env=env))
    assert len(expected) == 5 and expected[3].endswith("{0, 1}")
    assert "frame000001.vtkhdf.damaged" in expected[4]

    shared = f"mpirun -n 2 as_node python {JOB} /nfs/new/run /export/new/run"
    assert results(succeed([ON_NFS, shared], env=env, timeout=850)) == expected
