"""SYS/ML: its algebra against dense matrices, and its error bars against simulated truths."""

import numpy as np
import pytest
from scipy import optimize

import corrpipe
from benchmarks.direct import least_squares, signed_disc
from corrpipe.fitting.problem import Problem
from corrpipe.fitting.sysml.default import best_estimate
from corrpipe.fitting.sysml.reml import Likelihood
from corrpipe.fitting.sysml.structure import DRIFT_TIME_H, Hidden
from corrpipe.sources.discs import UNIFORM_DISC
from corrpipe.store.reader import star_internals
from corrpipe.store.stars import read_star
from tests.helpers import Survey, fit_files, messages, oifits, result
from workflows import validate


def dense_terms(data, squared_mas2):
    """The known covariance and each hidden error's matrix, from their definitions."""
    points, noise = data.sample.points, data.noise
    model = signed_disc(points.frequency, squared_mas2)
    scaled = np.outer(model, model)
    shift = 0.0035 * (signed_disc(points.frequency * (1 + 1e-6), squared_mas2) - model) / 1e-6
    setup = points.setup[:, None] == points.setup
    baseline = setup & (points.stations[:, None] == points.stations)
    drift = np.exp(-((24 * (points.mjd[:, None] - points.mjd) / DRIFT_TIME_H) ** 2))
    colour = (1 / points.wavelength_m) / (
        baseline @ (1 / points.wavelength_m) / baseline.sum(1)
    ) - 1
    scan = noise.scan.toarray() + scaled * noise.transfer.toarray()
    known = scan + scaled * (noise.modes @ noise.modes.T) + setup * np.outer(shift, shift)
    hidden = {
        Hidden.BASELINE: scaled * baseline,
        Hidden.DRIFT: scaled * baseline * drift,
        Hidden.PAIR: scaled * baseline * (points.observation[:, None] == points.observation),
        Hidden.POINT: np.diag(model**2),
        Hidden.COMMON: scaled * setup * drift,
        Hidden.TILT: scaled * baseline * np.outer(colour, colour),
        Hidden.SCALE: scan,
        Hidden.FLOOR: np.eye(len(model)),
        Hidden.BIAS: 1.0 * baseline,
    }
    return known, np.array([hidden[kind] for kind in Hidden])


@pytest.fixture(scope="module", params=[0.8, 4.0], ids=["unresolved", "past the null"])
def fitted(request, tmp_path_factory):
    design = {"stars": 1, "nights": 2, "observations": 2, "scans": 50, "scatter": 0.02}
    size = {"smallest_mas": request.param, "largest_mas": request.param}
    survey = Survey.simulate(tmp_path_factory.mktemp("default"), **design, **size)
    survey.run()
    data = read_star(star_internals(survey.store.star("SCI 01"))[0]["calibrate"])
    return survey, data, best_estimate(Problem(data, UNIFORM_DISC, 0.0035))


def test_fit_is_the_dense_restricted_likelihood_maximum(fitted):
    _, data, estimate = fitted
    known, matrices = dense_terms(data, estimate.squared_mas2)
    frequency, v2, found = data.sample.points.frequency, data.noise.v2, estimate.covariance.hidden
    residual = v2 - signed_disc(frequency, estimate.squared_mas2)
    gradient = (v2 - residual - signed_disc(frequency, estimate.squared_mas2 - 1e-6)) / 1e-6

    def deviance(hidden):
        covariance = known + np.tensordot(hidden, matrices, 1)
        g, r = np.linalg.solve(covariance, np.column_stack([gradient, residual])).T
        fitted_away = (gradient @ r) ** 2 / (gradient @ g)
        return np.linalg.slogdet(covariance)[1] + np.log(gradient @ g) + residual @ r - fitted_away

    additive = 1e-7 * (v2.min() < 0.1)
    units = np.array([1e-4] * 6 + [0.1, additive, additive])
    best = optimize.minimize(lambda s: deviance(s * units), np.ones(9), bounds=[(0, None)] * 9)
    assert deviance(found) < best.fun + 0.02

    plain = least_squares(
        frequency, v2, known + np.tensordot(found, matrices, 1), np.sqrt(estimate.squared_mas2)
    )
    fit = estimate.fit()
    assert fit.diameter_mas == pytest.approx(plain.diameter, abs=0.01 * plain.error)
    assert np.sqrt(estimate.formal_variance) / (2 * fit.diameter_mas) == pytest.approx(
        plain.error, rel=5e-3
    )
    assert plain.error < fit.diameter_err_mas < 1.3 * plain.error


@pytest.mark.parametrize("split", [False, True])
def test_structured_products_equal_dense_ones(fitted, split, tmp_path):
    _, data, estimate = fitted
    if split:
        # A large set-up of independent points is held as a block per baseline.
        run = fit_files(tmp_path, oifits(channels=24), oifits(mjd=60001.1, seed=1))
        data = read_star(star_internals(corrpipe.Store(run.store).star("Vega"))[0]["calibrate"])
        estimate = best_estimate(Problem(data, UNIFORM_DISC, 0.0035))
        assert len(estimate.covariance.structure.blocks) == 7
    hidden = np.array([3e-4, 1e-4, 2e-4, 1e-4, 1e-4, 1e-3, 0.3, 1e-6, 2e-6])
    likelihood = Likelihood(
        estimate.covariance.structure, UNIFORM_DISC, 0.0035, estimate.squared_mas2
    )
    covariance = likelihood.estimate(estimate.squared_mas2, hidden).covariance
    known, matrices = dense_terms(data, estimate.squared_mas2)
    dense, x = covariance.dense(), np.random.default_rng(0).normal(size=len(known))
    # The common drift keeps only its strong modes.
    np.testing.assert_allclose(dense, known + np.tensordot(hidden, matrices, 1), atol=2e-6)
    np.testing.assert_allclose(covariance.solve(x), np.linalg.solve(dense, x), rtol=1e-6, atol=1e-6)
    assert covariance.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1])
    traces = np.einsum("ij,kij->k", np.linalg.inv(dense), matrices)
    exact = np.arange(len(Hidden)) != Hidden.COMMON
    np.testing.assert_allclose(covariance.hidden_traces()[exact], traces[exact], rtol=1e-6)
    assert covariance.hidden_traces()[Hidden.COMMON] == pytest.approx(
        traces[Hidden.COMMON], rel=0.1
    )
    np.testing.assert_allclose(
        covariance.hidden_products(x).T[exact], (matrices @ x)[exact], atol=1e-8
    )


def test_baseline_jackknife_is_the_dense_fit_without_those_points(fitted):
    survey, data, estimate = fitted
    labels, dense = (
        np.array(survey.store.star("SCI 01").points()["baseline"]),
        estimate.covariance.dense(),
    )
    rows = survey.store.table("jackknife")
    rows = rows[(rows["error_model"] == "SYS/ML") & (rows["kind"] == "baseline")]
    agreed = 0
    for row in rows:
        kept = labels != row["left_out"]
        plain = least_squares(
            data.sample.points.frequency[kept],
            data.noise.v2[kept],
            dense[kept][:, kept],
            row["diameter_mas"],
        )
        agreed += abs(row["diameter_mas"] - plain.diameter) < 0.01 * plain.error
    assert agreed >= len(rows) - 1 == 11  # the most suspect baseline may be refitted whole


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
        moved = given | {"diameter_mas": given["diameter_mas"] + 0.2 * given["error_mas"]}
        survey.edit(calibrators=calibrators | {name: moved}).run()
        shifts.append(5 * np.array(survey.store.table()["diameter_mas"] - base["diameter_mas"]))
        terms = dict(budget[budget["target"] == "SCI 01"].iterrows("term", "error_mas"))
        share = terms.get(f"diameter of {name}", 0)
        assert share == pytest.approx(abs(shifts[-1][0]), rel=0.25, abs=3e-4)
    between = pairs[pairs["target"] != pairs["other_target"]][0]
    assert between["calibrators_mas2"] == pytest.approx(np.prod(shifts, axis=1).sum(), rel=0.15)
    assert between["covariance_mas2"] == matrix[0, 1] > between["calibrators_mas2"] > 0


def test_small_study_is_unbiased_where_the_data_scaled_covariance_is_not():
    rows = validate.reduce_batch("one night", seed=11, stars=40, bootstraps=600)
    ours, published = (validate.score(rows[rows["error_model"] == m]) for m in ("SYS/ML", "COV"))
    # Three sampling errors for 40 stars.
    assert abs(ours["bias_sigma"]) < 0.47
    assert 0.46 < ours["one"] < 0.9
    assert ours["two"] > 0.85
    assert published["bias_sigma"] > 1
    assert "| one night | 40 |" in validate.summarise(rows)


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
    assert "from SYS/ML by over 2σ" in text
