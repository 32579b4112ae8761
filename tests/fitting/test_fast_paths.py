"""Each short cut against the plain way, also where the short cut must give up."""

import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from corrpipe.calibration import star_data as calibration
from corrpipe.calibration.resample import count_draws
from corrpipe.core.arrays import as_slice
from corrpipe.fitting.models import ERROR_MODELS, fit_models, jackknife_calibrator
from corrpipe.fitting.problem import Problem
from corrpipe.fitting.sysml.default import summary_of
from corrpipe.fitting.sysml.linear import Model
from corrpipe.fitting.sysml.peak import refit
from corrpipe.stages import calibrator_jackknife
from tests.helpers import Survey, numbers

seeds = st.integers(0, 2**32)
# With each: whether float32 serves for all of its calibrators.
REGIMES = {
    "typical": ({}, True),
    "bad calibrator": ({"bad_calibrator": 2.0}, True),
    "past the null": ({"smallest_mas": 4.0, "largest_mas": 4.0}, True),
    "precise": ({"scan_noise": 0.002, "additive_noise": 1e-4, "calibrator_error": 0.3}, False),
    "barely more bootstraps than points": ({"bootstraps": 146}, False),
    "both": ({"scan_noise": 0.01, "additive_noise": 5e-4, "bootstraps": 155}, False),
}


@pytest.mark.parametrize("regime", REGIMES)
def test_calibrator_jackknife_is_a_cold_fit_in_float64(regime, tmp_path, monkeypatch):
    design, stays_single = REGIMES[regime]
    design = {"stars": 1, "nights": 2, "observations": 2, "scans": 50, "bootstraps": 600} | design
    seen = []

    def spy(*arguments):
        seen.append((*arguments[:3], jackknife_calibrator(*arguments)))
        return seen[-1][3]

    doubles, covariance_of = [], calibration.covariance_of
    monkeypatch.setattr(calibrator_jackknife, "jackknife_calibrator", spy)
    monkeypatch.setattr(
        calibration, "covariance_of", lambda sample: doubles.append(1) or covariance_of(sample)
    )
    assert Survey.simulate(tmp_path, **design).run().ok
    assert (len(doubles) == 1) == stays_single

    assert len(seen) == 4
    leeway = 0.25 if "bad_calibrator" in design else 0.1  # it weighs more without a good one
    # With this, T is interpolated anew and not updated.
    monkeypatch.setattr(calibration, "_LEAST_SHARE_LEFT", 2)
    for whole, calibrator, index, fits in seen:
        problem = Problem(calibrator.calibrate(index).data, whole.source, whole.systematics)
        plains, summary = fit_models(problem, ERROR_MODELS), summary_of(whole)
        # SYS/ML keeps the whole star's hidden variances, unless it moves by over 1σ.
        cold = plains["SYS/ML"]
        assert abs(fits["SYS/ML"].squared_mas2 - cold.squared_mas2) < 0.3 * cold.squared_err_mas2
        assert fits["SYS/ML"].squared_err_mas2 == pytest.approx(cold.squared_err_mas2, rel=leeway)
        fresh = Model.of(problem.data.visibilities, whole.source, whole.systematics)
        estimate = refit(fresh, summary.about, summary.variances)[0]
        held = summary.moved(estimate.squared_mas2, estimate.variance, 0, 2)
        if (held.squared_mas2 - summary.squared_mas2) ** 2 < summary.variance:
            plains["SYS/ML"] = held
        for model, plain in plains.items():
            error = plain.squared_err_mas2
            assert fits[model].squared_mas2 == pytest.approx(plain.squared_mas2, abs=0.01 * error)
            assert fits[model].squared_err_mas2 == pytest.approx(error, rel=0.01)


@pytest.mark.parametrize("stage", ["calibrate", "fit", "jackknife", "calibrator_jackknife"])
def test_a_stage_alone_equals_it_among_the_others_to_the_bit(survey, stage):
    before = numbers(survey.store_path)
    shutil.rmtree(survey.store_path / stage)
    survey.run()
    assert survey.computed() == {stage: 2}
    assert numbers(survey.store_path) == before


@given(seeds, st.integers(1, 40))
def test_counts_of_draws(seed, n_scans):
    draws = np.random.default_rng(seed).integers(n_scans, size=(7, n_scans), dtype=np.uint16)
    expected = [np.bincount(row, minlength=n_scans) for row in draws]
    np.testing.assert_array_equal(count_draws(draws), expected)


@given(st.lists(st.integers(0, 5), max_size=4))
def test_a_slice_picks_the_same_rows(rows):
    assert np.arange(6)[as_slice(np.array(rows, dtype=int))].tolist() == rows
