"""The parts of a star, and the correlation of their fits against a dense covariance."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from corrpipe.fitting.part_fits import WholeStar, _correlation
from corrpipe.fitting.splits import BAND, INSTRUMENT, NIGHT, SPLITS, VISIT
from corrpipe.fitting.sysml.solution import solve
from tests.fitting.sysml.stars import model_of, star


@given(st.integers(1, 3), st.integers(1, 5), st.integers(1, 4), st.integers(1, 2))
def test_a_split_uses_each_point_once_or_not_at_all(nights, observations, channels, instruments):
    names = "XY"[:instruments]
    data = star(nights=nights, observations=observations, channels=channels, instruments=names)
    used = min(nights, instruments)
    visits = (observations + 1) // 2
    expected = {
        NIGHT: nights,
        INSTRUMENT: used if used > 1 else 0,
        VISIT: nights * visits if nights < 3 and visits > 1 else 0,
        BAND: 2 * used if channels > 1 else 0,
    }
    model = model_of(data)
    for split, count in expected.items():
        parts = SPLITS[split](model)
        assert len(parts) == count
        assert np.all(sum(parts.values()) == (count > 0))


def test_points_without_times_or_wavelengths_are_not_split_by_them():
    data = star(nights=1, observations=4)
    unknown = np.full(len(data.points), np.nan)
    model = model_of(data._replace(points=replace(data.points, mjd=unknown, wavelength_m=unknown)))
    assert SPLITS[VISIT](model) == SPLITS[BAND](model) == {}


def test_the_parts_correlate_as_the_dense_covariance_says():
    model = model_of(star(nights=1, observations=4, noise="night"))
    solution = solve(model)
    whole = WholeStar(model, solution.summary, solution.fit(), None, None, None)
    gains = np.array(list(SPLITS[BAND](model).values())) * solution.reference.gain
    dense = gains @ solution.reference.within.matrix().toarray() @ gains.T
    expected = dense[0, 1] / np.sqrt(dense[0, 0] * dense[1, 1])
    assert abs(expected) > 0.1
    assert _correlation(whole, gains)[0, 1] == pytest.approx(expected)
