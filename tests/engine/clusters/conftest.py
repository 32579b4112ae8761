import os

import pytest

from tests.engine.clusters.slurm import jobs
from tests.helpers import Survey, wait_for


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Put a stand-in for a batch system's command on the path. It runs in `tmp_path`."""
    folder = tmp_path / "bin"
    folder.mkdir()
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")

    def write(name, body):
        (folder / name).write_text(f"#!/bin/bash\ncd '{tmp_path}'\n{body}\n")
        (folder / name).chmod(0o755)

    return write


@pytest.fixture(scope="session")
def local(tmp_path_factory):
    survey = Survey.simulate(
        tmp_path_factory.mktemp("slurm"), bootstraps=3000, nights=2, observations=2
    )
    return survey, survey.fresh_numbers()


@pytest.fixture
def unreduced(local, tmp_path):
    """A survey to reduce on Slurm, which must leave no job behind."""
    data = [{"files": str(local[0].folder / "nights/*/*.fits")}]
    # The store's path goes into the job script, and must stay a path there.
    survey = Survey.create(tmp_path / "my survey; $(exit 1)", **local[0].settings | {"data": data})
    yield survey
    wait_for(lambda: not jobs(), 60)
