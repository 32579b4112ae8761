"""The building blocks against closed forms and plain computations."""

import numpy as np
import pytest
from astropy import coordinates, time, units
from astropy.utils import iers
from hypothesis import given
from hypothesis import strategies as st

import corrpipe
from corrpipe.calibration.resample import Resampling, draw_scans, resample
from corrpipe.calibration.transfer import disc_expansion
from corrpipe.data.sky import PARANAL, altitude_azimuth_deg, night_of
from corrpipe.fitting.published.expansion import Expansion, powers
from corrpipe.fitting.search import global_search
from corrpipe.formats.oifits.reader import read_oifits
from corrpipe.sources.darkening import Band
from corrpipe.sources.discs import UNIFORM_DISC, Disc, phase_squared
from tests.helpers import Survey, fit_files, messages, oifits, result
from tests.reference.direct import disc

seeds = st.integers(0, 2**32)
discs = st.builds(Disc, st.just("linear"), st.tuples(st.floats(0, 1))) | st.builds(
    Disc, st.just("power"), st.tuples(st.floats(0, 4))
)


@given(discs, st.floats(-1, 200), st.integers(0, 2), st.floats(-1, 1))
def test_expansion_reproduces_the_model(source, centre, level, z):
    scale = np.linspace(0.05, 1.5, 20)
    expansion = Expansion(source, scale, np.zeros(20), centre, level)
    exact = source.v2(scale * expansion.squared_mas2(z))
    series = -expansion.residuals @ powers(np.array(z), expansion.residuals.shape[1])
    np.testing.assert_allclose(series, exact, atol=2e-7, rtol=1e-6)


@given(st.floats(0.1, 30), seeds)
def test_global_search_finds_the_right_lobe(diameter, seed):
    rng = np.random.default_rng(seed)
    frequency = rng.uniform(5e6, 8e7, 60)
    v2 = disc(frequency, diameter) + 1e-4 * rng.normal(size=60)
    squared = global_search(UNIFORM_DISC, phase_squared(frequency), v2, np.full(60, 1e-8))
    assert np.sqrt(squared) == pytest.approx(diameter, rel=0.02)


@given(st.floats(0.1, 6), st.floats(0.001, 0.3), seeds)
def test_calibrator_expansion_equals_bessel_functions(diameter, error, seed):
    diameters = diameter * (1 + error * np.random.default_rng(seed).normal(size=300))
    frequency = np.linspace(1e7, 9e7, 9)
    coefficients, basis = disc_expansion(frequency, diameters)
    np.testing.assert_allclose(
        coefficients @ basis, disc(frequency[:, None], diameters), rtol=3e-6, atol=1e-8
    )


@given(st.integers(10, 80), st.integers(1, 5), seeds)
def test_draws_are_keyed_uniform_and_in_blocks(n, length, seed):
    settings = Resampling(seed, 400, length)
    draws = draw_scans("a", n, settings).astype(int)
    assert (draws[0] == np.arange(n)).all()
    assert (draws == draw_scans("a", n, settings)).all()
    assert (draws != draw_scans("b", n, settings)).any()
    assert (np.diff(draws[:, :length]) % n == 1).all()
    assert np.abs(np.bincount(draws.ravel(), minlength=n) - 400).max() < 110


def scans(v2, **more):
    columns = {
        "target": "S",
        "pairs": [("A", "B")],
        "u_m": [50.0],
        "v_m": [0.0],
        "wavelength_m": [1.6e-6],
    }
    return corrpipe.Scans(mjd=60000.1 + np.arange(len(v2)) / 86400, v2=v2, **columns | more)


def bootstrapped(path, observation, settings):
    corrpipe.write_scans(path, observation)
    content = read_oifits(path.read_bytes(), "scans")
    return content, *resample(content.observations, {}, settings)


def test_weighted_and_flagged_scans(tmp_path):
    rng = np.random.default_rng(0)
    v2, norm = rng.normal(0.5, 0.1, (40, 1, 3)), rng.uniform(0.5, 3, (40, 1, 3))
    v2[::5, 0, 1] = v2[9:, 0, 2] = np.nan
    observation = scans(v2, norm=norm, wavelength_m=[1.5e-6, 1.6e-6, 1.7e-6])
    content, sample, _ = bootstrapped(tmp_path / "a.fits", observation, Resampling(0, 200))
    draws = draw_scans(content.observations[0].stream, 40, Resampling(0, 200))
    power, flux = (np.where(np.isnan(v2), 0, a)[draws].sum(axis=1) for a in (v2 * norm, norm))
    np.testing.assert_allclose(sample.cube, (power / flux)[:, 0, :2].T, rtol=1e-6)
    assert content.warnings == ["left out 1 V² point that has under 10 good scans"]


def test_closure_phase_across_180_degrees(tmp_path):
    rng = np.random.default_rng(1)
    triangle = {"pairs": [("A", "B"), ("B", "C"), ("A", "C")], "triangles": [("A", "B", "C")]}
    bispectrum = np.exp(1j * np.radians(rng.normal(180, 10, (400, 1, 1))))
    observation = scans(
        rng.uniform(size=(400, 3, 1)),
        u_m=[10, 20, 30],
        v_m=[0, 0, 0],
        bispectrum=bispectrum,
        **triangle,
    )
    closure = bootstrapped(tmp_path / "a.fits", observation, Resampling())[2]
    assert abs(closure.points.value[0]) == pytest.approx(180, abs=1.5)
    assert closure.points.error[0] == pytest.approx(10 / np.sqrt(400), rel=0.12)


def test_resolved_star_has_closure_phases_of_180_and_no_warning(tmp_path):
    size = {"smallest_mas": 4.5, "largest_mas": 4.5, "additive_noise": 0.002}
    survey = Survey.simulate(tmp_path, stars=1, nights=1, observations=2, scans=60, **size)
    assert "closure" not in messages(
        survey.edit(error_models=["VAR"], jackknives=[]).run().warnings
    )
    points = survey.store.star("SCI 01").closure_phases()
    turned = points[np.abs(points["closure_phase"]) > 170]
    assert min(turned["closure_phase"]) < 0 < max(turned["closure_phase"])
    assert np.median(turned["closure_phase_err"]) < 3


def test_blocks_recover_the_error_of_autocorrelated_scans(tmp_path):
    rng, rho, n = np.random.default_rng(2), 0.7, 1000
    noise = rng.normal(size=(n, 1, 40))
    for k in range(1, n):
        noise[k] = rho * noise[k - 1] + np.sqrt(1 - rho**2) * noise[k]
    observation = scans(0.5 + 0.1 * noise, wavelength_m=np.linspace(1.5e-6, 1.8e-6, 40))
    plain, blocks = (
        bootstrapped(tmp_path / "a.fits", observation, Resampling(0, 500, length))[
            1
        ].points.error.mean()
        for length in (1, 30)
    )
    assert plain == pytest.approx(0.1 / np.sqrt(n), rel=0.05)
    assert blocks == pytest.approx(0.1 * np.sqrt((1 + rho) / (1 - rho) / n), rel=0.12)


def test_autocorrelation_is_warned_about(tmp_path, reduced):
    survey = Survey.simulate(tmp_path, stars=1, nights=1, observations=1, autocorrelation=0.5)
    assert "are autocorrelated (about 0.4" in messages(survey.run().warnings)
    assert "autocorrelated" not in messages(survey.edit(block_length=8).run().warnings)
    assert "autocorrelated" not in messages(reduced.store.warnings())


def test_unresolved_star_gets_an_upper_limit(tmp_path):
    hdus = oifits(diameter=1e-4)
    hdus["OI_VIS2"].data["VIS2DATA"] += 0.001
    store = fit_files(tmp_path, hdus).store
    for row in corrpipe.Store(store).table():
        assert row["status"] == "unresolved"
        assert np.isnan(row["diameter_mas"])
        # SYS/ML also allows for a 2% scale of V².
        assert 0.03 < row["upper_limit_mas"] < (0.3 if row["error_model"] == "SYS/ML" else 0.25)


@pytest.mark.parametrize("law", ["linear:0.5", "power:0.3"])
def test_limb_darkening_recovers_the_true_diameter(tmp_path, law):
    hdus = oifits()
    rows = hdus["OI_VIS2"].data
    frequency = (
        np.hypot(rows["UCOORD"], rows["VCOORD"])[:, None] / hdus["OI_WAVELENGTH"].data["EFF_WAVE"]
    )
    darkened = Band.parse(law).disc
    rows["VIS2DATA"] += darkened.v2(phase_squared(frequency) * 9) - disc(frequency, 1.0)
    row = result(fit_files(tmp_path, hdus, limb_darkening=law).store)
    assert row["diameter_mas"] == pytest.approx(3, abs=0.02)
    # The two wavelength errors alone are 0.015 mas.
    assert 0.015 < row["diameter_err_mas"] < 0.025
    assert row["source_model"] == law


def test_pointing_agrees_with_astropy():
    site = coordinates.EarthLocation(*PARANAL[:2] * units.deg)
    with iers.conf.set_temp("auto_download", False):
        frame = coordinates.AltAz(obstime=time.Time(56011.2, format="mjd"), location=site)
        expected = coordinates.SkyCoord(150, -50, unit="deg").transform_to(frame)
    assert altitude_azimuth_deg(56011.2, 150, -50, PARANAL) == pytest.approx(
        (expected.alt.deg, expected.az.deg), abs=0.3
    )


def test_a_night_runs_from_local_noon_to_noon():
    noon = 60000.5 + 70.405 / 360
    nights = [night_of(noon + days, PARANAL.longitude_deg) for days in (-0.01, 0.01, 0.99)]
    assert nights == ["2023-02-24", "2023-02-25", "2023-02-25"]
