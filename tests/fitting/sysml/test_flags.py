"""SYS/ML through the whole graph: its budget, its flags and its warnings."""

import numpy as np
import pytest

import corrpipe
from tests.helpers import Survey, fit_files, messages, oifits, result
from validation import error_models


def test_budget_and_star_covariance_match_shifting_a_calibrator(tmp_path):
    design = {"stars": 2, "nights": 1, "observations": 2, "scans": 50, "calibrator_error": 0.05}
    # With no hidden errors, a shift cannot change their estimates, and the answer is linear.
    survey = Survey.simulate(tmp_path, **design, drift=0, scatter=0, baseline_systematic=0).edit(
        error_models=["SYS/ML"], jackknives=[]
    )
    survey.run()
    store, calibrators = survey.store, survey.settings["calibrators"]
    base, budget, pairs = store.table(), store.table("budget"), store.table("star_covariance")
    names, matrix = store.diameter_covariance()
    for name in names:
        assert budget["share"][budget["target"] == name].sum() == pytest.approx(1)
    np.testing.assert_allclose(np.sqrt(matrix.diagonal()), base["diameter_err_mas"])

    shifts = []
    for name, given in calibrators.items():
        ends = []
        for step in (-0.2, 0.2):
            moved = given | {"diameter_mas": given["diameter_mas"] + step * given["error_mas"]}
            survey.edit(calibrators=calibrators | {name: moved}).run()
            ends.append(np.array(survey.store.table()["diameter_mas"]))
        shifts.append((ends[1] - ends[0]) / 0.4)
        terms = dict(budget[budget["target"] == "SCI 01"].iterrows("term", "error_mas"))
        share = terms.get(f"diameter of {name}", 0)
        assert share == pytest.approx(abs(shifts[-1][0]), rel=0.25, abs=3e-4)
    between = pairs[pairs["target"] != pairs["other_target"]][0]
    assert between["calibrators_mas2"] == pytest.approx(np.prod(shifts, axis=1).sum(), rel=0.15)
    assert between["covariance_mas2"] == matrix[0, 1] > between["calibrators_mas2"] > 0


def test_small_study_is_unbiased_where_the_data_scaled_covariance_is_not():
    rows = error_models.reduce_batch("one night", seed=11, stars=40, bootstraps=600)
    ours, published = (
        error_models.score(rows[rows["error_model"] == m]) for m in ("SYS/ML", "COV")
    )
    # Three sampling errors for 40 stars.
    assert abs(ours["bias_sigma"]) < 0.47
    assert 0.46 < ours["one"] < 0.9
    assert ours["two"] > 0.85
    assert published["bias_sigma"] > 1
    assert "| one night | 40 |" in error_models.summarise(rows)


def test_bad_baseline_is_flagged_and_its_advice_works(tmp_path):
    survey = Survey.simulate(tmp_path, stars=1, observations=2, scans=60, bad_baseline=0.18)
    warning = next(w for w in survey.run().warnings if "is flagged" in w.message)
    rows, truth = survey.store.table("jackknife"), survey.truth()["SCI 01"]
    assert set(rows["left_out"][rows["flagged"]]) == {truth["bad_baseline"]}
    assert len(rows[rows["flagged"]]) == 11
    assert result(survey.store_path)["n_points"] == 216

    with survey.catalog.open("a") as stream:
        stream.write(warning.advice.split("\n", 1)[1])
    assert "flagged" not in messages(survey.run().warnings)
    assert result(survey.store_path)["n_points"] == 204


def test_two_bad_baselines_do_not_hide_each_other(tmp_path):
    nights = [oifits(mjd=60000.1 + k, seed=k) for k in range(4)]
    for hdus in nights[:2]:
        hdus["OI_VIS2"].data["VIS2DATA"][::6] *= 0.82
    store = corrpipe.Store(fit_files(tmp_path, *nights).store)
    rows = store.table("jackknife")
    assert set(rows["left_out"][rows["flagged"]]) == {"A0-B2 2023-02-24", "A0-B2 2023-02-25"}


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        ({"bad_calibrator": 1.5}, "disagrees with the others"),
        ({"binary_calibrator": 0.1}, "closure phases"),
        ({}, ""),
    ],
)
def test_calibrators_are_tested_against_each_other(tmp_path, fault, said):
    survey = Survey.simulate(tmp_path, stars=1, nights=4, scans=60, calibrator_error=0.1, **fault)
    warnings = survey.edit(error_models=["SYS/ML"]).run().warnings
    rows = survey.store.table("jackknife")
    flagged = set(rows["left_out"][rows["flagged"] & (rows["kind"] == "calibrator")])
    assert flagged == ({"CAL 01"} if fault else set())
    assert said in messages(w for w in warnings if w.subject == "CAL 01")


def test_more_points_than_bootstraps(survey):
    before = result(survey.store_path)
    run = survey.edit(bootstraps=60).run()
    assert run.ok
    assert "singular: 72 points need more than 60" in result(survey.store_path, "COV")["status"]
    assert np.isnan(result(survey.store_path, "SYS")["diameter_mas"])
    after = result(survey.store_path)
    assert after["diameter_mas"] == pytest.approx(
        before["diameter_mas"], abs=0.3 * before["diameter_err_mas"]
    )


def test_a_star_that_is_no_disc_is_named(tmp_path):
    hdus = oifits()
    hdus["OI_VIS2"].data["VIS2DATA"] *= 0.5
    hdus["OI_T3"].data["T3PHI"] += 12
    text = messages(fit_files(tmp_path, hdus).warnings)
    assert "may not be a disc" in text
    assert "rule out a centred disc" in text
