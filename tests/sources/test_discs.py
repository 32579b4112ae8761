"""The laws against numerical Hankel transforms, and the source by band against its discs."""

import math

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import integrate, special

from corrpipe.core.errors import DataError
from corrpipe.core.keys import content_key
from corrpipe.sources.darkening import Band, LimbDarkening, SharedCause
from corrpipe.sources.discs import Disc
from corrpipe.sources.laws import LAWS, impossibility

# As Claret & Bloemen 2011 and Hestroffer 1997 write them.
INTENSITIES = {
    "uniform": lambda mu: 1.0,
    "linear": lambda mu, u: 1 - u * (1 - mu),
    "power": lambda mu, alpha: mu**alpha,
    "power-2": lambda mu, c, alpha: 1 - c * (1 - mu**alpha),
    "quadratic": lambda mu, a, b: 1 - a * (1 - mu) - b * (1 - mu) ** 2,
    "square-root": lambda mu, c, d: 1 - c * (1 - mu) - d * (1 - math.sqrt(mu)),
    "four-term": lambda mu, *a: 1 - sum(a[k - 1] * (1 - mu ** (k / 2)) for k in (1, 2, 3, 4)),
}


def discs(law):
    count = len(LAWS[law].symbols)
    limits = LAWS[law].limits or (-0.2, 0.6)
    if law == "power-2":
        limits = (0.1, 1)
    return st.tuples(*[st.floats(*limits)] * count).map(lambda values: Disc(law, values))


@pytest.mark.parametrize("law", LAWS)
@given(data=st.data(), x=st.floats(0.01, 30))
def test_visibility_is_the_hankel_transform_of_the_intensity(law, data, x):
    disc = data.draw(discs(law))
    assume(not impossibility(law, disc.coefficients))

    def transform(x):
        def ring(mu):
            return (
                INTENSITIES[law](mu, *disc.coefficients) * special.j0(x * (1 - mu**2) ** 0.5) * mu
            )

        return integrate.quad(ring, 0, 1, epsabs=1e-12, limit=200)[0]

    expected = transform(x) / transform(0)
    assert disc.visibility(np.array([x * x]))[0] == pytest.approx(expected, abs=1e-8)
    assert expected**2 < 12 / x**3  # the bound that ends the global search


@given(st.floats(0, 4), st.floats(0.5, 200))
def test_the_series_equals_the_bessel_function(alpha, largest):
    x2, order = np.linspace(0.1, largest, 50), alpha / 2 + 1
    plain = math.gamma(order + 1) * special.jv(order, x2**0.5) / (x2**0.5 / 2) ** order
    np.testing.assert_allclose(Disc("power", (alpha,)).visibility(x2), plain, atol=1e-12, rtol=0)


@given(st.sampled_from(list(LAWS)).flatmap(discs), st.floats(-8, 300))
def test_slopes_are_the_derivatives_on_both_sides_of_zero(disc, x2):
    assume(not impossibility(disc.law, disc.coefficients))
    ends, here = np.array([x2 - 1e-4, x2 + 1e-4]), np.array([x2])
    assert disc.slope(here) == pytest.approx(np.diff(disc.v2(ends)) / 2e-4, abs=1e-7)
    assert disc.visibility_slope(here) == pytest.approx(
        np.diff(disc.visibility(ends)) / 2e-4, abs=1e-7
    )


def by_band():
    red = Band.of("linear", [0.68], [0.02], (0.6, 0.9))
    infrared = Band.of("quadratic", [None, 0.3], range_um=(2.0, 2.4))
    return LimbDarkening((red, infrared), (SharedCause("Teff", 5000, 100, (-1e-4, 0, 2e-5)),))


def test_each_point_takes_its_bands_disc_at_the_parameters_values():
    source, x2 = by_band(), np.linspace(0, 30, 12).reshape(4, 3)
    assert [(p.value, p.fitted) for p in source.parameters] == [
        (0.68, False),
        (0.3, True),
        (5000, False),
    ]
    model = source.at(np.array([2.2, 0.7, 1.95, 0.6]) * 1e-6, [0.7, 0.1, 5100])
    np.testing.assert_allclose(model.v2(x2)[1::2], Disc("linear", (0.69,)).v2(x2[1::2]))
    np.testing.assert_allclose(model.slope(x2)[::2], Disc("quadratic", (0.1, 0.302)).slope(x2[::2]))
    covariance = np.diag([1, 0.02, 0.05, 100]) ** 2
    errors = [c.error for c in source.coefficients([0.7, 0.1, 5100], covariance)]
    assert errors == pytest.approx([math.hypot(0.02, 0.01), 0.05, 0.002])


def test_a_point_outside_every_band_is_refused():
    with pytest.raises(DataError, match=r"covers the data at 1\.65 µm"):
        by_band().at(np.array([0.7e-6, 1.65e-6]))
    with pytest.raises(DataError, match="gives no wavelengths"):
        by_band().at(np.array([np.nan]))


def test_a_held_source_survives_as_text_and_as_a_key():
    held = by_band().held([0.7, -0.1, 5100])
    assert not held.parameters
    assert str(held) == "linear:0.69@0.6-0.9um; quadratic:-0.1,0.302@2-2.4um"
    assert str(LimbDarkening.parse(str(held))) == str(held)
    assert content_key(held) != content_key(by_band().held())
    assert str(LimbDarkening.parse("power:0.1404")) == "power:0.1404"
    assert str(LimbDarkening()) == "uniform"
