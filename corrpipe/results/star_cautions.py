"""The `cautions` column of the results: what to know before quoting a star's diameter."""

import math
from collections.abc import Callable

from corrpipe.data.sky import MAS_RAD
from corrpipe.fitting.models import DEFAULT_MODEL
from corrpipe.results.records import CLOSURE_CHANCE, StarRecords
from corrpipe.stages.calibrate import CALIBRATE
from corrpipe.stages.nights import NIGHTS


def _on_another_lobe(star: StarRecords, model: str) -> bool:
    """Whether a published model lies half a lobe or more from SYS/ML, on the longest baseline."""
    record, fits = star.record(CALIBRATE), (star.fit(model), star.fit(DEFAULT_MODEL))
    own, default = (math.sqrt(max(fit.squared_mas2, 0)) for fit in fits)
    return record is not None and abs(own - default) * MAS_RAD * record.longest_frequency > 0.5


def _is_asymmetric(star: StarRecords) -> bool:
    record = star.record(CALIBRATE)
    return record is not None and record.closure_chance < CLOSURE_CHANCE


def _nights_disagree(star: StarRecords) -> bool:
    record = star.record(NIGHTS)
    return record is not None and any(night.flagged for night in record.nights)


def _instruments_disagree(star: StarRecords) -> bool:
    record = star.record(NIGHTS)
    return record is not None and bool(record.flagged_instruments)


def _has_outliers(star: StarRecords) -> bool:
    details = star.details()
    return details is not None and details.outliers_matter


def _lacks_baselines(star: StarRecords) -> bool:
    details = star.details()
    return details is not None and details.lacks_baselines


# Each word, and the test of whether it applies to a star under an error model.
CAUTIONS: dict[str, Callable[[StarRecords, str], bool]] = {
    "not_a_disc": lambda star, _: "not_a_disc" in star.fit(DEFAULT_MODEL).cautions,
    "asymmetric": lambda star, _: _is_asymmetric(star),
    "companion": lambda star, _: "companion" in star.shape_cautions,
    "not_round": lambda star, _: "not_round" in star.shape_cautions,
    "binary_calibrator": lambda star, _: "binary_calibrator" in star.shape_cautions,
    "other_lobe": lambda star, model: (
        "other_lobe" in star.fit(DEFAULT_MODEL).cautions or _on_another_lobe(star, model)
    ),
    "unsettled": lambda star, model: "unsettled" in star.fit(model).cautions,
    "outliers": lambda star, _: _has_outliers(star),
    "doubtful_calibration": lambda star, _: bool(star.weighty_suspects()),
    "no_baselines": lambda star, _: _lacks_baselines(star),
    "nights_disagree": lambda star, _: _nights_disagree(star),
    "instruments_disagree": lambda star, _: _instruments_disagree(star),
    "darkening_unconstrained": lambda star, _: any(c.is_unconstrained for c in star.coefficients()),
    "incomplete": lambda star, _: bool(star.lost_files),
}


def cautions_of(star: StarRecords, model: str) -> str:
    return " ".join(word for word, applies in CAUTIONS.items() if applies(star, model))
