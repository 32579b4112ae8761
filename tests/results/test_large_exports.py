"""Exports that other tools can use, at any size."""

import numpy as np
import pytest
from astropy.io import fits

import corrpipe
from tests.helpers import Survey, cli, messages, oifits, result
from tests.reference.direct import least_squares
from tests.results.test_outputs import read_export


def reduced_star(folder, models, nights=1, **design):
    quick = {"bootstraps": 10, "jackknives": [], "bin_above_points": 50_000}
    data = [{"files": "*.fits", "kind": "calibrated"}]
    survey = Survey.create(folder, data=data, error_models=models, **quick)
    for night in range(nights):
        oifits(mjd=60000.1 + night, seed=night, **design).writeto(folder / f"{night}.fits")
    assert survey.run().ok
    return survey.store_path


def assert_repeats(path, store, model, sigmas):
    diameter, error = least_squares(*read_export(path), 1.0)[:2]
    stored = result(store, model)
    assert diameter == pytest.approx(stored["diameter_mas"], abs=sigmas * error)
    assert error == pytest.approx(stored["diameter_err_mas"], rel=sigmas)


@pytest.mark.parametrize(("model", "sigmas"), [("SYS/ML", 0.002), ("SYS", 0.1)])
def test_a_binned_export_repeats_the_fit(tmp_path, model, sigmas):
    store = reduced_star(tmp_path, [model], nights=2, times=2, channels=20)
    path = corrpipe.export(store, "Vega", tmp_path / "out", error_model=model, bin_channels=4)
    assert_repeats(path, store, model, sigmas)
    with fits.open(path) as hdus:
        assert hdus["OI_VIS2"].data["VIS2DATA"].shape == (12, 5)
        assert hdus["OI_T3"].data["T3PHIERR"] == pytest.approx(0.5)
        assert hdus[0].header["NBINNED"] == 4


def test_past_the_dense_limit(tmp_path):
    """6048 points: a sparse covariance is written whole, and a dense one is binned."""
    store = reduced_star(tmp_path, ["SYS", "SYS/ML"], nights=21, times=6, channels=8)
    path = corrpipe.export(store, "Vega", tmp_path / "sparse.fits", error_model="SYS")
    with fits.open(path) as hdus:
        assert len(hdus["OI_CORR"].data) == 21 * 288 * 287 // 2
    again = corrpipe.fit(path, tmp_path / "again", bootstraps=10, workers=0)
    before, after = result(store, "SYS"), result(again.store, "SYS")
    assert after["n_points"] == 6048
    for column in ("diameter_mas", "diameter_err_mas"):
        assert after[column] == pytest.approx(before[column], abs=0.01 * before["diameter_err_mas"])

    done = cli("export", store, "--target", "Vega", "--output", path)
    assert "warning: Vega has 6048 points" in done.stderr
    assert "binned by 2" in done.stderr
    assert_repeats(path, store, "SYS/ML", 0.002)
    with pytest.raises(corrpipe.UsageError, match="--error-model SYS"):
        corrpipe.export(store, "Vega", path, bin_channels=1)


def test_a_table_exports_as_the_standard_wants(tmp_path):
    lines = (f"{b},{w},{1 - (b / w / 400) ** 2:.3f},0.01" for b in (100, 200) for w in (0.7, 0.8))
    (tmp_path / "s.csv").write_text("\n".join(["B (m),wavelength [um],V2,sigma_V2", *lines]))
    corrpipe.fit(tmp_path / "s.csv", tmp_path / "store", workers=0, bootstraps=10)
    with fits.open(corrpipe.export(tmp_path / "store", "s", tmp_path / "s.fits")) as hdus:
        formats = [hdus["OI_TARGET"].columns[name].format for name in ("VELTYP", "VELDEF")]
        assert [*formats, hdus["OI_ARRAY"].columns["FOVTYPE"].format] == ["8A", "8A", "6A"]
        np.testing.assert_allclose(hdus["OI_WAVELENGTH"].data["EFF_BAND"], 2e-8, 1e-5)


def test_an_export_without_systematics_does_not_pose_as_the_default(reduced, tmp_path):
    path = corrpipe.export(reduced.store_path, "SCI 01", tmp_path / "a.fits", error_model="VAR")
    run = corrpipe.fit(path, tmp_path / "store", workers=0, bootstraps=10)
    assert "it was exported under VAR" in messages(run.warnings)
    errors = [result(store)["diameter_err_mas"] for store in (run.store, reduced.store_path)]
    assert errors[0] > max(0.5 * errors[1], 2 * result(run.store, "VAR")["diameter_err_mas"])
