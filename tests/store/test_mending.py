"""A run mends a store that has lost one of its own files, and computes nothing for it."""

import shutil

import pytest

import corrpipe
from tests.helpers import Survey, numbers

OWN = ("corrpipe-store.json", "current.json", "index.json", "run.json", "results.ecsv")
OWN += ("runs/current", "runs/0*/current.json", "runs/0*/run.json", "runs/0*/results.ecsv")


@pytest.fixture(scope="module")
def origin(tmp_path_factory):
    design = {"stars": 1, "nights": 1, "pointings": 1, "observations": 1, "scans": 20}
    survey = Survey.simulate(tmp_path_factory.mktemp("whole"), 50, **design)
    survey.edit(error_models=["SYS/ML"], jackknives=[], shape_checks=[])
    survey.store_path.mkdir()
    (survey.store_path / ".DS_Store").write_bytes(b"\0")  # as a file manager leaves it
    assert survey.run().ok
    return survey


@pytest.mark.parametrize("lost", [*OWN, "every link"])
def test_the_next_run_mends_it(origin, tmp_path, lost):
    survey = Survey(shutil.copytree(origin.folder, tmp_path / "copy", symlinks=True))
    root = survey.store_path
    links = [path for path in root.rglob("*") if path.is_symlink()]
    for path in links if lost == "every link" else [next(root.glob(lost))]:
        path.unlink()
    assert survey.run().ok
    assert survey.computed().keys() <= {"index"}
    assert (numbers(root), corrpipe.verify(root)) == (numbers(origin.store_path), [])
    assert (root / "corrpipe-store.json").exists()
