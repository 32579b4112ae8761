"""Warnings about a star's fit: what puts it in doubt, or why there is none."""

import math
from collections.abc import Iterator

from corrpipe.catalog.catalog import Catalog
from corrpipe.core.notice import Note, Notice, exclusion_advice
from corrpipe.data.names import short_list
from corrpipe.fitting.fringes import NO_FRINGES
from corrpipe.fitting.models import DEFAULT_MODEL, headline_model
from corrpipe.fitting.result import NO_DISC_FITS, UNRESOLVED_SIGMAS, Fit
from corrpipe.fitting.sysml.details import Details
from corrpipe.results.records import Finished
from corrpipe.stages.baseline_jackknife import BaselineJackknifeRecord
from corrpipe.stages.calibrate import CalibrateRecord
from corrpipe.stages.fit import FitRecord


def darkening_warning(record: FitRecord) -> Iterator[tuple[str, str]]:
    free = record.free_darkening
    if free is None:
        return
    freed = [band for band in free.source.bands if any(band.fitted)]
    powers = ", ".join(
        f"{value:.2f} ± {error:.2f}{band.where}"
        for band, value, error in zip(freed, free.values, free.errors, strict=True)
    )
    fault = "its outer lobes do not fit the limb darkening that was given"
    if record.darkening.source.is_uniform:
        fault = "it shows limb darkening, but was fitted as a uniform disc"
    yield (
        f"{fault}: a power law of {powers} fits, and gives "
        f"{free.fit.diameter_mas:.3f} ± {free.fit.diameter_err_mas:.3f} mas",
        "Set 'limb_darkening' to its coefficient, or to power:fit.",
    )


def fit_warnings(fit: Fit, details: Details) -> Iterator[tuple[str, str]]:
    misfit = details.misfit
    if "not_a_disc" in fit.cautions:
        evidence = (
            f"each baseline needs an offset of about {misfit.offsets:.0%} of its own V²"
            if misfit.excessive == ["offsets"]
            else f"beyond their noise, its baselines miss the best one by {misfit.scatter:.0%} "
            f"rms, and by {misfit.level:+.0%} on average"
        )
        yield (
            f"it may not be a disc: {evidence}",
            "Look at its residuals for a companion, dust or a bad calibrator.",
        )
    elif fit.status == NO_DISC_FITS:
        yield (
            "its V² are well below 1, so it is resolved, yet they give no diameter",
            "Look at its V² for an envelope, a companion or a bad calibration.",
        )
    if fit.is_barely_resolved:
        limit = math.sqrt(fit.squared_mas2 + UNRESOLVED_SIGMAS * fit.squared_err_mas2)
        yield (
            f"it is barely resolved: its θ² is only {fit.squared_mas2 / fit.squared_err_mas2:.1f}σ "
            "above zero, which is half as significant as its diameter looks",
            f"Quote θ², or the upper limit of {limit:.3f} mas.",
        )
    if "other_lobe" in fit.cautions:
        rivals = short_list(f"{math.sqrt(max(squared, 0)):.3f}" for squared in details.rivals_mas2)
        yield (
            f"a diameter of {rivals} mas, on another lobe, fits about as well",
            "Add shorter baselines, or check against an expected diameter.",
        )
    if "unsettled" in fit.cautions:
        yield (
            f"its {DEFAULT_MODEL} fit did not converge, so its diameter and error are only rough",
            "Look at its residuals, and exclude the data that no disc can fit.",
        )
    if details.lacks_baselines:
        yield (
            "its table does not tell its baselines apart, so their offsets may pass for the disc",
            "Add a column of stations; or of times, with each row's baseline length or wavelength.",
        )
    if not fit.cautions and fit.squared_mas2 < -UNRESOLVED_SIGMAS * fit.squared_err_mas2:
        yield (
            "its V² are significantly above 1, so its upper limit cannot be trusted",
            "A calibrator is probably larger than its adopted diameter.",
        )


def missing_fits(star: Finished, catalog: Catalog) -> Iterator[Notice]:
    """Published models often cannot apply, which matters only if one gives the star's result."""
    reasons: dict[str, list[str]] = {}
    for name in catalog.error_models:
        reason = star.fit(name).reason
        if reason:
            reasons.setdefault(reason, []).append(name)
    if NO_FRINGES in reasons:
        yield Notice(
            star.name,
            "it shows no fringes: its V² are 0 within their noise, so it has no diameter",
            "Check that it was acquired and tracked. If so, it needs shorter baselines.",
        )
        return
    for reason, names in reasons.items():
        message = f"no fit under {', '.join(names)}: {reason}"
        if headline_model(catalog.error_models) in names:
            yield Notice(star.name, message, "Look at its data in the report.")
        else:
            yield Note(star.name, message)


def baseline_warnings(
    star: Finished, record: BaselineJackknifeRecord, calibration: CalibrateRecord
) -> Iterator[tuple[str, str]]:
    for number, offset in record.flagged.items():
        baseline = calibration.baselines[number]
        setup = star.subject.job.setups[baseline.setup]
        conditions = {"star": star.name, "baseline": baseline.stations, "night": setup.night}
        conditions |= {"setup": setup.short_key} if setup.short_key in baseline.label else {}
        yield (
            f"baseline {baseline.label} is flagged: its V² is off by {offset:+.1%}",
            exclusion_advice(
                "If the night's log or transfer function confirms it, leave it out", **conditions
            ),
        )
