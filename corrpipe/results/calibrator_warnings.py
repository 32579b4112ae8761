"""Warnings about calibrators that disagree with the others."""

from collections.abc import Iterator

from corrpipe.core.notice import exclusion_advice, quoted
from corrpipe.data.names import short_list
from corrpipe.fitting.calibrator_check import CalibratorCheck
from corrpipe.fitting.result import NO_DISC_FITS
from corrpipe.results.records import Records


def calibrator_warnings(
    key: str, check: CalibratorCheck, records: Records
) -> Iterator[tuple[str, str]]:
    name, verdict = records.names[key], records.verdicts[key]
    if not verdict.flagged:
        return
    adopted = records.diameters[key]
    advice = exclusion_advice("leave it out", calibrator=name)
    served = [star.name for star in records.stars.values() if key in star.influential_calibrators()]
    serves = f"; it calibrates {short_list(served)}" if served else ""
    if verdict.wrong_diameter:
        fit = check.fit
        known = f"{adopted.diameter_mas:g} ± {adopted.error_mas:g}"
        if fit.status == "ok":
            found = (
                f"they give it {fit.diameter_mas:.3f} ± {fit.diameter_err_mas:.3f} mas, not {known}"
            )
        elif fit.status == NO_DISC_FITS:
            found = "they show it resolved, and no disc fits it"
        elif fit.squared_mas2 >= 0:
            found = f"they give it under {fit.upper_limit_mas:.3f} mas, not {known}"
        else:
            found = "its fringes are stronger than theirs allow for any disc"
        yield (
            "this calibrator disagrees with the others by "
            f"{abs(check.deviation_sigma):.1f}σ: {found}{serves}",
            f"Check the diameter of {quoted(name)} and of its neighbours, or {advice}",
        )
    if verdict.asymmetric and not verdict.binary:
        yield (
            f"this calibrator's closure phases ({check.closure_rms_deg:.1f}° rms against the "
            f"others) rule out a centred disc{serves}",
            f"It may be a binary: {advice}",
        )
