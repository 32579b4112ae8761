"""Why the other error models lie far from SYS/ML, from one star's own numbers.

All ten start from the same V² and take them to be right on average. A plain weighted fit stands for
them. It is repeated as each of SYS/ML's differences is applied to the V² in turn, so that every
step's effect on the diameter is measured, and not supposed.
"""

import math

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.core.notice import counted
from corrpipe.figures.stored import Row, star_fitted, star_group, star_rows
from corrpipe.fitting.search import global_search
from corrpipe.fitting.sysml.offsets import FittedPoints
from corrpipe.store.reader import Store

_FAR_SIGMAS = 2.0
_NOTABLE_SIGMAS = 0.5
_NOTABLE_WEIGHT = 0.1
_OFFSETS = (
    "SYS/ML lets a night, a baseline or an instrument be offset as a whole, and judges the "
    "diameter more by how V² falls with frequency. A companion or an envelope can look like such "
    "offsets."
)
_MISFIT = "These offsets are too large for errors of calibration, so the disc itself fits badly."


def _diameter(squared_mas2: float) -> str:
    return f"{math.sqrt(squared_mas2):.4f} mas" if squared_mas2 > 0 else "an unresolved star"


def _how_far(far: list[Row], count: int) -> str:
    sides = []
    for side, sign in (("above", 1), ("below", -1)):
        sigmas = [sign * row["offset_sigma"] for row in far if sign * row["offset_sigma"] > 0]
        if sigmas:
            ends = dict.fromkeys(f"{value:.1f}" for value in (min(sigmas), max(sigmas)))
            number = "all" if len(sigmas) == count > 1 else len(sigmas)
            sides.append(f"{number} lie{'s' * (len(sigmas) == 1)} {'–'.join(ends)}σ {side}")
    return f"Of {counted(count, 'other error model')}, {' and '.join(sides)} SYS/ML."


def _weights(fitted: FittedPoints, variances: Array) -> list[str]:
    """Which instruments decide a plain fit, and how far their V² are offset."""
    model = fitted.model
    disc = model.source.at(fitted.points.wavelength_m, fitted.values)
    weight = (model.scale * disc.slope(model.scale * fitted.fit.squared_mas2)) ** 2 / variances
    names, sentences = np.unique(fitted.instrument), []
    for name in names:
        own = np.flatnonzero(fitted.instrument == name)
        share = weight[own].sum() / weight.sum()
        # As that fit sees them: the points that weigh most count most.
        leverage = np.sqrt(weight[own] / variances[own])
        offset = leverage @ fitted.offsets[own] / (leverage @ fitted.disc_v2[own])
        found = f"V² offset by {offset:+.1%} where they weigh most".replace("-", "−")
        if len(names) == 1:
            sentences.append(f"SYS/ML finds the {found}.")
        elif share >= _NOTABLE_WEIGHT:
            sentences.append(f"{name} has {share:.0%} of the weight, and SYS/ML finds its {found}.")
    return sentences


def disagreement(store: Store, target: str) -> list[str]:
    """The sentences for a star's page; none if every error model is near SYS/ML."""
    rows = star_rows(store, "results", target)
    others = [r for r in rows if r["error_model"] != "SYS/ML" and math.isfinite(r["offset_sigma"])]
    far = [row for row in others if abs(row["offset_sigma"]) > _FAR_SIGMAS]
    fitted = star_fitted(store, target) if far else None
    if fitted is None:
        return []
    group, scale, fit = star_group(store, target), fitted.model.scale, fitted.fit
    disc = fitted.model.source.at(fitted.points.wavelength_m, fitted.values)
    variances = group.read("v2_variance")
    smearing = fitted.disc_v2 - disc.v2(scale * fit.squared_mas2)
    steps = {
        "With the calibrators weighted as SYS/ML weights them": fitted.v2,
        "With the smearing across each channel allowed for": fitted.v2 - smearing,
        "With the fitted offsets taken off": fitted.v2 - smearing - fitted.offsets,
    }

    def sigmas(first: float, second: float) -> float:
        return abs(first - second) / fit.squared_err_mas2

    plain = squared = global_search(disc, scale, group.read("v2"), variances)
    sentences = [
        _how_far(far, len(others)),
        f"A plain fit, with each V² weighted by its own error, gives {_diameter(plain)}, "
        f"{sigmas(plain, fit.squared_mas2):.1f}σ from SYS/ML.",
    ]
    if sigmas(plain, fit.squared_mas2) > 1:
        for words, v2 in steps.items():
            before, squared = squared, global_search(disc, scale, v2, variances)
            if sigmas(before, squared) > _NOTABLE_SIGMAS:
                if "offsets" in words:
                    sentences += _weights(fitted, variances)
                sentences.append(
                    f"{words}, the same fit gives {_diameter(squared)}, "
                    f"{sigmas(squared, fit.squared_mas2):.1f}σ from SYS/ML."
                )
        sentences.append(_MISFIT if "not_a_disc" in fit.cautions else _OFFSETS)
    furthest = max(far, key=lambda row: sigmas(row["squared_mas2"], plain))
    apart = sigmas(furthest["squared_mas2"], plain)
    if apart > 1:
        sentences.append(
            f"The models lie up to {apart:.1f}σ from the plain fit ({furthest['error_model']}), "
            "through the weights and correlations that each gives to the same V²."
        )
    return sentences
