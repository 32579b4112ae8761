"""`read` and `fit_star` give what a run gives, with no worker and no file."""

import numpy as np
import psutil
import pytest
from astropy import units
from astropy.table import MaskedColumn, QTable

import corrpipe
from tests.helpers import Survey, fit_files, messages, oifits, result, snapshot


def assert_equal_to_the_run(fit, row):
    assert fit.squared_mas2 == pytest.approx(row["squared_mas2"], rel=1e-6)
    assert fit.squared_err_mas2 == pytest.approx(row["squared_err_mas2"], rel=1e-6)
    assert (fit.n_points, fit.status) == (row["n_points"], row["status"])
    assert (" ".join(fit.cautions), fit.source_model) == (row["cautions"], row["source_model"])


@pytest.mark.parametrize(
    ("pattern", "options"),
    [
        ("alpha-cen-a/**/*fits", {"limb_darkening": "power:fit"}),  # with duplicates
        ("dialects/T_PYX*", {}),
        ("chara/PAVOdata.csv", {"limb_darkening": "linear:0.68+-0.02", "target": "HD 219134"}),
        ("dialects/AMBER*", {"bin_channels": 3, "wavelength_range_um": (1.6, 2.3)}),
    ],
)
def test_real_files_give_the_commands_result(real_data, tmp_path, pattern, options):
    files = sorted(real_data.glob(pattern))
    run = corrpipe.fit(files, tmp_path, bootstraps=10, workers=0, **options)
    law = options.pop("limb_darkening", None)
    fit = corrpipe.fit_star(corrpipe.read(files, **options), law)
    assert_equal_to_the_run(fit, result(run.store))
    budget = corrpipe.Store(run.store).table("budget")
    assert dict(fit.budget.iterrows("term", "share")) == pytest.approx(
        dict(budget.iterrows("term", "share")), abs=1e-6
    )


def test_a_star_of_a_store_keeps_its_calibration_and_settings(tmp_path):
    survey = Survey.simulate(tmp_path, stars=1, nights=2, scans=40, lost_exposures=0.1)
    settings = {"limb_darkening": "linear:0.3", "scale_error": 0.05, "wavelength_error": 0.01}
    survey.edit(**settings, error_models=["SYS/ML"], jackknives=[]).run()
    star, row = survey.store.star("SCI 01"), result(survey.store_path)
    assert "doubtful_calibration" in row["cautions"]
    assert_equal_to_the_run(corrpipe.fit_star(star), row)

    priors = {"SIMULATED": {"baseline": {"median": 0.1, "factor": 1.5}}}
    changed = corrpipe.fit_star(star, "uniform", scale_error=np.float32(0), systematics=priors)
    survey.edit(limb_darkening="uniform", scale_error=0, systematics=priors).run()
    assert_equal_to_the_run(changed, result(survey.store_path))


def test_nothing_is_written_and_no_process_starts(tmp_path, monkeypatch):
    oifits().writeto(tmp_path / "star.fits")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    before = snapshot(tmp_path), psutil.Process().children()
    fit = corrpipe.fit_star("~/star.fits")
    assert (snapshot(tmp_path), psutil.Process().children()) == before
    assert fit.diameter_mas == pytest.approx(1, abs=2 * fit.diameter_err_mas)
    assert str(fit).startswith(f"Vega: {fit.diameter_mas:.4f} ± {fit.diameter_err_mas:.4f} mas")
    top, _, _ = fit.plot().axes
    drawn = max((line.get_ydata() for line in top.lines if line.get_linestyle() == "None"), key=len)
    np.testing.assert_allclose(np.sort(drawn), np.sort(fit.points()["v2"]))


def test_arrays_in_any_form_give_the_files_result(tmp_path):
    hdus = oifits()
    hdus["OI_WAVELENGTH"].data["EFF_BAND"] = 0
    expected = result(fit_files(tmp_path, hdus).store)
    rows, wavelength = hdus["OI_VIS2"].data, hdus["OI_WAVELENGTH"].data["EFF_WAVE"].astype(float)
    arrays = {
        "u_m": rows["UCOORD"][:, None],
        "v_m": rows["VCOORD"][:, None],
        "mjd": rows["MJD"][:, None],
        "stations": np.array([[f"T{a}-T{b}"] for a, b in rows["STA_INDEX"]]),
        "wavelength_m": wavelength,
        "v2": rows["VIS2DATA"],
        "v2_error": rows["VIS2ERR"],
    }
    flat = dict(zip(arrays, map(np.ravel, np.broadcast_arrays(*arrays.values())), strict=True))
    table = QTable(flat)
    table["wavelength"] = (table["wavelength_m"] * units.m).to("nm")
    del table["wavelength_m"]
    table["u_m"] = (table["u_m"] * units.m).to("km")
    for form in (arrays, table, corrpipe.read(tmp_path / "0.fits").points()):
        fit = corrpipe.fit_star(form)
        assert fit.diameter_mas == pytest.approx(expected["diameter_mas"], rel=1e-6)
        assert fit.diameter_err_mas == pytest.approx(expected["diameter_err_mas"], rel=1e-3)

    wrong = np.arange(54) < 2
    for masked in (np.ma.array, MaskedColumn):
        data = corrpipe.read(flat | {"v2": masked(np.where(wrong, 0, flat["v2"]), mask=wrong)})
        assert data.points()["v2"].min() == pytest.approx(flat["v2"][2:].min())
        assert "left out 2 rows" in messages(data.warnings)


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (
            lambda: corrpipe.read("two.fits"),
            r"several stars \(Deneb, Vega\); pick one with target=",
        ),
        (lambda: corrpipe.read("two.fits", "Vgea"), "'Vgea' is not in the data"),
        (lambda: corrpipe.read("none.fits"), "none.fits: no such file"),
        (lambda: corrpipe.read(["two.fits", "bad.fits"]), "bad.fits: "),
        (lambda: corrpipe.read({"v2": [1, 2], "u_m": [1, 2, 3]}), "do not have one shape"),
        (lambda: corrpipe.read({"v2": [1, 2]}), "the arrays: "),
        (lambda: corrpipe.fit_star(3), "not a int|data must be"),
        (lambda: corrpipe.fit_star(corrpipe.read("two.fits", "vega"), 0.3), "limb_darkening"),
        (
            lambda: corrpipe.fit_star(corrpipe.read("two.fits", "Vega"), scale_error=2),
            "scale_error: must be at least 0 and at most 0.5",
        ),
    ],
)
def test_wrong_calls_are_refused_by_name(tmp_path, monkeypatch, call, said):
    monkeypatch.chdir(tmp_path)
    oifits(("Vega", "Deneb")).writeto("two.fits")
    (tmp_path / "bad.fits").write_bytes((tmp_path / "two.fits").read_bytes()[:4000])
    with pytest.raises(corrpipe.UsageError, match=said):
        call()
