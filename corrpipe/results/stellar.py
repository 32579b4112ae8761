"""From the fit to the star: the tables and warnings of its limb darkening, radius and Teff."""

import math
from collections.abc import Iterator

from corrpipe.catalog.catalog import Catalog
from corrpipe.data.measured import Measured
from corrpipe.fitting.models import DEFAULT_MODEL
from corrpipe.fitting.result import Fit
from corrpipe.results.records import Finished, Records
from corrpipe.results.schema import DIAMETER, FLAG, MAS, NUMBER, TEXT, ResultTable, Row
from corrpipe.results.star_cautions import cautions_of
from corrpipe.sources.fundamental import QUANTITIES, derive
from corrpipe.sources.laws import LAWS, impossibility
from corrpipe.stages.fit import FIT

Warnings = Iterator[tuple[str, str]]
_MISSING = Measured(math.nan, math.nan)
# A flux in the wrong unit moves Teff far more than this, and no spectroscopist errs by so much.
_TEFF_APART = 0.15
# Beyond this relative error of the parallax, the two sides of a radius's error differ by over 20%.
_POOR_PARALLAX = 0.1
_EXPECTED_SIGMAS = 3.0
_ROUGH_EXPECTATION = 0.05  # the relative error of an expected diameter that is given without one


def _derived(star: Finished, name: str, catalog: Catalog) -> Measured:
    fit, properties = star.fit(DEFAULT_MODEL), catalog.properties_of(star.subject.job.star)
    diameter = Measured(fit.diameter_mas, fit.diameter_err_mas) if fit.status == "ok" else None
    return derive(name, diameter, properties)


def _has_poor_parallax(star: Finished, catalog: Catalog) -> bool:
    """Whether a radius or a luminosity rests on a parallax too poor for first-order errors."""
    parallax = catalog.properties_of(star.subject.job.star).parallax_mas
    if parallax is None or parallax.error <= _POOR_PARALLAX * parallax.value:
        return False
    names = "radius_rsun", "luminosity_lsun"
    return any(math.isfinite(_derived(star, name, catalog).value) for name in names)


def _expected_pull(fit: Fit, expected: Measured) -> float:
    """The measured diameter less the expected one, in σ; NaN if nothing was measured."""
    error = expected.error or _ROUGH_EXPECTATION * expected.value
    if fit.status == "ok":
        return (fit.diameter_mas - expected.value) / math.hypot(fit.diameter_err_mas, error)
    if fit.status == "unresolved":
        # Its θ² is what was measured, and the error of θ that matters is the one at the limit.
        measured = math.sqrt(max(fit.squared_mas2, 0))
        own = fit.squared_err_mas2 / (measured + expected.value)
        return (measured - expected.value) / math.hypot(own, error)
    return math.nan


def _stars(records: Records, catalog: Catalog) -> Iterator[Row]:
    for key, star in records.stars.items():
        properties, coefficients = catalog.properties_of(key), star.coefficients()
        darkening = Measured(0.0) if star.subject.source.is_uniform else _MISSING
        if len(coefficients) == len(star.subject.source.bands) == 1:
            darkening = Measured(coefficients[0].value, coefficients[0].error)
        fit, record = star.fit(DEFAULT_MODEL), star.record(FIT)
        uniform = record.uniform_disc if record and record.uniform_disc else Fit()
        cautions = cautions_of(star, DEFAULT_MODEL).split()
        if _has_poor_parallax(star, catalog):
            cautions.append("poor_parallax")
        expected = properties.expected_diameter_mas or _MISSING
        row: Row = {
            "target": star.name,
            "system": properties.system or "",
            "source_model": star.source_model(DEFAULT_MODEL),
            "status": fit.status,
            "cautions": " ".join(cautions),
            "upper_limit_mas": fit.upper_limit_mas,
            "uniform_disc_mas": uniform.diameter_mas,
            "uniform_disc_err_mas": uniform.diameter_err_mas,
            "expected_diameter_mas": expected.value,
            "expected_diameter_err_mas": expected.error,
            "expected_pull": _expected_pull(fit, expected),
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
        "upper_limit_mas": MAS,
        "uniform_disc_mas": MAS,
        "uniform_disc_err_mas": MAS,
        "expected_diameter_mas": MAS,
        "expected_diameter_err_mas": MAS,
        "expected_pull": NUMBER,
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


def _parallax_warnings(star: Finished, catalog: Catalog) -> Warnings:
    parallax = catalog.properties_of(star.subject.job.star).parallax_mas
    if parallax and _has_poor_parallax(star, catalog):
        yield (
            f"its parallax is uncertain by {parallax.error / parallax.value:.0%}, so the "
            "first-order errors of its radius and luminosity do not hold",
            "Give a better parallax, or derive them from a distance with its own interval.",
        )


def _expectation_warnings(star: Finished, catalog: Catalog) -> Warnings:
    expected = catalog.properties_of(star.subject.job.star).expected_diameter_mas
    fit = star.fit(DEFAULT_MODEL)
    if expected is None:
        return
    pull = _expected_pull(fit, expected)
    if abs(pull) > _EXPECTED_SIGMAS:
        found = f"{fit.diameter_mas:.3f} ± {fit.diameter_err_mas:.3f}"
        if fit.status == "unresolved":
            found = f"under {fit.upper_limit_mas:.3f}"
        error = f"± {expected.error:g} mas"
        if not expected.error:
            error = f"mas (taken as good to {_ROUGH_EXPECTATION:.0%})"
        yield (
            f"its diameter, {found} mas, is {pull:+.1f}σ from the expected "
            f"{expected.value:g} {error}",
            "Check that both have the same limb darkening; then its calibrators and its name.",
        )


def stellar_warnings(star: Finished, catalog: Catalog) -> list[tuple[str, str]]:
    """Each is a message and its advice."""
    return [
        *_darkening_warnings(star),
        *_temperature_warnings(star, catalog),
        *_parallax_warnings(star, catalog),
        *_expectation_warnings(star, catalog),
    ]
