"""The test between the parts of a star's data, on draws from a known covariance."""

import numpy as np
import pytest

from corrpipe.fitting.agreement import PartFit, judge
from corrpipe.fitting.result import Fit


def drawn_parts(rng, count, offsets=0.0):
    """Correlated parts of two instruments that share two calibrators; R, and the covariance."""
    own, calibrators = rng.uniform(0.5, 2, count), rng.normal(size=(count, 2))
    common = 3 * np.eye(2)[np.arange(count) % 2]
    correlation = 0.6 + 0.4 * np.eye(count)
    covariance = np.outer(own, own) * correlation + calibrators @ calibrators.T + common @ common.T
    values = 100 + offsets + np.linalg.cholesky(covariance) @ rng.normal(size=count)
    errors = np.sqrt(own**2 + (calibrators**2).sum(axis=1))
    parts = [
        PartFit(Fit(values[k], errors[k]), calibrators[k].tolist(), {"AB"[k % 2]: 3.0})
        for k in range(count)
    ]
    return parts, correlation, covariance


def fitted_offset(parts, covariance, own, among):
    """In σ, by dense least squares with a free mean, from the parts `among`."""
    values = np.array([parts[k].fit.squared_mas2 for k in among])
    weights = np.linalg.inv(covariance[np.ix_(among, among)])
    design = np.column_stack([np.equal(among, own), np.ones(len(among))])
    inverse = np.linalg.inv(design.T @ weights @ design)
    return (inverse @ design.T @ weights @ values)[0] / np.sqrt(inverse[0, 0])


def test_a_pull_is_the_significance_of_an_offset_fitted_to_that_part():
    parts, correlation, covariance = drawn_parts(np.random.default_rng(0), 7)
    parts[6] = PartFit(Fit(reason="none"))
    pulls, flagged = judge(parts, list("aaabbcb"), correlation)
    for family in ([0, 1, 2], [3, 4]):
        expected = [fitted_offset(parts, covariance, k, family) for k in family]
        assert pulls[family] == pytest.approx(expected)
    assert np.isnan(pulls[5:]).all()
    assert not flagged.any()


def test_a_flagged_part_keeps_the_pull_that_flagged_it():
    offsets = np.array([0, 0, 0, 0, 0, -25, -150])
    parts, correlation, covariance = drawn_parts(np.random.default_rng(0), 7, offsets)
    pulls, flagged = judge(parts, [""] * 7, correlation)
    assert flagged.tolist() == (offsets < 0).tolist()
    for k, left in ((6, 7), (5, 6), (0, 5)):
        assert pulls[k] == pytest.approx(fitted_offset(parts, covariance, k, range(left)))


@pytest.mark.parametrize("families", ["aa", "aaa", "aaaaaaaaaa", "aabbccc"])
def test_one_sound_star_in_a_hundred_is_flagged(families):
    rng = np.random.default_rng(len(families))
    draws = (drawn_parts(rng, len(families)) for _ in range(3000))
    count = sum(judge(parts, list(families), within)[1].any() for parts, within, _ in draws)
    assert 14 <= count <= 46  # 30 ± 3σ
