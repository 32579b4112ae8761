"""The calibrators' noise, carried through the weights, against the plain product."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from corrpipe.calibration.scan_noise import propagate


@pytest.mark.parametrize("ties", ["none", "observations", "nights"])
@given(st.integers(0, 2**32), st.sampled_from([0, 0.2]))
def test_propagation_is_the_plain_product(ties, seed, missing):
    rng = np.random.default_rng(seed)

    def points(observations):
        """The night, observation and channel of two nights' points, some of them missing."""
        grid = np.indices((2, observations, 4)).reshape(3, -1)
        night, observation, channel = grid[:, rng.random(grid.shape[1]) >= missing]
        return night, night * observations + observation, night * 4 + channel

    (pools, _, wanted), (night, observation, channel) = points(3), points(5)
    weights = (wanted[:, None] == channel) * rng.random((len(wanted), len(channel)))
    weights *= rng.random((len(wanted), 1)) >= missing
    group = {"none": np.arange(len(night)), "observations": observation, "nights": night}[ties]
    covariance = np.cov(rng.normal(size=(len(night), 60))) * (group[:, None] == group)

    places = np.column_stack([observation, channel])
    found = propagate(sparse.csr_array(weights), sparse.csr_array(covariance), pools, places)
    np.testing.assert_allclose(found.toarray(), weights @ covariance @ weights.T, atol=1e-12)
