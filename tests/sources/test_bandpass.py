"""Smearing and binning against sums over thousands of wavelengths."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from corrpipe.calibration.binning import bin_channels
from corrpipe.data.points import Points
from corrpipe.data.sample import Sample
from corrpipe.sources.bandpass import SMEARINGS, Bandpass
from corrpipe.sources.discs import UNIFORM_DISC, phase_squared
from tests.reference.direct import disc


def spectrum(channels, length_m=120.0, bandwidth_m=None):
    wavelength = 1.5e-6 + 0.3e-6 * (np.arange(channels) + 0.5) / channels
    return Points.build(
        channels,
        channel=np.arange(channels),
        wavelength_m=wavelength,
        bandwidth_m=0.3e-6 / channels if bandwidth_m is None else bandwidth_m,
        frequency=length_m / wavelength,
        value=0.0,
        error=1.0,
    )


def plain(points, diameter, smearing):
    across = (np.arange(2000) + 0.5) / 2000 - 0.5
    width = points.bandwidth_m / points.wavelength_m * (smearing != "none")
    frequency = points.frequency[:, None] * (1 + width[:, None] * across)
    if smearing == "amplitude":
        return UNIFORM_DISC.visibility(phase_squared(frequency) * diameter**2).mean(axis=1) ** 2
    return disc(frequency, diameter).mean(axis=1)


@given(
    st.floats(0.1, 25),
    st.sampled_from([1, 3, 12, 40]),
    st.integers(1, 20),
    st.sampled_from(SMEARINGS),
)
def test_bins_of_smeared_channels(diameter, channels, width, smearing):
    points = spectrum(channels)
    binned = bin_channels(Sample(points, np.zeros((channels, 1), "f4")), np.array([width])).points
    bandpass = Bandpass(binned, np.full(len(binned), smearing))
    x2 = phase_squared(binned.frequency) * diameter**2
    v2, slope = bandpass.v2_and_slope(UNIFORM_DISC, x2)

    def expected(diameter):
        bins = points.channel // width
        return np.bincount(bins, plain(points, diameter, smearing)) / np.bincount(bins)

    # Against the height of the lobes there, which falls as 1/x³.
    envelope = np.minimum(1, 2.6 / x2**1.5)
    # Three moments describe a bin less well once it spans much of a lobe.
    tolerance = 1e-5 + (width > 1) * 1e-3 * np.maximum(1, 2 * np.sqrt(x2) * binned.bin_rms) ** 2
    assert (np.abs(v2 - expected(diameter)) < tolerance * envelope).all()
    np.testing.assert_allclose(bandpass.v2(UNIFORM_DISC, x2), v2, rtol=1e-9)
    step = (expected(diameter * (1 + 1e-5)) - expected(diameter * (1 - 1e-5))) / 4e-5
    assert (np.abs(slope * x2 - step) < 30 * tolerance * envelope).all()


def test_only_a_scanning_instrument_fills_the_null():
    points = spectrum(1, bandwidth_m=0.1e-6)
    null = np.array([3.8317**2])
    power, amplitude = (
        Bandpass(points, np.array([s])).v2(UNIFORM_DISC, null) for s in SMEARINGS[:2]
    )
    # V has the slope −2 J₂(x)/x = −0.2102 there, and a top hat the variance 1/12.
    assert power == pytest.approx((0.2102 * 3.8317 * 0.1 / 1.65) ** 2 / 12, rel=0.01)
    assert amplitude < power / 100


@pytest.mark.parametrize("bandwidth_m", [np.nan, 0.0, -1e-7, 1.0])
def test_an_unknown_width_is_no_smearing(bandwidth_m):
    points = spectrum(3, bandwidth_m=bandwidth_m)
    x2 = phase_squared(points.frequency) * 16
    smeared = Bandpass(points, np.full(3, "power")).v2(UNIFORM_DISC, x2)
    np.testing.assert_allclose(smeared, disc(points.frequency, 4.0), rtol=1e-8)
