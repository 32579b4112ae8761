"""The test between nights, on draws from a known covariance."""

from dataclasses import replace

import numpy as np
import pytest

from corrpipe.fitting.night_fits import (
    NightFit,
    discordant_instruments,
    discordant_nights,
    night_pulls,
)
from corrpipe.fitting.result import Fit


def drawn_nights(rng, count):
    """Nights of two instruments that share two calibrators, and their true covariance."""
    own, calibrators = rng.uniform(0.5, 2, count), rng.normal(size=(count, 2))
    common = 3 * np.eye(2)[np.arange(count) % 2]
    covariance = np.diag(own**2) + calibrators @ calibrators.T + common @ common.T
    values = 100 + np.linalg.cholesky(covariance) @ rng.normal(size=count)
    errors = np.sqrt(own**2 + (calibrators**2).sum(axis=1))
    nights = [
        NightFit(Fit(values[k], errors[k]), calibrators[k].tolist(), {"AB"[k % 2]: 3.0})
        for k in range(count)
    ]
    return nights, values, covariance


def test_a_pull_is_the_significance_of_an_offset_fitted_to_that_night():
    nights, values, covariance = drawn_nights(np.random.default_rng(0), 5)
    pulls = night_pulls([*nights, NightFit(Fit(reason="none"))])
    for k in range(5):
        design = np.column_stack([np.eye(5)[k], np.ones(5)])
        inverse = np.linalg.inv(design.T @ np.linalg.solve(covariance, design))
        offset = inverse @ design.T @ np.linalg.solve(covariance, values)
        assert pulls[k] == pytest.approx(offset[0] / np.sqrt(inverse[0, 0]))
    assert np.isnan(pulls[5])


@pytest.mark.parametrize("count", [2, 3, 10])
def test_one_sound_star_in_a_hundred_is_flagged(count):
    rng = np.random.default_rng(count)
    flagged = sum(bool(discordant_nights(drawn_nights(rng, count)[0])) for _ in range(4000))
    assert 20 <= flagged <= 60  # 40 ± 3σ


def test_an_instrument_is_judged_by_an_offset_fitted_to_all_its_nights():
    nights, values, covariance = drawn_nights(np.random.default_rng(0), 6)
    names, own = "ABCABC", np.arange(6) % 3 == 1
    assert discordant_instruments(nights, names) == {}
    values += 20 * own
    nights = [
        replace(night, fit=replace(night.fit, squared_mas2=value))
        for night, value in zip(nights, values, strict=True)
    ]
    design = np.column_stack([own, np.ones(6)])
    inverse = np.linalg.inv(design.T @ np.linalg.solve(covariance, design))
    offset = inverse @ design.T @ np.linalg.solve(covariance, values)
    found = discordant_instruments([*nights, NightFit(Fit(reason="none"))], names + "D")
    assert found == {"B": pytest.approx(offset[0] / np.sqrt(inverse[0, 0]))}
    assert discordant_instruments(nights, "AAAAAA") == {}


@pytest.mark.parametrize("names", ["ABABAB", "ABCDABCDA"])
def test_instruments_disagree_on_one_sound_star_in_a_hundred(names):
    rng = np.random.default_rng(len(names))
    draws = (drawn_nights(rng, len(names))[0] for _ in range(4000))
    assert 20 <= sum(bool(discordant_instruments(nights, names)) for nights in draws) <= 60
