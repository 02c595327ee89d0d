import hashlib

import pytest

from polyhoop_mpi._compile import cache
from polyhoop_mpi._compile.jit import kernel
from polyhoop_mpi._errors import InputError
from polyhoop_mpi._parallel import launch
from polyhoop_mpi._parallel.communicator import world

pytestmark = pytest.mark.mpi(min_size=3)


NEEDS_A_MODULE = b"cgone\nname\n."  # a pickle


def double(x):
    return 2 * x


@pytest.fixture
def ranks_that_compile(monkeypatch):
    """Start as a new process would, with the given cache."""

    def start(folder):
        monkeypatch.setenv("POLYHOOP_CACHE_DIR", str(folder))
        compiled = []
        monkeypatch.setattr(cache, "compile_listeners", [compiled.append])
        fresh = kernel(double)
        launch.compile_once(world(), lambda: fresh(1))
        assert len(fresh.signatures) == 1
        assert fresh(21) == 42
        return [rank for rank, names in enumerate(world().allgather(compiled)) if names]

    return start


def test_a_shared_cache_is_filled_by_one_rank(ranks_that_compile, mpi_tmp_path):
    assert ranks_that_compile(mpi_tmp_path) == [0]
    assert ranks_that_compile(mpi_tmp_path) == []


def test_a_cache_on_each_node_is_filled_once_a_node(ranks_that_compile, mpi_tmp_path, monkeypatch):
    node = "first" if world().rank == 0 else "second"
    monkeypatch.setattr(launch.socket, "gethostname", lambda: node)
    assert ranks_that_compile(mpi_tmp_path / node) == [0, 1]


@pytest.mark.parametrize(
    "damage",
    [
        lambda _: b"",
        lambda good: good[: len(good) // 2],
        lambda good: good[:-9] + b"?" + good[-8:],
        lambda _: hashlib.sha256(NEEDS_A_MODULE).digest() + NEEDS_A_MODULE,
    ],
    ids=["empty", "cut", "altered", "whole but unloadable"],
)
def test_a_damaged_cache_is_mended_by_one_rank(ranks_that_compile, mpi_tmp_path, damage):
    ranks_that_compile(mpi_tmp_path)
    if world().rank == 0:
        (stored,) = mpi_tmp_path.iterdir()
        stored.write_bytes(damage(stored.read_bytes()))
    assert ranks_that_compile(mpi_tmp_path) == [0]
    assert ranks_that_compile(mpi_tmp_path) == []


def test_without_a_cache_every_rank_compiles(ranks_that_compile, tmp_path):
    (tmp_path / "file").touch()
    assert ranks_that_compile(tmp_path / "file" / "cache") == list(range(world().size))


def test_an_error_while_loading_reaches_every_rank():
    def load():
        if world().rank == 1:
            raise InputError("no such force")

    with pytest.raises(InputError, match="no such force"):
        launch.compile_once(world(), load)
