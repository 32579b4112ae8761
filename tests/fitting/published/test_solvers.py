"""The structured solvers against dense algebra on the points that stay."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse

from corrpipe.core.arrays import members
from corrpipe.fitting.published import solvers
from corrpipe.fitting.published.covariance_terms import GroupError, Partition, StructuredCovariance
from corrpipe.fitting.published.solvers import NOTHING, Solver
from corrpipe.fitting.published.tuning import tune

seeds = st.integers(0, 2**32)


def all_weights(solver, strengths, size):
    """C⁻¹X as (case, point, column)."""
    identity = np.eye(size, dtype=np.float32)
    found = {
        case: own.T
        for weights in solver.weights(strengths)
        for cases, products in weights.times(identity, slice(None))
        for case, own in zip(cases, products, strict=True)
    }
    return [found[case] for case in range(len(strengths))]


def nights_of_points(rng, nights, sigma):
    """Shuffled points of three baselines a night: their terms, plain matrices and baselines."""
    size = 12 * nights
    baseline = rng.permutation(np.arange(size) // 4)
    night = baseline // 3
    variances, scatter, offset, scale = rng.uniform(0.5, 2, (4, size))
    stated = np.cov(rng.normal(size=(size, 3 * size)))
    if sigma == "sparse":  # it ties the nights in pairs
        stated *= night[:, None] // 2 == night // 2
    given_as = {"none": None, "dense": stated, "sparse": sparse.csr_array(stated)}[sigma]
    fixed = StructuredCovariance(variances, (GroupError(scale, Partition(night)),), given_as)
    tuned = StructuredCovariance(scatter, (GroupError(offset, Partition(baseline)),))
    plain_fixed = np.diag(variances) + np.outer(scale, scale) * (night[:, None] == night)
    plain_tuned = np.diag(scatter) + np.outer(offset, offset) * (baseline[:, None] == baseline)
    return fixed, tuned, plain_fixed + stated * (sigma != "none"), plain_tuned, members(baseline)


@pytest.mark.parametrize("sigma", ["none", "sparse", "dense"])
@given(seeds, st.integers(1, 5), st.booleans(), st.sampled_from([0, 0.05, 3]))
def test_every_case_equals_a_dense_solve(sigma, seed, nights, jackknife, spread):
    rng = np.random.default_rng(seed)
    fixed, tuned, plain_fixed, plain_tuned, baselines = nights_of_points(rng, nights, sigma)
    x, left_out = rng.normal(size=(12 * nights, 3)), baselines if jackknife else [NOTHING]
    np.testing.assert_allclose(fixed.plus(2, tuned).matrix(), plain_fixed + 2 * plain_tuned)

    solver = Solver(fixed, tuned, x, left_out, 1.0)
    strengths = np.exp(spread * rng.uniform(-1, 1, len(left_out)))
    grams = solver.grams(np.arange(len(left_out)), strengths)
    weights = all_weights(solver, strengths, len(x))
    for case, rows in enumerate(left_out):
        kept, expected = np.delete(np.arange(len(x)), rows), np.zeros_like(x)
        matrix = (plain_fixed + strengths[case] * plain_tuned)[np.ix_(kept, kept)]
        expected[kept] = np.linalg.solve(matrix, x[kept])
        np.testing.assert_allclose(grams[case], x.T @ expected, atol=1e-5 * grams[case].max())
        np.testing.assert_allclose(weights[case], expected, atol=3e-3 * np.abs(expected).max())


@given(
    seeds,
    st.booleans(),
    st.booleans(),
    st.booleans(),
    st.lists(st.floats(0, 0.01), min_size=1, max_size=3),
)
def test_one_solver_serves_near_and_far_strengths(seed, dense, tunable, leaving_out, strengths):
    rng, n = np.random.default_rng(seed), 200
    matrix = 1e-4 * np.cov(rng.normal(size=(n, 600))) if dense else None
    by_night = GroupError(0.01 * rng.normal(size=n), Partition(np.arange(n) // 100))
    by_baseline = GroupError(rng.normal(size=n), Partition(np.arange(n) // 25))
    fixed = StructuredCovariance(rng.uniform(1e-4, 4e-4, n), (by_night,), matrix)
    tuned = StructuredCovariance(rng.uniform(0, 0.05, n), (by_baseline,)) if tunable else None
    x = rng.normal(size=(n, 3))
    cases = [np.arange(5, 25), np.arange(26, n, 7)] if leaving_out else [NOTHING]
    solver = Solver(fixed, tuned, x, cases, strengths[0])
    # The near strengths come from the series, and the far ones from new factorisations.
    for s in (0.8 * strengths[0], 1.2 * strengths[0], *strengths):
        full, each = fixed.plus(s, tuned).matrix(), np.full(len(cases), s)
        grams, weights = solver.grams(np.arange(len(cases)), each), all_weights(solver, each, n)
        for case, left_out in enumerate(cases):
            expected, kept = np.zeros_like(x), np.setdiff1d(np.arange(n), left_out)
            expected[kept] = np.linalg.solve(full[kept][:, kept], x[kept])
            gram, error = x.T @ expected, weights[case] - expected
            np.testing.assert_allclose(grams[case], gram, atol=2e-6 * np.abs(gram).max())
            assert np.trace(error.T @ full @ error) < 2e-6 * np.trace(gram)


def test_a_wild_baseline_leaves_no_trace_in_the_fit_without_it():
    x = np.random.default_rng(0).normal(size=(12, 2))
    x[:4] *= 1e12
    solver = Solver(StructuredCovariance(np.ones(12)), None, x, members(np.arange(12) // 4), 0.0)
    np.testing.assert_allclose(solver.grams(np.array([0]), np.zeros(1))[0], x[4:].T @ x[4:])


@pytest.mark.parametrize("sigma", ["none", "sparse"])
def test_the_work_grows_linearly_with_nights(sigma, monkeypatch):
    sizes, inverse_operator = [], solvers.inverse_operator

    def counting(terms, left_out):
        sizes[-1] += len(terms.variances) * len(left_out)
        return inverse_operator(terms, left_out)

    monkeypatch.setattr(solvers, "inverse_operator", counting)
    for nights in (20, 40):
        sizes.append(0)
        rng = np.random.default_rng(0)
        fixed, tuned, _, _, baselines = nights_of_points(rng, nights, sigma)
        solver = Solver(fixed, tuned, rng.normal(size=(12 * nights, 3)), baselines, 1.0)
        solver.weights(rng.uniform(0.9, 1.1, len(baselines)))
    assert sizes[1] == 2 * sizes[0]


@pytest.mark.parametrize(("dtype", "n_cases"), [(np.float32, 1), (np.float64, 1), (np.float64, 3)])
@pytest.mark.parametrize("variance", [1e-2, 1e-12])
def test_series_holds_however_small_the_errors(dtype, n_cases, variance):
    rng = np.random.default_rng(0)
    dense, x = variance * np.cov(rng.normal(size=(30, 300))), rng.normal(size=(30, 2))
    cases = [np.array([k]) for k in range(n_cases)]
    fixed, tuned = (
        StructuredCovariance(np.zeros(30), sigma=dense.astype(dtype)),
        StructuredCovariance(np.ones(30)),
    )
    solver = Solver(fixed, tuned, x, cases, 0.0)
    for strength in variance * np.array([0.2, 30, 40]):
        expected = np.linalg.solve(dense[1:, 1:] + strength * np.eye(29), x[1:])
        found = all_weights(solver, np.full(n_cases, strength), 30)[0][1:]
        np.testing.assert_allclose(found, expected, atol=1e-3 * np.abs(expected).max())


@given(
    seeds,
    st.floats(0.1, 1e4),
    st.sampled_from([0, 1e-9, 1e-4, 1e-2, 10]),
    st.sampled_from([1e-9, 4e-4]),
)
def test_tuning_finds_the_root_from_any_start(seed, excess, start, first):
    rng = np.random.default_rng(seed)
    strengths, squares = 10 ** rng.uniform(1, 6, 50), excess * rng.chisquare(1, 50)

    def chi2(s):
        return (squares / (1 + s * strengths)).sum()

    found, _, minimum = tune(
        lambda _, s: np.diag([chi2(s[0]), 1])[None], np.array([49]), start, first
    )
    root = optimize.brentq(lambda s: chi2(s) - 49, 0, 1e4) if chi2(0) > 49 else 0
    assert found[0] == pytest.approx(min(root, 100), rel=2e-3, abs=1e-9)
    assert minimum.chi2[0] == pytest.approx(chi2(found[0]))
