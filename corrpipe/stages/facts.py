"""What a star's calibration showed, kept in its record for the tables and warnings."""

from collections import Counter
from typing import Any

import numpy as np

from corrpipe.calibration.closure import asymmetry
from corrpipe.calibration.star_data import Calibration
from corrpipe.calibration.transfer import FAR_CLOSENESS
from corrpipe.core.arrays import Array, group_codes, members
from corrpipe.data.points import Points
from corrpipe.stages.jobs import StarJob
from corrpipe.store.stars import baseline_labels

# The calibrator jackknife leaves out each one that has this share of some point's weight.
_INFLUENTIAL_SHARE = 0.01
_AUTOCORRELATION_SIGMAS = 5.0
_LEAST_AUTOCORRELATION = 0.1


def _weights(
    job: StarJob, raw: Points, observed: Points, calibration: Calibration
) -> dict[str, Any]:
    pairing, weights = calibration.transfer.neighbours, calibration.transfer.weights
    nights = np.array([setup.night for setup in job.setups])[raw.setup]
    shares = weights @ (observed.calibrator[:, None] == np.arange(len(job.calibrators))).astype(
        float
    )
    night, calibrator = (
        group_codes(nights)[pairing.science],
        observed.calibrator[pairing.calibrator],
    )
    rows = []
    for group in members(night * len(job.calibrators) + calibrator):
        date, index = nights[pairing.science[group[0]]], calibrator[group[0]]
        share = shares[(nights == date) & calibration.kept & ~raw.calibrated, index]
        rows.append(
            {
                "calibrator": job.calibrators[index].key,
                "night": str(date),
                "weight": float(pairing.closeness[group].max()),
                "share": float(share.mean()) if len(share) else 0.0,
            }
        )
    influential = np.flatnonzero(shares.max(axis=0) >= _INFLUENTIAL_SHARE)
    return {"weights": rows, "influential": influential.tolist()}


def of_calibration(
    job: StarJob, raw: Points, observed: Points, calibration: Calibration
) -> dict[str, Any]:
    points, pairing = calibration.data.sample.points, calibration.transfer.neighbours
    labels = baseline_labels(raw, job.setups)
    nights = np.array([setup.night for setup in job.setups])[raw.setup]
    interpolated = calibration.kept & ~raw.calibrated
    near = pairing.closeness > FAR_CLOSENESS
    far = interpolated & (pairing.total(near) == 0)
    bracketed = (pairing.total(near & (pairing.hours <= 0)) > 0) & (
        pairing.total(near & (pairing.hours >= 0)) > 0
    )
    kept_labels = baseline_labels(points, job.setups)
    return _weights(job, raw, observed, calibration) | {
        "n_points": len(points),
        "parametric": bool((~points.calibrated & (points.n_scans == 0)).any()),
        "resampled": bool(points.n_scans.any()),
        "stated": bool(points.exact().any()),
        "longest_frequency": float(points.frequency.max()),
        "baselines": [
            {
                "label": str(kept_labels[rows[0]]),
                "stations": str(points.stations[rows[0]]),
                "setup": int(points.setup[rows[0]]),
            }
            for rows in members(points.baselines())
        ],
        "uncalibrated": Counter(labels[~calibration.kept].tolist()),
        "far": Counter(nights[far].tolist()),
        "unbracketed": Counter(nights[interpolated & ~far & ~bracketed].tolist()),
    }


def of_closure(points: Points, n_raw: int) -> dict[str, Any]:
    rms_deg, chance = asymmetry(points)
    return {
        "closure_rms_deg": rms_deg,
        "closure_chance": chance,
        "closure_lost": n_raw - len(points),
    }


def of_scans(autocorrelations: Array) -> dict[str, Any]:
    """Observations that are autocorrelated, each on its own or else all of them together."""
    value, error = autocorrelations[np.isfinite(autocorrelations[:, 1])].T
    found = (value > _AUTOCORRELATION_SIGMAS * error) & (value > _LEAST_AUTOCORRELATION)
    pooled = value.sum() > _AUTOCORRELATION_SIGMAS * np.linalg.norm(error)
    if pooled and value.mean() > _LEAST_AUTOCORRELATION:
        found[:] = True
    mean = float(value[found].mean()) if found.any() else 0.0
    return {"autocorrelated": int(found.sum()), "autocorrelation": mean}
