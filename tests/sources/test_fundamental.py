"""Radii, temperatures and luminosities against known stars and random draws."""

import numpy as np
import pytest

from corrpipe.data.measured import Measured, StarProperties
from corrpipe.sources.fundamental import QUANTITIES, derive, joint_covariance


def test_the_sun_from_ten_parsecs():
    """IAU 2015 Resolution B3: 6.957e8 m, 1361 W/m² at 1 au, and 5772 K."""
    au_m, au_per_pc = 1.495978707e11, 206264.806
    sun = StarProperties(Measured(100), Measured(1361 / (10 * au_per_pc) ** 2))
    diameter = Measured(2 * 100 * 6.957e8 / au_m)
    found = [derive(name, diameter, sun).value for name in list(QUANTITIES)[1:]]
    assert found == pytest.approx([1, 5772, 1], rel=2e-4)


def test_kervellas_radius_of_alpha_cen_b():
    radius = derive("radius_rsun", Measured(5.999, 0.025), StarProperties(Measured(747.17, 0.61)))
    assert radius == pytest.approx((0.8632, 0.0037), abs=6e-5)
    assert np.isnan(derive("teff_k", Measured(5.999), StarProperties(Measured(747.17)))).all()


def test_the_covariance_is_that_of_random_draws():
    rng, names = np.random.default_rng(0), list(QUANTITIES)
    diameters, errors = np.array([1.0, 2.0, 0.5]), np.array([0.01, 0.01, 0.01])
    covariance = np.outer(errors, errors) * [[1, 0.6, 0.3], [0.6, 1, 0], [0.3, 0, 1]]
    stars = [
        StarProperties(Measured(50, 0.5), Measured(1e-10, 3e-12), system=system)
        for system in ("pair", None, "Pair")
    ]
    draws = []
    for _ in range(3000):
        drawn = rng.multivariate_normal(diameters, covariance)
        parallaxes, fluxes = rng.normal(50, 0.5, 2)[[0, 1, 0]], rng.normal(1e-10, 3e-12, 3)
        inputs = [
            (Measured(d), StarProperties(Measured(p), Measured(f)))
            for d, p, f in zip(drawn, parallaxes, fluxes, strict=True)
        ]
        draws.append([derive(name, *star).value for name in names for star in inputs])
    found = joint_covariance(names, diameters, covariance, stars)
    scale = np.sqrt(found.diagonal())
    np.testing.assert_allclose(
        *(c / np.outer(scale, scale) for c in (np.cov(np.transpose(draws)), found)), atol=0.08
    )
    own = [derive(name, Measured(1.0, 0.01), stars[0]).error for name in names]
    assert scale[::3] == pytest.approx(own)
