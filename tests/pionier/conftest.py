import shutil

import pytest

import corrpipe
from tests.helpers import unavailable
from tests.pionier import nights


@pytest.fixture(scope="session")
def reference(real_data):
    """Real headers, and a simulated night with what pndrs made of it."""
    folder = real_data.parent / "raw-pionier"
    if not folder.is_dir():
        unavailable(f"no {folder}, beside the real data")
    return folder


@pytest.fixture(scope="session")
def clean_night(tmp_path_factory):
    """A night of one channel, with its per-scan files in scans/. Tests must not change it."""
    folder = tmp_path_factory.mktemp("raw")
    nights.simulate(folder, setup="rapid-free")
    assert corrpipe.scans(folder, output=folder / "scans").ok
    return folder


@pytest.fixture
def night(clean_night, tmp_path):
    """A copy of `clean_night`, without its per-scan files."""
    return shutil.copytree(clean_night, tmp_path / "night", ignore=shutil.ignore_patterns("scans"))
