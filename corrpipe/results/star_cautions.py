"""The `cautions` column of the results: what to know before quoting a star's diameter."""

import math
from collections.abc import Callable

from corrpipe.data.sky import MAS_RAD
from corrpipe.fitting.models import DEFAULT_MODEL
from corrpipe.fitting.result import Fit
from corrpipe.fitting.splits import BAND, INSTRUMENT, NIGHT, VISIT
from corrpipe.results.records import CLOSURE_CHANCE, StarRecords
from corrpipe.stages.calibrate import CALIBRATE
from corrpipe.stages.nights import NIGHTS

# Whether a caution applies to a star under an error model.
Test = Callable[[StarRecords, str], bool]


def _of_default_fit(word: str) -> Test:
    return lambda star, _: word in star.fit(DEFAULT_MODEL).cautions


def _of_shape(word: str) -> Test:
    return lambda star, _: word in star.shape_cautions


def _disagree(split: str) -> Test:
    def applies(star: StarRecords, _: str) -> bool:
        record = star.record(NIGHTS)
        return record is not None and bool(record.flagged(split))

    return applies


def _is_asymmetric(star: StarRecords, _: str) -> bool:
    record = star.record(CALIBRATE)
    return record is not None and record.closure_chance < CLOSURE_CHANCE


def _on_another_lobe(star: StarRecords, model: str) -> bool:
    """Whether SYS/ML has a rival, or the model lies half a lobe from it on the longest baseline."""
    if "other_lobe" in star.fit(DEFAULT_MODEL).cautions:
        return True
    record, fits = star.record(CALIBRATE), (star.fit(model), star.fit(DEFAULT_MODEL))
    own, default = (math.sqrt(max(fit.squared_mas2, 0)) for fit in fits)
    return record is not None and abs(own - default) * MAS_RAD * record.longest_frequency > 0.5


def _has_outliers(star: StarRecords, _: str) -> bool:
    details = star.details()
    return details is not None and details.outliers_matter


def _lacks_baselines(star: StarRecords, _: str) -> bool:
    details = star.details()
    return details is not None and details.lacks_baselines


def _has_unconstrained_darkening(star: StarRecords, _: str) -> bool:
    details = star.details()
    # Most stars have no parameter, and every row of every table asks.
    if details is None or not details.values:
        return False
    return any(coefficient.is_unconstrained for coefficient in star.coefficients())


# These rule out the disc that was fitted, so they hold for any part of the star's data too.
_OF_THE_SOURCE: dict[str, Test] = {
    "not_a_disc": _of_default_fit("not_a_disc"),
    "asymmetric": _is_asymmetric,
    "companion": _of_shape("companion"),
    "not_round": _of_shape("not_round"),
    "limb_darkened": _of_default_fit("limb_darkened"),
}
CAUTIONS: dict[str, Test] = {
    **_OF_THE_SOURCE,
    "barely_resolved": lambda star, model: star.fit(model).is_barely_resolved,
    "other_lobe": _on_another_lobe,
    "unsettled": lambda star, model: "unsettled" in star.fit(model).cautions,
    "outliers": _has_outliers,
    "doubtful_calibration": lambda star, _: bool(star.weighty_suspects()),
    "binary_calibrator": _of_shape("binary_calibrator"),
    "no_baselines": _lacks_baselines,
    "nights_disagree": _disagree(NIGHT),
    "instruments_disagree": _disagree(INSTRUMENT),
    "visits_disagree": _disagree(VISIT),
    "bands_disagree": _disagree(BAND),
    "darkening_unconstrained": _has_unconstrained_darkening,
    "incomplete": lambda star, _: bool(star.lost_files),
    "two_places": lambda star, _: star.two_places,
}


def cautions_of(star: StarRecords, model: str) -> str:
    return " ".join(word for word, applies in CAUTIONS.items() if applies(star, model))


def cautions_of_part(star: StarRecords, fit: Fit) -> str:
    """Those of a part's own fit, after whatever rules out a disc for the whole star."""
    words = [word for word, applies in _OF_THE_SOURCE.items() if applies(star, DEFAULT_MODEL)]
    words += fit.cautions
    if "limb_darkened" in words:
        words = [word for word in words if word != "not_a_disc"]
    if fit.is_barely_resolved:
        words.append("barely_resolved")
    return " ".join(dict.fromkeys(words))
