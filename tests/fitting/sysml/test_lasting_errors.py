"""Errors that no number of nights averages down."""

import numpy as np
import pytest

import corrpipe
from corrpipe.fitting.sysml.solution import solve
from tests.fitting.sysml.stars import model_of, star
from tests.helpers import Survey, fit_files, messages, oifits, result
from tests.reference.direct import disc

OURS = {"error_models": ["SYS/ML"], "jackknives": [], "bootstraps": 20}


def line(survey, term, target=None):
    budget = survey.store.table("budget")
    return budget[(budget["term"] == term) & (budget["target"] == (target or budget["target"]))][0]


def one_baseline(tmp_path, levels):
    """A star of 0.6 mas, three times a night, with each night's instrument and factor on V²."""
    rng, v2 = np.random.default_rng(0), disc(np.array([300 / 2.13e-6]), 0.6)[0]
    rows = ["target,instrument,MJD,stations,B (m),wavelength (um),V2,V2_err"]
    for night, (instrument, level) in enumerate(levels):
        for mjd in 58000.2 + night + 0.02 * np.arange(3):
            value = level * v2 + rng.normal(0, 0.01)
            rows.append(f"S,{instrument},{mjd},E1-S1,300,2.13,{value},0.01")
    (tmp_path / "v2.csv").write_text("\n".join(rows))
    return Survey.create(tmp_path, data=[{"files": "v2.csv", "kind": "table"}], **OURS)


def test_a_scale_of_v2_is_a_floor_on_one_baseline(tmp_path):
    survey = one_baseline(tmp_path, 24 * [("ONE", 0.975)])
    row = result(survey.run().store)
    assert row["diameter_mas"] == pytest.approx(0.6, abs=2 * row["diameter_err_mas"])
    size = row["diameter_mas"]
    slope = np.log(
        disc(np.array([300 / 2.13e-6]), size + 1e-4) / disc(np.array([300 / 2.13e-6]), size)
    )
    assert line(survey, "scale of V²")["error_mas"] == pytest.approx(-0.02e-4 / slope[0], rel=0.05)

    nights = survey.store.table("nights")["squared_err_mas2"]
    row = result(survey.edit(scale_error=0).run().store)
    assert abs(row["diameter_mas"] - 0.6) > 3 * row["diameter_err_mas"]
    np.testing.assert_allclose(survey.store.table("nights")["squared_err_mas2"], nights, rtol=1e-4)


def test_a_wide_scale_frees_v2_at_zero_baseline():
    data = star(diameter=2.0, offsets=0, error=0.002)
    data.noise.v2[:] *= 0.8
    fit = solve(model_of(data, scale=0.2)).fit()
    assert fit.diameter_mas == pytest.approx(2, abs=0.015)
    assert not fit.cautions


def two_instruments(tmp_path, **settings):
    for k in range(4):
        name = "ONE" if k < 2 else "TWO"
        oifits(mjd=60000.1 + k, seed=k, insname=name).writeto(tmp_path / f"{k}.fits")
    return Survey.create(
        tmp_path, data=[{"files": "*.fits", "kind": "calibrated"}], **OURS | settings
    )


def test_instruments_may_differ_by_their_scales(tmp_path):
    survey = one_baseline(tmp_path, 8 * [("ONE", 1), ("TWO", 0.8)]).edit(scale_error=0)
    assert "disagree" in result(survey.run().store)["cautions"]
    assert not result(survey.edit(scale_error={"two": 0.15}).run().store)["cautions"]


def test_wavelength_errors_go_by_instrument(tmp_path):
    survey = two_instruments(tmp_path, error_models=["SYS", "SYS/ML"])

    def errors(**settings):
        run = survey.edit(**settings).run()
        return run, np.array(survey.store.table()["diameter_err_mas"])

    plain = errors(wavelength_error=0.05)[1]
    np.testing.assert_array_equal(errors(wavelength_error={"ONE": 0.05, "default": 0.05})[1], plain)
    run, one_good = errors(wavelength_error={"TWO": 0.05, "THREE": 0.01})
    assert (one_good < 0.6 * plain).all()
    assert "wavelength_error.THREE: matches no instrument" in messages(run.warnings)
    errors(wavelength_error={"TWO": 0.05})
    assert survey.computed() == {}
    with pytest.raises(corrpipe.UsageError, match=r"scale_error\.ONE: must be at least 0"):
        survey.edit(scale_error={"ONE": 2}).run()


@pytest.mark.parametrize("calibrated", [0, 1], ids=["scans", "calibrated tables"])
def test_the_calibrators_errors_are_the_shifts_of_moving_their_diameters(tmp_path, calibrated):
    quiet = {"drift": 0, "scatter": 0, "baseline_systematic": 0, "calibrator_error": 0.03}
    design = {"stars": 2, "stars_per_night": 1, "nights": 2, "pointings": 1, "observations": 2}
    survey = Survey.simulate(tmp_path, **design, **quiet, scans=40, calibrated=calibrated)
    run = survey.edit(**OURS, wavelength_error_common=0).run()
    assert "calibrators are not known" not in messages(run.notes)
    before = survey.store.diameter_covariance()[1]
    assert before[0, 1] == 0
    survey.edit(calibrator_error_common=0.1).run()
    assert "calibrate" not in survey.computed()
    # For small discs θ² − θc² is what the data measure, so Δθ = θc Δθc/θ.
    listed, shifts = survey.settings["calibrators"], []
    for name, size in survey.store.table().iterrows("target", "diameter_mas"):
        budget = survey.store.table("budget")
        terms = budget[budget["target"] == name]["term"]
        own = [given for star, given in listed.items() if f"diameter of {star}" in terms]
        shifts.append(0.1 * np.mean([given["diameter_mas"] ** 2 for given in own]) / size)
        common = line(survey, "common error of the calibrators", name)["error_mas"]
        assert common == pytest.approx(shifts[-1], rel=0.2)
    assert survey.store.diameter_covariance()[1][0, 1] == pytest.approx(np.prod(shifts), rel=0.3)


def test_a_calibrated_files_calibrator_is_in_its_error_or_said_to_be_missing(tmp_path):
    hdus = oifits(diameter=0.8)
    run = fit_files(tmp_path / "without", hdus)
    before = result(run.store)
    assert f"lacks about θc σc/θ: {0.0125 / before['diameter_mas']:.3f} mas" in messages(run.notes)
    header = {"NAME": "HD 1", "DIAMETER": 0.6, "DIAM ERR": 0.06}
    hdus[0].header.update({f"HIERARCH PRO CAL1 {key}": value for key, value in header.items()})
    run = fit_files(tmp_path / "with", hdus)
    added = np.sqrt(result(run.store)["diameter_err_mas"] ** 2 - before["diameter_err_mas"] ** 2)
    assert added == pytest.approx(0.6 * 0.06 / 0.8, rel=0.1)
    assert "θc" not in messages(run.notes)
    assert [role["star"] for role in run.roles] == ["Vega"]
    assert (
        result(run.store, "SYS")["diameter_err_mas"]
        == result(tmp_path / "without/store", "SYS")["diameter_err_mas"]
    )
    assert "θc" not in messages(fit_files(tmp_path / "resolved", oifits(diameter=4.0)).notes)
