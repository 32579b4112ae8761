"""The calibrators' noise, carried through the weights, against the plain product."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from corrpipe.calibration.scan_noise import ScanNoise
from corrpipe.data.points import Points
from corrpipe.data.sample import Sample


@pytest.mark.parametrize("stated", [(), (3,), range(10)], ids=["scans", "mixed", "stated"])
@given(st.integers(0, 2**32), st.sampled_from([0, 0.2]))
def test_propagation_is_the_plain_product(stated, seed, missing):
    rng = np.random.default_rng(seed)

    def places(observations):
        """The night, observation and channel of two nights' points, some of them missing."""
        grid = np.indices((2, observations, 4)).reshape(3, -1)
        night, observation, channel = grid[:, rng.random(grid.shape[1]) >= missing]
        return night, night * observations + observation, night * 4 + channel

    (pools, _, wanted), (night, observation, channel) = places(3), places(5)
    weights = (wanted[:, None] == channel) * rng.random((len(wanted), len(channel)))
    weights *= rng.random((len(wanted), 1)) >= missing
    points = Points.build(
        len(night),
        setup=night,
        observation=observation,
        channel=channel,
        error=rng.uniform(0.1, 1, len(night)),
        n_scans=np.where(np.isin(observation, stated), 0, 100),
    )
    cube = rng.normal(size=(len(night), 60)) + rng.normal(size=60)
    sample, factor = Sample(points, cube.astype(np.float32)), rng.uniform(1, 2, len(night))
    covariance = ScanNoise(sample, night).covariance.toarray() * np.outer(factor, factor)

    found = ScanNoise(sample, night, factor).propagate(sparse.csr_array(weights), pools)
    np.testing.assert_allclose(found.toarray(), weights @ covariance @ weights.T, atol=1e-12)
