"""Σ is summed in float32 only where that cannot move a fit."""

import numpy as np
import pytest

from corrpipe.calibration.covariance import checked_single_covariance, sample_covariance


def mean_and_error(covariance, values, design):
    weights = np.linalg.solve(covariance, design)
    return weights @ values / (weights @ design), (weights @ design) ** -0.5


def drawn(own_share, n_bootstraps):
    """Deviations of 400 points, all but `own_share` of whose variance comes from 5 causes."""
    rng = np.random.default_rng(0)
    modes = rng.normal(size=(400, 5)) * np.sqrt((1 - own_share) / 5)
    own = np.sqrt(own_share) * rng.normal(size=(400, n_bootstraps))
    scale = 10 ** rng.uniform(-4, -1, (400, 1))
    return (scale * (own + modes @ rng.normal(size=(5, n_bootstraps)))).astype(np.float32)


@pytest.mark.parametrize("own_share", [1.0, 0.1, 0.05])
def test_an_accepted_covariance_gives_the_same_fit(own_share):
    deviations = drawn(own_share, 3001)
    values, deviations = deviations[:, 0], deviations[:, 1:]
    single, double = checked_single_covariance(deviations), sample_covariance(deviations)
    np.testing.assert_array_equal(single, single.T)
    design = np.sqrt(double.diagonal())
    (found, found_error), (mean, error) = (
        mean_and_error(covariance, values, design) for covariance in (single, double)
    )
    assert (found, found_error) == pytest.approx((mean, error), abs=1e-3 * error)


@pytest.mark.parametrize(("own_share", "n_bootstraps"), [(1e-4, 3000), (1.0, 410), (1.0, 300)])
def test_a_nearly_singular_covariance_is_left_to_float64(own_share, n_bootstraps):
    assert checked_single_covariance(drawn(own_share, n_bootstraps)) is None
