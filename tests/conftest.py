import gc
import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

import corrpipe
from corrpipe.catalog.catalog import SHAPE_CHECKS
from tests.helpers import ROOT, SMALL, Survey, unavailable

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
os.environ["MPLBACKEND"] = "Agg"
# Tests run side by side, and threaded BLAS would then fight over the cores.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
threadpool_limits(1)


def pytest_collection_finish():
    """Spare each full garbage collection the walk over every imported module."""
    gc.freeze()


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("CORRPIPE_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / "alpha-cen-a").is_dir():
        unavailable(f"no real data in {folder}; set CORRPIPE_DATA")
    return folder


@pytest.fixture(scope="session")
def reduced(tmp_path_factory):
    """A small simulated survey with its store. Tests must not change it."""
    folder = tmp_path_factory.mktemp("reduced")
    survey = Survey.simulate(folder, shape_checks=SHAPE_CHECKS, **SMALL)
    survey.run()
    return survey


@pytest.fixture
def survey(reduced, tmp_path):
    """A copy of `reduced`, to change."""
    shutil.copytree(reduced.folder, tmp_path / "survey")
    return Survey(tmp_path / "survey")


@pytest.fixture(scope="session")
def npoi(real_data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("npoi")
    diameters = {"FKV0655": 0.55, "FKV0685": 0.60, "FKV0609": 0.90, "FKV0501": 0.85}
    survey = Survey.create(
        folder,
        data=[{"files": str(real_data / "npoi-night" / "*.oifits"), "kind": "averaged"}],
        calibrators={n: {"diameter_mas": d, "error_mas": d / 10} for n, d in diameters.items()},
        exclude=[{"star": "FKV0582"}, {"star": "FKV0588"}],
    )
    assert corrpipe.run(survey.catalog, survey.store_path, workers=2).ok
    return survey
