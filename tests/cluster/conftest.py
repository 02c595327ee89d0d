import numpy as np
import pytest
from cluster.jobs import LAST_FRAME, command, frame, frames, succeed
from launching import same_bits

from polyhoop_mpi._io.frames.restart import read_events


class Undisturbed:
    """The test case as it goes on one rank and one thread when nothing gets in its way."""

    def __init__(self, folder):
        self.folder = folder
        succeed(command([], folder))

    def check(self, folder, last=LAST_FRAME):
        """Assert that a folder holds frames 0 to `last`, with the same states and events."""
        if not frame(self.folder, last).exists():
            succeed(command([], self.folder, "--overwrite", "--frames", last + 10))
        assert frames(folder) == [frame(folder, number) for number in range(last + 1)]
        for path in frames(folder):
            same_bits(path, self.folder / path.name)
            assert np.array_equal(read_events(path), read_events(self.folder / path.name))


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    return Undisturbed(tmp_path_factory.mktemp("undisturbed"))
