"""A plain search for a companion: dense matrices, and a numerical template at every place."""

import numpy as np

from validation.binaries import binary


def observed(points, **source):
    """V², then closure phases in radians, with V averaged over 60 slices of each channel."""
    slices = (np.arange(60) + 0.5) / 60 - 0.5
    wavenumber = (1 + np.outer(points.bandwidth_m / points.wavelength_m, slices)).T
    wavenumber /= points.wavelength_m

    def visibility(u_m, v_m):
        return binary(u_m * wavenumber, v_m * wavenumber, None, **source).mean(axis=0)

    is_closure = points.is_closure()
    u_m, v_m = (np.where(is_closure, x, 1) for x in (points.second_u_m, points.second_v_m))
    first = visibility(points.u_m, points.v_m)
    product = first * visibility(u_m, v_m) * visibility(points.u_m + u_m, points.v_m + v_m).conj()
    return np.where(is_closure, np.angle(product), np.abs(first) ** 2)


def flux_and_z(estimate, size, places):
    """By generalised least squares under the covariance and unknowns of an `estimate`."""
    linear, points = estimate.linear, estimate.linear.model.structure.points
    weight = np.linalg.inv(estimate.within.matrix().toarray())
    single = observed(points, size=size, flux=0, east=0, north=0)
    result = []
    for place in places:
        change = observed(points, size=size, flux=1e-6, east=place.real, north=place.imag) - single
        design = np.column_stack([np.angle(np.exp(1j * change)) / 1e-6, linear.columns])
        covariance = np.linalg.inv(design.T @ weight @ design + np.diag([0, *linear.precision]))
        flux = covariance[0] @ design.T @ weight @ linear.data
        result.append((flux, flux / np.sqrt(covariance[0, 0])))
    return np.transpose(result)
