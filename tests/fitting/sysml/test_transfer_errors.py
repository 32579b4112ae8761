"""The errors that a night's calibrators measure, against dense algebra and simulated truths."""

import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import corrpipe
from corrpipe.calibration.band_means import BandMeans
from corrpipe.fitting.sysml import transfer_errors
from corrpipe.fitting.sysml.learning import learn_transfer_priors
from corrpipe.fitting.sysml.linear import Estimate, Linearised
from corrpipe.fitting.sysml.priors import LogPriors, Prior
from corrpipe.fitting.sysml.terms import TRANSFER_LINE, TRANSFER_TERMS, WITH_PRIORS
from corrpipe.fitting.sysml.transfer_errors import CalibratorLikelihood
from corrpipe.simulation.design import Design
from corrpipe.simulation.observing import SimulatedSurvey
from tests.fitting.sysml.stars import model_of
from tests.helpers import Survey, cli, result
from tests.reference.dense_sysml import MEDIANS, DenseStar
from validation import coverage, real_calibrators

PRIORS = LogPriors.of(["X"], (), TRANSFER_TERMS)
TINY = {"stars": 1, "nights": 2, "observations": 2, "scans": 40, "bootstraps": 100}
OURS = {"error_models": ["SYS/ML"], "jackknives": []}


def kernels(hours, star, noise):
    """The four terms, from their definitions."""
    drift = np.exp(-abs(hours[:, None] - hours) / 2)
    return np.array([drift, star[:, None] == star, np.eye(len(star)), np.diag(noise / 0.02) ** 2])


def night(rng, sigmas, exposures, baselines):
    """Three calibrators in turn. Each baseline has one exposure fewer than the one before."""
    parts = []
    for baseline in range(baselines):
        n = exposures - baseline
        hours, star, noise = 0.2 * np.arange(n), np.arange(n) // 2 % 3, rng.uniform(0.005, 0.03, n)
        shift = 0.01 * (1 + star)
        covariance = np.tensordot(np.square(sigmas), kernels(hours, star, noise), 1)
        covariance += np.diag(noise**2) + np.outer(shift, shift) * (star[:, None] == star)
        level = np.exp(rng.multivariate_normal(np.zeros(n), covariance))
        labels = np.zeros(n, int), np.full(n, f"A-{baseline}")
        parts.append((*labels, 6e4 + hours / 24, star, level, noise * level, shift))
    return BandMeans(*map(np.concatenate, zip(*parts, strict=True)))


def dense_log_likelihood(means, variances):
    """Of the differences between exposures, which know nothing of a baseline's level."""
    total = 0
    for name in set(means.stations):
        own = means[means.stations == name]
        noise, star = own.noise / own.level, own.calibrator
        covariance = np.tensordot(variances, kernels(24 * own.mjd, star, noise), 1)
        covariance += np.diag(noise**2)
        covariance += np.outer(own.diameter_shift, own.diameter_shift) * (star[:, None] == star)
        difference = np.diff(np.eye(len(star)), axis=0)
        covariance, data = difference @ covariance @ difference.T, difference @ np.log(own.level)
        total -= (np.linalg.slogdet(covariance)[1] + np.linalg.solve(covariance, data) @ data) / 2
    return total


@pytest.mark.parametrize(
    ("exposures", "baselines", "sigmas"),
    [
        (2, 1, [0.02, 0.02, 0.02, 0.01]),
        (8, 1, [0.05, 0.2, 0.1, 0.01]),
        (8, 3, [0.01, 0.002, 0.02, 0.002]),
        (18, 4, [0.03, 0.03, 0.01, 0.005]),
    ],
    ids=["two exposures", "a bad night", "a good night", "past the draws' limit"],
)
def test_mean_variances_are_those_of_many_draws_of_the_prior(exposures, baselines, sigmas):
    means = night(np.random.default_rng(1), sigmas, exposures, baselines)
    normal = special.ndtri(stats.qmc.Sobol(4, seed=0).random(2**14))
    draws = (np.log([0.02, 0.025, 0.02, 0.01]) + np.log(3.5) * normal) * 2
    draws = np.exp(draws[(draws < np.log(0.25)).all(axis=1)])
    expected = special.softmax(dense_log_likelihood(means, draws)) @ draws
    found = CalibratorLikelihood(means).mean_variances(PRIORS)
    # Terms that stand in for each other share out their sum only roughly.
    np.testing.assert_allclose(np.sqrt(found), np.sqrt(expected), rtol=0.3)
    assert np.sqrt(found.sum()) == pytest.approx(np.sqrt(expected.sum()), rel=0.1)


@settings(max_examples=10)
@given(seed=st.integers(0, 1000), exposures=st.integers(4, 9), baselines=st.integers(1, 3))
def test_evidence_is_the_slope_of_the_likelihood(seed, exposures, baselines):
    rng = np.random.default_rng(seed)
    sigmas = rng.uniform(0.005, 0.05, 4)
    means = night(rng, sigmas, exposures, baselines)
    evidence = CalibratorLikelihood(means).evidence(sigmas**2)
    above, below = (
        dense_log_likelihood(means, sigmas**2 * np.exp(step * np.eye(4))) for step in (1e-4, -1e-4)
    )
    slope = (evidence.observed - evidence.expected) / 2
    np.testing.assert_allclose(slope, (above - below) / 2e-4, rtol=0.02, atol=0.02)


def test_a_bad_night_overrules_a_narrow_prior():
    narrow = [Prior("X", term.name, 0.01, 1.25) for term in TRANSFER_TERMS]
    means = night(np.random.default_rng(0), [0, 0, 0.2, 0], 12, 2)
    found = CalibratorLikelihood(means).mean_variances(LogPriors.of(["X"], narrow, TRANSFER_TERMS))
    assert np.sqrt(found[2:].sum()) > 0.06


def test_a_survey_learns_the_four_sizes():
    rng, sigmas = np.random.default_rng(0), [0.04, 0.06, 0.015, 0.02]
    priors = learn_transfer_priors("X", [night(rng, sigmas, 14, 3) for _ in range(60)])
    np.testing.assert_allclose([prior.median for prior in priors], sigmas, rtol=0.25)


def test_the_fit_is_the_dense_one_with_l_k_lt(monkeypatch):
    sigmas = np.array([0.03, 0.04, 0.02, 0.015])
    monkeypatch.setattr(CalibratorLikelihood, "mean_variances", lambda *_: sigmas**2)
    design = Design(stars=1, nights=2, observations=2, scans=100, channel_width=0)
    data = coverage.observe(SimulatedSurvey(design))
    points, interpolator = data.points, data.noise.interpolator
    means, scan = interpolator.means, data.noise.scan.toarray()
    assert interpolator.weights.sum(axis=1)[interpolator.row] == pytest.approx(1)
    together = means.baselines()[:, None] == means.baselines()
    parts = kernels(
        24 * means.mjd, means.calibrator, means.noise / np.hypot(means.level, 3 * means.noise)
    )
    difference = (np.eye(len(together)) - interpolator.weights.toarray())[interpolator.row]
    relative = difference @ (np.tensordot(sigmas**2, parts, 1) * together) @ difference.T
    same_row = interpolator.row[:, None] == interpolator.row
    mean = same_row / scan.diagonal()
    mean /= mean.sum(axis=1, keepdims=True)
    faint = same_row * (mean @ scan @ mean.T) * (sigmas[3] / transfer_errors.REFERENCE_NOISE) ** 2
    by_channel = np.sqrt(scan.diagonal()) / (mean @ np.sqrt(scan.diagonal()))
    faint *= np.outer(by_channel, by_channel)

    dense, model = DenseStar(data, 0.7), model_of(data)
    disc = data.noise.v2 - dense.residual
    without = dense.fit(MEDIANS)[2]
    dense.known += relative * np.outer(disc, disc) + faint
    _, squared, variance = dense.fit(MEDIANS)
    estimate = Estimate(Linearised(model, model.start(0.7)), np.append(MEDIANS, 0.0035) ** 2)
    assert len(points) == 144
    assert variance > 1.3 * without
    assert estimate.variance == pytest.approx(variance, rel=1e-4)
    assert estimate.squared_mas2 == pytest.approx(squared, abs=1e-4 * np.sqrt(variance))


def test_restless_calibrators_widen_the_error_and_show_in_the_tables(tmp_path):
    errors = {}
    for size in (0, 0.1):
        design = TINY | {"calibrator_systematic": size, "calibrator_error": 0.05}
        survey = Survey.simulate(tmp_path / str(size), **design).edit(**OURS)
        survey.run()
        errors[size] = result(survey.store_path)["diameter_err_mas"]
    assert errors[0.1] > 1.5 * errors[0]
    budget, terms = survey.store.table("budget"), survey.store.table("hidden_terms")
    assert dict(budget.iterrows("term", "error_mas"))[TRANSFER_LINE] > 0.5 * errors[0]
    offsets = terms[terms["term"] == "transfer_star"]
    assert list(offsets["night"]) == survey.store.nights
    np.testing.assert_allclose(offsets["sigma"], 0.1, rtol=0.5)
    np.testing.assert_allclose(offsets["prior_sigma"], 0.025)
    (baseline,) = terms[terms["term"] == "baseline"]
    assert baseline["sigma"] == pytest.approx(result(survey.store_path)["sigma_sys"])

    learned = yaml.safe_load(corrpipe.systematics(survey.store_path, tmp_path / "p").read_text())
    prior = learned["systematics"]["SIMULATED"]["transfer_star"]
    assert prior["median"] == pytest.approx(0.1, rel=0.5)
    survey.edit(**learned).run()
    assert survey.computed().keys() == {"fit", "nights", "check"}


def test_the_jackknife_learns_the_errors_anew_without_a_bad_calibrator(tmp_path):
    design = TINY | {"nights": 4, "bad_calibrator": 1.5, "calibrator_error": 0.05}
    survey = Survey.simulate(tmp_path, **design).edit(**OURS | {"jackknives": ["calibrator"]})
    survey.run()
    (left_out,) = (rows := survey.store.table("jackknife"))[rows["left_out"] == "CAL 01"]
    whole = result(survey.store_path)
    survey.edit(exclude=[{"calibrator": "CAL 01"}]).run()
    without = result(survey.store_path)
    assert without["diameter_err_mas"] < 0.8 * whole["diameter_err_mas"]
    assert left_out["diameter_err_mas"] == pytest.approx(without["diameter_err_mas"], rel=0.1)


def test_every_run_tests_itself(reduced, tmp_path):
    rows, calibrators = reduced.store.table("self_test"), reduced.settings["calibrators"]
    assert len(rows) == 2 * 2 * 2  # stars, nights, calibrators a night
    for row in rows:
        given = calibrators[row["calibrator"]]
        assert row["adopted_mas2"] == pytest.approx(given["diameter_mas"] ** 2)
        offset = row["squared_mas2"] - row["adopted_mas2"]
        assert 0 < row["pull"] / (offset / row["squared_err_mas2"]) < 1
    line = f"miss their diameters by {real_calibrators.rms(rows['pull']):.2f}σ rms (8 tests"
    done = cli("run", reduced.catalog, "--store", tmp_path / "store", "--workers", 0)
    assert (
        f"self-test: the errors held: fitted as science stars, the calibrators {line}"
        in done.stdout
    )


def test_errors_that_do_not_hold_are_a_warning(tmp_path):
    design = TINY | {"nights": 8, "pointings": 1, "calibrator_systematic": 0.1}
    survey = Survey.simulate(tmp_path, **design, calibrator_error=0.01)
    quiet = {
        term: {"median": 1e-4, "factor": 1.05} for term in WITH_PRIORS if term != "noise_factor"
    }
    run = survey.edit(**OURS, scale_error=0, systematics={"default": quiet}).run()
    assert run.self_test.startswith("the errors did not hold")
    assert [w.message for w in run.warnings if w.subject == "the self-test"] == [run.self_test]
    assert run.self_test in corrpipe.report(survey.store_path).read_text()


def test_real_calibrators_pass_as_science_stars(real_data, tmp_path):
    """Release 1.1.0's model misses them by 2.2σ, and their θ² by 0.083 mas²."""
    survey = real_calibrators.survey_of(tmp_path, real_data / "pavo-frames")
    offsets, errors, pulls = real_calibrators.self_tested(survey)
    assert len(pulls) == 14
    assert 0.7 < real_calibrators.rms(pulls) < 1.45
    assert real_calibrators.rms(offsets) < 0.08
    assert np.median(errors) < 0.068

    # A row of the self-test is what a run gives when that calibrator is called a science star.
    rows, settings = survey.store.table("self_test"), survey.settings
    (row,) = rows[rows["calibrator"] == "HD 214734"]
    given = settings["calibrators"].pop("HD 214734")
    settings["targets"]["HD 214734"] = {key: given[key] for key in ("ra_deg", "dec_deg")}
    survey.edit(**settings).run()
    star = result(survey.store_path, target="HD 214734")
    assert star["squared_mas2"] == pytest.approx(row["squared_mas2"], abs=0.005)
    assert star["squared_err_mas2"] == pytest.approx(row["squared_err_mas2"], rel=0.1)
