"""The reduction against pndrs, against simulated truth, and its parts against plain versions."""

import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

import corrpipe
from corrpipe.pionier import bands, combiner, detector, packet_search
from corrpipe.pionier.combiner import FIRST, PAIRS, SECOND, TRIANGLES
from corrpipe.pionier.exposure import Setup
from corrpipe.simulation.raw_design import RAW_SETUPS, RawDesign
from corrpipe.simulation.raw_night import RawNights, baselines_m
from tests.helpers import ROOT, messages
from tests.pionier import nights

seeds = given(st.integers(0, 2**32).map(np.random.default_rng))


def test_scan_by_scan_against_pndrs(reference, tmp_path):
    result = corrpipe.scans(reference / "night", output=tmp_path)
    assert (len(result.files), result.warnings, result.failures) == (4, [], [])
    for path in result.files:
        products = reference / "night_v3.94_abcd" / path.name.replace("scans", "perscan")
        with fits.open(products) as theirs, fits.open(path) as ours:
            power, norm, real, imaginary = (np.concatenate(h.data.swapaxes(0, 1)) for h in theirs)
            v2, t3 = ours["OI_VIS2"].data, ours["OI_T3"].data
            assert (v2["FLAG"] == (norm == 0)).all()
            kept = norm != 0
            assert v2["NS_VIS2NORM"][kept] == pytest.approx(norm[kept], rel=1e-4)
            assert v2["VIS2DATA"][kept] == pytest.approx(power[kept] / norm[kept], abs=1e-4)
            bispectrum = np.nan_to_num(t3["T3AMP"] * np.exp(1j * np.radians(t3["T3PHI"])))
            assert np.abs(bispectrum - real - 1j * imaginary).max() < 1e-3 * np.abs(real).max()


def test_the_comparison_recipe(reference):
    folders = reference / "night", reference / "night_v3.94_abcd"
    command = [sys.executable, ROOT / "validation" / "compare_with_pndrs.py", *folders]
    assert "4 files compared: they agree" in subprocess.check_output(command, text=True)


@pytest.mark.parametrize("setup", RAW_SETUPS)
def test_a_binary_comes_back_in_every_setup(setup, tmp_path):
    options = {"setup": setup, "companion": 0.12, "diameter_mas": 0.9}
    nights.simulate(tmp_path, **options)
    result = corrpipe.scans(tmp_path, output=tmp_path / "scans")
    assert (result.warnings, result.failures) == ([], [])
    sky, true_um = RawNights(RawDesign(**options)), np.array(RAW_SETUPS[setup].wavelength_um)
    assert fits.getdata(result.files[0], "OI_WAVELENGTH")["EFF_WAVE"] == pytest.approx(
        1e-6 * true_um, rel=1.5e-3
    )

    def instrumental(path, star):
        """What is left of the measurements when the star's own visibility is taken out."""
        (v2, phase), rows = nights.averages(path), fits.getdata(path, "OI_VIS2")[:6]
        uv = rows["UCOORD"] + 1j * rows["VCOORD"]
        assert uv == pytest.approx(baselines_m(star, rows["MJD"][0]), rel=1e-6)
        band = np.linspace(-0.45, 0.45, 10) * RAW_SETUPS[setup].bandwidth_um
        true = star.visibility(1e6 * uv[:, None, None] / (true_um[:, None] + band))
        side = dict(zip(PAIRS, true.mean(axis=-1), strict=True))
        closure = np.angle([side[i, j] * side[j, k] / side[i, k] for i, j, k in TRIANGLES], True)
        error = rows["VIS2ERR"].reshape(v2.shape) / v2 / np.sqrt(nights.TINY["scans"])
        return v2 / np.mean(np.abs(true) ** 2, axis=-1), error, phase - closure, closure

    contrast, error, offset, _ = instrumental(result.files[0], sky.calibrators[0])
    same_contrast, same_error, same_offset, closure = instrumental(result.files[1], sky.science)
    pulls = (same_contrast / contrast - 1) / np.hypot(error, same_error)
    assert np.sqrt(np.mean(pulls**2)) < 2
    assert np.mean(same_contrast / contrast) == pytest.approx(1, abs=0.02)
    assert np.abs(closure).max() > 9  # so the wrong sign would fail
    assert same_offset == pytest.approx(offset, abs=3)


def test_selection_on_noise_is_warned_of(tmp_path):
    nights.simulate(tmp_path, brightness=0.012, scans=30)
    warnings = corrpipe.scans(tmp_path, output=tmp_path / "scans").warnings
    assert "the fringes of RAW SCI are so faint" in messages(warnings)


@pytest.mark.parametrize("windows", [12, 24])
@seeds
def test_unmixing_inverts_the_combiner(windows, rng):
    outputs = combiner.OUTPUTS[windows]
    kappa = rng.uniform(0.5, 1.5, (4, windows, 1)) * outputs.lit[..., None]
    flux, coherent = rng.uniform(1, 9, 4), rng.normal(size=6) + 1j * rng.normal(size=6)
    counts = np.zeros(windows)
    for window, (pair, shift) in enumerate(zip(*outputs, strict=True)):
        shares = kappa[list(PAIRS[pair]), window, 0]
        wave = (coherent[pair] * np.exp(-1j * shift)).real
        counts[window] = shares @ flux[list(PAIRS[pair])] + 2 * np.sqrt(shares.prod()) * wave
    solve = combiner.four_output_solution if windows == 24 else combiner.two_output_solution
    assert solve(kappa).flux[0] @ counts == pytest.approx(flux)
    expected = coherent if windows == 24 else 2 * coherent.real
    assert solve(kappa).coherent[0] @ counts == pytest.approx(expected)


def test_fowler_reads_against_the_plain_recipe():
    """Seven pixels of the small prism, three samples, and reads that are merged in twos."""
    rng, n = np.random.default_rng(0), 1024
    setup = Setup("PICNIC", "FOWLER", "1x7+4+45", 24, n, 3, 1.0, 0, "SMALL", "H", 3)
    pixels = rng.integers(-100, 100, (2 * n, 24, 21))
    path_m = np.outer(np.tile(np.linspace(-0.5, 0.5, n), 2), [-4e-5, -12e-5, 4e-5, 12e-5])
    counts = detector.to_counts(detector.Frames(pixels, path_m, np.arange(2.0 * n)), setup, 1.59)
    steps = np.diff(pixels.reshape(2, n, 24, 3, 7).mean(axis=3)[..., 2:5], axis=1)
    spectrum = np.fft.fft(np.concatenate([steps[:, :1], steps], axis=1), axis=1)
    spectrum[:, np.abs(np.fft.fftfreq(n, 1 / n)) > n / 4] = 0
    expected = 2 * np.fft.ifft(spectrum, axis=1).real[:, ::2]
    assert np.abs(counts.adu - expected.transpose(0, 3, 2, 1)).max() < 1e-3
    assert counts.step_um.max() == pytest.approx(2 * 240 / (n - 1), rel=1e-3)


@seeds
def test_two_output_weights_equal_a_fit_to_each_scan(rng):
    bins, centre = np.arange(512), rng.integers(40, 200)
    near, spectrum = np.abs(bins - centre) < 15, rng.uniform(1, 2, 512)
    variance = 1 + bins / 100  # a line, which smoothing leaves alone
    weights = bands.two_output_weights(near[None], variance[None], np.array([centre]))[0]
    outside = ~near & (bins >= 12) & (bins <= 249)
    line = np.polyfit(bins[outside], spectrum[outside], 1, w=variance[outside] ** -0.5)
    assert weights @ spectrum == pytest.approx((spectrum - np.polyval(line, bins))[near].sum())


@seeds
def test_a_resolved_pair_borrows_the_right_position(rng):
    paths, weak = rng.normal(0, 10, (4, 5)), rng.integers(6)
    true, snr = paths[SECOND] - paths[FIRST], rng.uniform(5, 9, (6, 5))
    measured = true.copy()
    snr[weak], measured[weak] = 1, 99
    packets = packet_search.borrow(packet_search.Packets(snr, measured))
    assert packets.position_um == pytest.approx(true)
    assert (packets.snr >= np.maximum(snr, 5)).all()
