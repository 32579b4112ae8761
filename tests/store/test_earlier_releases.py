"""Stores that earlier releases wrote open whole, and run on. tests/stores/ has their archives."""

import json
import tarfile

import numpy as np
import pytest
import xarray

import corrpipe
from corrpipe.store import layout
from tests.helpers import ROOT, Survey, result
from tests.reference.direct import least_squares
from tests.results.test_outputs import read_export

ARCHIVES = sorted((ROOT / "tests/stores").glob("*.tar.xz"))


def unpacked(archive, folder):
    with tarfile.open(archive) as files:
        files.extractall(folder, filter="data")
    return Survey(folder)


@pytest.mark.parametrize("archive", ARCHIVES, ids=lambda path: path.name)
def test_stores_of_every_released_format_open(archive, tmp_path):
    """Each archive is an earlier corrpipe's store of a simulated star, with its catalogue."""
    survey = unpacked(archive, tmp_path)
    assert corrpipe.verify(survey.store_path) == []
    star, stored = survey.store.star("SCI 01"), result(survey.store_path)
    np.testing.assert_allclose(star.covariance(), np.cov(star.cube(), bias=True), rtol=1e-6)
    path = corrpipe.export(survey.store_path, "SCI 01", tmp_path / "a.fits")
    exported = least_squares(*read_export(path), stored["diameter_mas"])
    assert exported.diameter == pytest.approx(stored["diameter_mas"], abs=0.01 * exported.error)
    assert exported.error == pytest.approx(stored["diameter_err_mas"], rel=2e-3)

    again = corrpipe.fit_star(star)
    assert again.diameter_mas == pytest.approx(stored["diameter_mas"], abs=again.diameter_err_mas)

    before = survey.store.table()
    assert survey.run().ok
    for old in before[before["error_model"] != "SYS/ML"]:
        new = result(survey.store_path, old["error_model"])
        assert new["n_points"] == old["n_points"]
        for name in ("squared_mas2", "squared_err_mas2"):
            assert new[name] == pytest.approx(old[name], abs=0.01 * old["squared_err_mas2"])
    assert result(survey.store_path)["diameter_mas"] == pytest.approx(
        stored["diameter_mas"], abs=stored["diameter_err_mas"]
    )


@pytest.mark.parametrize("release", ["1.0.0", "1.1.0"])
def test_a_store_of_format_1_is_migrated_and_loses_nothing(release, tmp_path):
    survey = unpacked(ROOT / f"tests/stores/release-{release}.tar.xz", tmp_path)
    marker, old = survey.store_path / layout.MARKER, survey.store
    tables = {name: old.table(name).pformat() for name in old.tables}
    arrays = xarray.open_zarr(old.star("SCI 01").zarr_path).load()
    assert (old.run.version, json.loads(marker.read_text())) == (release, {"format_version": 1})

    assert survey.run().ok
    assert json.loads(marker.read_text()) == {"format_version": 2}
    assert set(survey.store.tables) >= set(tables)
    new = xarray.open_zarr(survey.store.star("SCI 01").zarr_path)
    assert set(new.coords) >= set(arrays.coords)
    for name, array in arrays.variables.items():
        assert (new[name].dims, new[name].attrs) == (array.dims, array.attrs)
        if name.endswith(("bootstraps", "covariance")) or name == "closure_phase":
            np.testing.assert_allclose(new[name], array, atol=1e-5 * np.abs(array.values).max())

    assert corrpipe.clean(survey.store_path) > 0
    assert not old.star("SCI 01").zarr_path.exists()
    kept = corrpipe.Store(survey.store_path, run=1)
    assert {name: kept.table(name).pformat() for name in kept.tables} == tables
    assert corrpipe.verify(survey.store_path) == []
