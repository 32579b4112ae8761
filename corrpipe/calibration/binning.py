"""Averaging of neighbouring spectral channels.

With A the sparse (bin, point) matrix of plain means, values y become A y, a cube becomes A·cube,
and a covariance C becomes A C Aᵀ. Phases are first unwrapped about their bin's mean direction. Each
bin keeps the rms and the skewness of its channels' frequencies, so that a model can be averaged in
the same way.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from corrpipe.calibration.resample import spread
from corrpipe.core.arrays import Array, Sparse, group_codes
from corrpipe.data.points import Points
from corrpipe.data.sample import Sample
from corrpipe.data.sky import wrap_deg


def _averaging(points: Points, widths: Array) -> tuple[Array, Sparse]:
    """Each point's bin, and the (bin, point) matrix that takes the bins' means."""
    code = group_codes(points.observation, points.stations, points.channel // widths[points.setup])
    return code, sparse.csr_array((1 / np.bincount(code)[code], (code, np.arange(len(code)))))


def bin_channels(sample: Sample, widths: Array, is_phase: bool = False) -> Sample:
    """Average each run of `widths[setup]` channels, carrying bootstraps and covariance.

    The mean is unweighted: weights from noisy errors would bias it.
    """
    points = sample.points
    if not len(points) or (widths == 1).all():
        return sample
    code, mean = _averaging(points, widths)
    channel = points.channel // widths[points.setup]
    counts = np.bincount(code)
    first = np.unique(code, return_index=True)[1]

    values = points.value
    if is_phase:
        centre = np.degrees(np.angle(mean @ np.exp(1j * np.radians(values))))[code]
        values = centre + wrap_deg(values - centre)
    value = wrap_deg(mean @ values) if is_phase else mean @ values
    deviations = mean.astype(np.float32) @ (sample.cube - sample.cube[:, :1])

    covariance = mean @ sample.stated_covariance() @ mean.T
    error = np.sqrt(covariance.diagonal())
    links = None
    if sample.links is not None:
        scale = sparse.diags_array(1 / error)
        upper = sparse.triu(scale @ covariance @ scale, k=1)
        links = sparse.csr_array(upper + upper.T)
    if deviations.shape[1]:
        error = np.where(points.n_scans[first] > 0, spread(deviations), error)
    frequency = mean @ points.frequency
    apart = points.frequency / frequency[code] - 1
    rms = np.sqrt(mean @ apart**2)
    binned = replace(
        points[first],
        channel=channel[first],
        wavelength_m=1 / (mean @ (1 / points.wavelength_m)),
        bandwidth_m=counts * (mean @ points.bandwidth_m),
        frequency=frequency,
        n_channels=counts,
        bin_rms=rms,
        bin_skew=mean @ apart**3 / rms.clip(min=1e-9) ** 3,
        value=value,
        error=error,
    )
    return Sample(binned, deviations + value[:, None].astype(np.float32), links)


class Bins(NamedTuple):
    """Points averaged after their fit. A covariance C becomes mean C meanᵀ."""

    points: Points
    mean: Sparse  # (bin, point)

    @classmethod
    def of(cls, points: Points, width: int, is_phase: bool = False) -> "Bins":
        if width == 1 or not len(points):
            return cls(points, sparse.eye_array(len(points), format="csr"))
        widths = np.full(points.setup.max() + 1, width)
        sample = Sample(points, np.empty((len(points), 0), dtype=np.float32))
        return cls(bin_channels(sample, widths, is_phase).points, _averaging(points, widths)[1])
