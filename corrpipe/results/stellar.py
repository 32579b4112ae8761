"""From the fit to the star: the tables and warnings of limb darkening, radii and nights."""

import math
from collections.abc import Iterator

from corrpipe.catalog.catalog import Catalog
from corrpipe.core.notice import exclusion_advice
from corrpipe.data.measured import Measured
from corrpipe.data.names import short_list
from corrpipe.fitting.models import DEFAULT_MODEL
from corrpipe.results.records import Finished, Records
from corrpipe.results.schema import (
    COUNT,
    DIAMETER,
    FLAG,
    MAS,
    NUMBER,
    SQUARED,
    TEXT,
    ResultTable,
    Row,
    fit_cells,
)
from corrpipe.results.star_cautions import cautions_of
from corrpipe.sources.fundamental import QUANTITIES, derive
from corrpipe.sources.laws import LAWS, impossibility
from corrpipe.stages.fit import FIT
from corrpipe.stages.nights import NIGHTS

Warnings = Iterator[tuple[str, str]]
_MISSING = Measured(math.nan, math.nan)
# A flux in the wrong unit moves Teff far more than this, and no spectroscopist errs by so much.
_TEFF_APART = 0.15


def _derived(star: Finished, name: str, catalog: Catalog) -> Measured:
    fit, properties = star.fit(DEFAULT_MODEL), catalog.properties_of(star.subject.job.star)
    diameter = Measured(fit.diameter_mas, fit.diameter_err_mas) if fit.status == "ok" else None
    return derive(name, diameter, properties)


def _stars(records: Records, catalog: Catalog) -> Iterator[Row]:
    for key, star in records.stars.items():
        properties, coefficients = catalog.properties_of(key), star.coefficients()
        darkening = Measured(0.0) if star.subject.source.is_uniform else _MISSING
        if len(coefficients) == len(star.subject.source.bands) == 1:
            darkening = Measured(coefficients[0].value, coefficients[0].error)
        row: Row = {
            "target": star.name,
            "system": properties.system or "",
            "source_model": star.source_model(DEFAULT_MODEL),
            "status": star.fit(DEFAULT_MODEL).status,
            "cautions": cautions_of(star, DEFAULT_MODEL),
        }
        row["limb_darkening"], row["limb_darkening_err"] = darkening
        for name, quantity in QUANTITIES.items():
            row[name], row[quantity.error_column] = _derived(star, name, catalog)
        row["parallax_mas"], row["parallax_err_mas"] = properties.parallax_mas or _MISSING
        flux = properties.bolometric_flux_w_m2 or _MISSING
        row["bolometric_flux_w_m2"], row["bolometric_flux_err_w_m2"] = flux
        yield row


STARS = ResultTable(
    _stars,
    {
        "target": TEXT,
        **DIAMETER,
        "limb_darkening": NUMBER,
        "limb_darkening_err": NUMBER,
        **{
            column: (float, quantity.unit)
            for name, quantity in QUANTITIES.items()
            for column in (name, quantity.error_column)
        },
        "parallax_mas": MAS,
        "parallax_err_mas": MAS,
        "bolometric_flux_w_m2": (float, "W / m2"),
        "bolometric_flux_err_w_m2": (float, "W / m2"),
        "system": TEXT,
        "source_model": TEXT,
        "status": TEXT,
        "cautions": TEXT,
    },
)


def _limb_darkening(records: Records, _: Catalog) -> Iterator[Row]:
    for star in records.stars.values():
        for coefficient in star.coefficients():
            shortest, longest = coefficient.band.range_um or (math.nan, math.nan)
            yield {
                "target": star.name,
                "shortest_um": shortest,
                "longest_um": longest,
                "law": coefficient.band.disc.law,
                "coefficient": coefficient.symbol,
                "value": coefficient.value,
                "error": coefficient.error,
                "fitted": coefficient.fitted,
                "diameter_correlation": coefficient.correlation,
            }


LIMB_DARKENING = ResultTable(
    _limb_darkening,
    {
        "target": TEXT,
        "shortest_um": (float, "um"),
        "longest_um": (float, "um"),
        "law": TEXT,
        "coefficient": TEXT,
        "value": NUMBER,
        "error": NUMBER,
        "fitted": FLAG,
        "diameter_correlation": NUMBER,
    },
)


def _nights(records: Records, _: Catalog) -> Iterator[Row]:
    for star in records.stars.values():
        record = star.record(NIGHTS)
        for night in record.nights if record else ():
            yield {
                "target": star.name,
                "night": night.night,
                "pull": night.pull,
                "flagged": night.flagged,
                "instrument": "+".join(night.instruments),
                **fit_cells(night.fit),
                "cautions": " ".join(night.fit.cautions),
            }


NIGHT_FITS = ResultTable(
    _nights,
    {
        "target": TEXT,
        "night": TEXT,
        **DIAMETER,
        "pull": NUMBER,
        "flagged": FLAG,
        "instrument": TEXT,
        "n_points": COUNT,
        "chi2_r": NUMBER,
        "status": TEXT,
        "upper_limit_mas": MAS,
        **SQUARED,
        "cautions": TEXT,
    },
)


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
    record = star.record(FIT)
    if record and record.darkening.lacks_teff:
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
    flagged = sorted((n for n in nights if n.flagged), key=lambda n: -abs(n.pull))
    if flagged:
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
