"""From the fit to the star: the tables and warnings of limb darkening, radii and nights."""

import math
from collections.abc import Iterator
from typing import Any

from corrpipe.catalog.catalog import Catalog
from corrpipe.core.notice import exclusion_advice
from corrpipe.data.measured import Measured
from corrpipe.data.names import short_list
from corrpipe.fitting.models import DEFAULT_MODEL
from corrpipe.formats.tables.ecsv import Schema
from corrpipe.results.records import Finished, Records
from corrpipe.results.star_cautions import cautions_of
from corrpipe.sources.fundamental import QUANTITIES, derive
from corrpipe.sources.laws import LAWS, impossibility
from corrpipe.stages.fit import FIT
from corrpipe.stages.nights import NIGHTS

Rows = Iterator[tuple[Any, ...]]
Warnings = Iterator[tuple[str, str]]
_MISSING = Measured(math.nan, math.nan)
_TEXT, _NUMBER, _MAS = (str, ""), (float, ""), (float, "mas")
# A flux in the wrong unit moves Teff far more than this, and no spectroscopist errs by so much.
_TEFF_APART = 0.15


def _derived(star: Finished, name: str, catalog: Catalog) -> Measured:
    fit, properties = star.fit(DEFAULT_MODEL), catalog.properties_of(star.subject.job.star)
    diameter = Measured(fit.diameter_mas, fit.diameter_err_mas) if fit.status == "ok" else None
    return derive(name, diameter, properties)


def _stars(records: Records, catalog: Catalog) -> Rows:
    for key, star in records.stars.items():
        properties, coefficients = catalog.properties_of(key), star.coefficients()
        darkening = Measured(0.0) if star.subject.source.is_uniform else _MISSING
        if len(coefficients) == len(star.subject.source.bands) == 1:
            darkening = Measured(coefficients[0].value, coefficients[0].error)
        diameter, *others = (_derived(star, name, catalog) for name in QUANTITIES)
        yield (
            *(star.name, *diameter, *darkening, *(number for pair in others for number in pair)),
            *(properties.parallax_mas or _MISSING),
            *(properties.bolometric_flux_w_m2 or _MISSING),
            *(properties.system or "", star.source_model(DEFAULT_MODEL)),
            *(star.fit(DEFAULT_MODEL).status, cautions_of(star, DEFAULT_MODEL)),
        )


def _limb_darkening(records: Records, _: Catalog) -> Rows:
    for star in records.stars.values():
        for band, symbol, value, error, correlation, fitted in star.coefficients():
            shortest, longest = band.range_um or (math.nan, math.nan)
            place = star.name, shortest, longest, band.disc.law, symbol
            yield *place, value, error, fitted, correlation


def _nights(records: Records, _: Catalog) -> Rows:
    for star in records.stars.values():
        for night in record.nights if (record := star.record(NIGHTS)) else ():
            fit = night.fit
            yield (
                *(star.name, night.night, fit.diameter_mas, fit.diameter_err_mas, night.pull),
                *(night.flagged, "+".join(night.instruments), fit.n_points, fit.chi2_r, fit.status),
                *(fit.upper_limit_mas, fit.squared_mas2, fit.squared_err_mas2),
                " ".join(fit.cautions),
            )


_DIAMETER: Schema = {"diameter_mas": _MAS, "diameter_err_mas": _MAS}
STELLAR_TABLES: dict[str, tuple[Any, Schema]] = {
    "stars": (
        _stars,
        {"target": _TEXT, **_DIAMETER, "limb_darkening": _NUMBER, "limb_darkening_err": _NUMBER}
        | {c: (float, q.unit) for name, q in QUANTITIES.items() for c in (name, q.error_column)}
        | {"parallax_mas": _MAS, "parallax_err_mas": _MAS}
        | dict.fromkeys(("bolometric_flux_w_m2", "bolometric_flux_err_w_m2"), (float, "W / m2"))
        | dict.fromkeys(("system", "source_model", "status", "cautions"), _TEXT),
    ),
    "limb_darkening": (
        _limb_darkening,
        {"target": _TEXT, "shortest_um": (float, "um"), "longest_um": (float, "um")}
        | {"law": _TEXT, "coefficient": _TEXT, "value": _NUMBER, "error": _NUMBER}
        | {"fitted": (bool, ""), "diameter_correlation": _NUMBER},
    ),
    "nights": (
        _nights,
        {"target": _TEXT, "night": _TEXT, **_DIAMETER, "pull": _NUMBER, "flagged": (bool, "")}
        | {"instrument": _TEXT, "n_points": (int, ""), "chi2_r": _NUMBER, "status": _TEXT}
        | {"upper_limit_mas": _MAS, "squared_mas2": (float, "mas2")}
        | {"squared_err_mas2": (float, "mas2"), "cautions": _TEXT},
    ),
}


def _darkening_warnings(star: Finished) -> Warnings:
    for coefficient in star.coefficients():
        band, symbol, value, error, _, fitted = coefficient
        what = f"its {band.disc.law} limb-darkening coefficient {symbol}{band.where}"
        limits = LAWS[band.disc.law].limits or (-math.inf, math.inf)
        if coefficient.is_unconstrained:
            yield (
                f"the data cannot constrain {what}: {value:.2f} ± {error:.2f} rests on its prior",
                "That needs data past the first null. Give a value, or take it from a grid.",
            )
        elif fitted and not limits[0] - 2 * error < value < limits[1] + 2 * error:
            yield (
                f"{what} comes out impossible: {impossibility(band.disc.law, [value])}",
                "Look at its residuals for a companion, spots, an envelope or a bad calibrator.",
            )
    if (record := star.record(FIT)) and record.darkening.lacks_teff:
        yield (
            "it is unresolved, so its limb darkening is not that of a measured Teff",
            "Give teff_k, at which the grid is then read.",
        )


def _temperature_warnings(star: Finished, catalog: Catalog) -> Warnings:
    given = catalog.properties_of(star.subject.job.star).teff_k
    found = _derived(star, "teff_k", catalog)
    if given and abs(found.value - given.value) > max(
        _TEFF_APART * given.value, 3 * math.hypot(found.error, given.error)
    ):
        yield (
            f"its measured Teff, {found.value:.0f} ± {found.error:.0f} K, is far from the "
            f"{given.value:.0f} K given",
            "Check the unit of its bolometric flux.",
        )


def _night_warnings(star: Finished) -> Warnings:
    record = star.record(NIGHTS)
    nights = record.nights if record else []
    if flagged := sorted((n for n in nights if n.flagged), key=lambda n: -abs(n.pull)):
        listed = short_list(f"{night.night} ({night.pull:+.1f}σ)" for night in flagged)
        yield (
            f"its nights disagree, so its error may be too small: {listed}",
            exclusion_advice(
                "See nights.ecsv. If the star does not vary and a night's log or calibrators "
                "show a fault, leave that night out",
                star=star.name,
                night=flagged[0].night,
            ),
        )
    if record and record.flagged_instruments:
        listed = short_list(
            f"{name} ({pull:+.1f}σ)" for name, pull in record.flagged_instruments.items()
        )
        yield (
            f"its instruments disagree, so its error may be too small: {listed}",
            "See nights.ecsv. Check each one's wavelength scale, calibrators and limb darkening.",
        )


def stellar_warnings(star: Finished, catalog: Catalog) -> list[tuple[str, str]]:
    """Each is a message and its advice."""
    return [
        *_darkening_warnings(star),
        *_temperature_warnings(star, catalog),
        *_night_warnings(star),
    ]
