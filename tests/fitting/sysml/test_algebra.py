"""The nested algebra of SYS/ML against dense matrices built from each term's definition."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse

from corrpipe.calibration.noise_model import NoiseModel
from corrpipe.fitting.sysml.baselines import without_baselines
from corrpipe.fitting.sysml.budget import error_budget
from corrpipe.fitting.sysml.linear import Estimate, Linearised
from corrpipe.fitting.sysml.matrix import plain_covariance
from corrpipe.fitting.sysml.peak import evidence_of, find_peak
from corrpipe.fitting.sysml.solution import Summary, solve
from corrpipe.fitting.sysml.subspace import SubspaceFit
from corrpipe.fitting.sysml.terms import HIDDEN
from tests.fitting.sysml.stars import model_of, star
from tests.reference.dense_sysml import FACTORS, MEDIANS, DenseStar
from tests.reference.direct import least_squares

NOISES = ("independent", "observation", "night")


def estimate_at(visibilities, squared_mas2, sigmas):
    model = model_of(visibilities)
    return Estimate(Linearised(model, model.start(squared_mas2)), np.append(sigmas, 0.0035) ** 2)


@settings(max_examples=25)
@given(
    seed=st.integers(0, 1000),
    diameter=st.sampled_from([0.6, 4.5]),
    nights=st.integers(1, 3),
    observations=st.integers(1, 4),
    channels=st.integers(1, 5),
    telescopes=st.integers(2, 4),
    noise=st.sampled_from(NOISES),
    lost=st.sampled_from([0, 0.2]),
)
def test_any_structure_equals_the_dense_matrices(seed, diameter, lost, **shape):
    data = star(
        seed, diameter, lost=lost * (shape["telescopes"] > 2) * (shape["channels"] > 2), **shape
    )
    sigmas = MEDIANS * FACTORS ** np.random.default_rng(seed).uniform(-1, 1, len(HIDDEN))
    dense, estimate = DenseStar(data, diameter**2), estimate_at(data, diameter**2, sigmas)
    _, squared, variance = dense.fit(sigmas)
    assert estimate.squared_mas2 == pytest.approx(squared, abs=1e-5 * np.sqrt(variance))
    assert estimate.variance == pytest.approx(variance, rel=1e-5)

    covariance, g = dense.covariance(sigmas), dense.gradient
    inverse = np.linalg.inv(covariance)
    projection = inverse - np.outer(inverse @ g, inverse @ g) * variance
    parts, weighted = dense.terms * sigmas[:, None, None] ** 2, projection @ dense.residual
    evidence, explained = evidence_of(estimate), parts @ weighted
    expected = np.einsum("ij,kij->k", projection, parts)
    close = {"rtol": 1e-4, "atol": 1e-6}
    np.testing.assert_allclose(evidence.expected[:-1], expected, **close)
    np.testing.assert_allclose(evidence.observed[:-1], explained @ weighted, **close)
    information = explained @ projection @ explained.T / 2
    np.testing.assert_allclose(evidence.information[:-1, :-1], information, **close)
    log_determinant = np.linalg.slogdet(covariance)[1] - np.log(variance)
    assert estimate.log_determinant == pytest.approx(log_determinant, abs=1e-4)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("components", [[1, 2, 3], [0, 3, 8, 10, 15, 17]])
def test_reduced_space_is_exact(noise, components):
    data = star(noise=noise, diameter=3.0)
    ratios = np.exp(2 * np.random.default_rng(0).normal(size=(6, len(components))))
    fits = SubspaceFit(estimate_at(data, 9.0, MEDIANS), np.array(components)).fit(ratios)
    sigmas = np.tile(MEDIANS, (len(ratios), 1))
    sigmas[:, components] *= np.sqrt(ratios)
    log_posterior, squared, variance = DenseStar(data, 9.0).fit(sigmas)
    prior = -((np.log(sigmas / MEDIANS) / np.log(FACTORS)) ** 2).sum(axis=1) / 2
    assert np.ptp(log_posterior - prior - fits.log_likelihood) < 1e-3
    np.testing.assert_allclose(fits.covariance[:, 0, 0], variance, rtol=1e-4)
    assert (np.abs(9 + fits.mean[:, 0] - squared) < 1e-3 * np.sqrt(variance)).all()


def test_peak_is_the_dense_maximum():
    data = star(noise="night", offsets=0.04)
    model = model_of(data)
    peak = find_peak(model, model.start(1.0))
    dense, found = DenseStar(data, peak.estimate.squared_mas2), peak.estimate.variances[:-1] ** 0.5
    best = optimize.minimize(lambda x: -dense.fit(np.exp(x))[0], np.log(MEDIANS))
    assert peak.converged
    assert dense.fit(found)[0] > -best.fun - 0.05
    _, squared, variance = dense.fit(np.exp(best.x))
    assert peak.estimate.squared_mas2 == pytest.approx(squared, abs=0.02 * np.sqrt(variance))


@pytest.mark.parametrize("noise", NOISES)
def test_baseline_jackknife_is_the_dense_fit_without_those_points(noise):
    data = star(noise=noise, nights=3, lost=0.1)
    model = model_of(data)
    summary = solve(model).summary
    assert np.array_equal(
        Summary.from_array(summary.to_array(), model).to_array(), summary.to_array()
    )
    covariance = DenseStar(data, summary.about.squared_mas2).covariance(
        summary.variances[:-1] ** 0.5
    )

    def plain(kept):
        frequency, v2 = data.points.frequency[kept], data.noise.v2[kept]
        return least_squares(frequency, v2, covariance[kept][:, kept], 1.2)

    whole, ours = plain(model.baseline >= 0), summary.moved(*summary[3:5], 1, 2)
    fits = without_baselines(model, summary)
    assert len(fits) == 18
    for number, fit in enumerate(fits):
        part = plain(model.baseline != number)
        shift = fit.diameter_mas - ours.diameter_mas
        assert shift == pytest.approx(part.diameter - whole.diameter, abs=0.01 * whole.error)
        widening = fit.diameter_err_mas / ours.diameter_err_mas
        assert widening == pytest.approx(part.error / whole.error, rel=0.01)


@pytest.mark.parametrize("diameter", [0.7, 5.0])
def test_exported_matrix_and_budget_repeat_the_posterior(diameter):
    data = star(diameter=diameter, noise="night", nights=1)
    solution = solve(model_of(data))
    fit, matrix = solution.fit(), plain_covariance(solution.linear.model, solution.summary)
    plain = least_squares(data.points.frequency, data.noise.v2, matrix, diameter)
    assert plain.diameter == pytest.approx(fit.diameter_mas, abs=0.002 * plain.error)
    assert plain.error == pytest.approx(fit.diameter_err_mas, rel=2e-3)

    budget, reference = error_budget(solution), solution.reference
    assert sum(budget.shares.values()) + sum(budget.mode_shares) == pytest.approx(1)
    shifts = np.square(budget.mode_shifts)
    np.testing.assert_allclose(np.array(budget.mode_shares) * reference.variance, shifts, rtol=1e-5)
    assert budget.common_shifts["X"] == pytest.approx(2 * 0.0035 * diameter**2, rel=0.2)


def test_independent_errors_never_become_a_dense_matrix():
    small = star(nights=1, observations=10, channels=20)
    # The same layout, ten times over, with no dense matrix needed to simulate it.
    points = small.points.join([small.points] * 10)
    copy = np.repeat(np.arange(10), len(small.points))
    points.observation[:] += 10 * copy
    points.mjd[:] += 0.002 * copy
    size, rng = len(points), np.random.default_rng(0)
    v2 = np.tile(small.noise.v2, 10) + 0.01 * rng.normal(size=size)
    scan, none = sparse.csr_array(1e-4 * sparse.eye_array(size)), sparse.csr_array((size, size))
    noise = NoiseModel(v2, scan, none, np.zeros((size, 0)), ())
    tracemalloc.start()
    model = model_of(small._replace(points=points, noise=noise))
    solution = solve(model)
    without_baselines(model, solution.summary)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert solution.fit().diameter_mas == pytest.approx(
        1.2, abs=3 * solution.fit().diameter_err_mas
    )
    assert peak_bytes < 8 * size**2 / 10
