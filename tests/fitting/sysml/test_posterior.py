"""The average over the hidden errors, the wavelength floor, the lobe and the cautions."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from corrpipe.fitting.sysml import peak
from corrpipe.fitting.sysml.learning import contradictions, learn_priors, measures_at
from corrpipe.fitting.sysml.priors import ByInstrument, Prior
from corrpipe.fitting.sysml.solution import solve
from corrpipe.sources.darkening import Band, LimbDarkening
from corrpipe.sources.discs import Disc, phase_squared
from tests.fitting.sysml.stars import model_of, star
from tests.reference.dense_sysml import DenseStar
from tests.reference.direct import disc


def with_v2(data, v2, errors=None):
    scan = data.noise.scan.copy()
    if errors is not None:
        scan.data[:] = errors**2
    return data._replace(noise=replace(data.noise, v2=v2, scan=scan, modes=0 * data.noise.modes))


@pytest.mark.parametrize(
    "shape",
    [
        {"nights": 1, "observations": 1},
        {"nights": 2, "telescopes": 2, "channels": 4, "diameter": 3.0},
        {"nights": 1, "observations": 2, "channels": 2, "noise": "night", "diameter": 0.5},
        {"nights": 3, "observations": 1, "telescopes": 3, "channels": 2, "night_offsets": 0.2},
    ],
    ids=["one observation", "one pair", "calibrated here", "against the priors"],
)
def test_average_agrees_with_a_dense_markov_chain(shape):
    data = star(seed=3, **shape)
    solution = solve(model_of(data))
    squared, error = DenseStar(data, solution.linear.about.squared_mas2).markov_chain(900)
    fit = solution.fit()
    assert fit.squared_mas2 == pytest.approx(squared, abs=0.1 * error)
    assert fit.squared_err_mas2 == pytest.approx(error, rel=0.1)
    assert fit == solve(model_of(data)).fit()
    assert "unsettled" not in fit.cautions


@settings(max_examples=12)
@given(
    seed=st.integers(0, 1000),
    diameter=st.floats(2, 12),
    nights=st.integers(1, 4),
    error=st.sampled_from([1e-7, 1e-4]),
    common=st.sampled_from([0, 0.002]),
)
def test_no_data_beat_the_wavelength_floor(seed, diameter, nights, error, common):
    data = star(seed, diameter, nights, observations=2, error=error, offsets=0)
    fit = solve(model_of(data, common=common)).fit()
    floor = np.hypot(0.0035 / np.sqrt(nights), common)
    assert floor * (1 - 1e-9) <= fit.diameter_err_mas / fit.diameter_mas < 3 * floor
    assert fit.diameter_mas == pytest.approx(diameter, abs=3 * fit.diameter_err_mas)
    assert not fit.cautions


def test_each_night_keeps_its_own_wavelength_scale_past_the_null():
    """The noise vanishes with V², so the nights' scales show at hundreds of its sigmas."""
    data, scales = star(nights=3, channels=6), np.array([1.006, 0.997, 1.0])
    v2 = disc(data.points.frequency, 6 * scales[data.points.setup])
    errors = 0.003 * v2 + 1e-8
    fit = solve(
        model_of(with_v2(data, v2 + errors * np.random.default_rng(0).normal(size=len(v2)), errors))
    ).fit()
    assert fit.diameter_mas == pytest.approx(6 * scales.mean(), abs=0.002)
    assert fit.diameter_err_mas == pytest.approx(6 * 0.0035 * np.sqrt(4 / 3), rel=0.01)
    assert not fit.cautions


def test_instruments_have_their_own_common_error_and_priors():
    data = star(diameter=6, nights=4, error=1e-4, offsets=0, instruments=("X", "Y"))
    fit = solve(model_of(data, wavelength=0)).fit()
    assert fit.diameter_err_mas == pytest.approx(6 * 0.0035 / np.sqrt(2), rel=0.02)

    data = star(nights=4, instruments=("X", "Y"))
    shares = []
    for worse in ("X", "y"):
        solution = solve(model_of(data, priors=[Prior(worse, "night", 0.2, 1.1)]))
        reference = solution.reference
        shares.append(
            np.bincount(data.points.setup % 2, reference.gain * reference.linear.gradient)
        )
    assert shares[0][0] < 0.5 < shares[1][0]


def test_a_giant_that_lost_contrast_stays_on_its_lobe():
    data = star(nights=1, observations=1, channels=30)
    frequency = data.points.frequency
    v2 = Disc("power", (0.2,)).v2(phase_squared(frequency) * 7.5**2) * np.where(
        frequency > 6e7, 0.4, 1
    )
    errors = 0.1 * v2 + 1e-6
    noisy = v2 + 0.3 * errors * np.random.default_rng(1).normal(size=len(v2))
    assert solve(model_of(with_v2(data, noisy, errors))).fit().diameter_mas == pytest.approx(
        7.3, abs=0.2
    )


def test_one_low_point_gives_the_smallest_diameter_and_names_the_others():
    data = star(nights=1, observations=1, channels=1, telescopes=2)
    solution = solve(model_of(with_v2(data, np.array([0.003]), np.array([3e-4]))))
    fit = solution.fit()
    assert disc(data.points.frequency, fit.diameter_mas) == pytest.approx(0.003, rel=1e-3)
    assert np.sqrt(phase_squared(data.points.frequency) * fit.squared_mas2) < 3.83
    assert fit.cautions == ("other_lobe",)
    assert min(solution.rivals_mas2) > fit.squared_mas2


def test_a_fit_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(peak, "MOST_STEPS", 2)
    assert solve(model_of(star(offsets=0.05))).fit().cautions == ("unsettled",)


def test_a_parameter_with_a_prior_is_fitted_with_the_diameter():
    data = star(channels=8)
    v2 = Disc("power", (0.3,)).v2(phase_squared(data.points.frequency) * 36)
    errors = 0.01 * v2 + 2e-5
    data = with_v2(data, v2 + errors * np.random.default_rng(0).normal(size=len(v2)), errors)
    solution = solve(model_of(data, LimbDarkening((Band.of("power", [None]),))))
    error = np.sqrt(solution.covariance[1, 1])
    assert error < 0.02
    assert solution.values[0] == pytest.approx(0.3, abs=2 * error)
    assert solution.fit().diameter_mas == pytest.approx(6, abs=0.02)
    assert solve(model_of(data)).misfit.lobe_level < -0.08 < solution.misfit.lobe_level


def test_a_survey_learns_what_no_star_can_and_notices_wrong_priors():
    stars = [
        star(k, 0.8, nights=1, observations=2, offsets=0.01, night_offsets=0.04) for k in range(40)
    ]
    solutions = [solve(model_of(data, scale=0)) for data in stars]
    priors = learn_priors(
        [lambda s=s: s.linear for s in solutions], [], ["X"], ByInstrument(0.0035)
    )
    learned = {prior.term: prior for prior in priors}
    # With one visit a night, these two are one term.
    assert np.hypot(learned["night"].median, learned["common_drift"].median) == pytest.approx(
        0.04, rel=0.3
    )
    assert learned["noise_factor"].median == pytest.approx(1, rel=0.1)
    assert learned["pair"].median < 0.003

    def contradicted(priors):
        measures = [
            m
            for d in stars[:15]
            for m in measures_at(solve(model_of(d, priors=priors, scale=0)).posterior.peak)
        ]
        return {found.prior.term for found in contradictions(measures, priors)}

    assert contradicted(priors) == set()
    assert "pair" in contradicted([Prior("X", "pair", 0.08, 1.3)])
    quiet = [
        prior._replace(median=0.002, factor=1.3) if prior.median < 0.5 else prior
        for prior in priors
    ]
    assert "night" in contradicted(quiet)


def test_priors_that_expect_large_offsets_excuse_them():
    data = star(nights=3, error=0.002, offsets=0.2)
    solution = solve(model_of(data))
    assert solution.fit().cautions == ("not_a_disc",)
    assert not solution.misfit.is_gross
    assert not solve(model_of(data, priors=[Prior("X", "baseline", 0.15, 1.5)])).fit().cautions
