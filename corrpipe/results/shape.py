"""The table and the warnings of the searches for companions and the tests of flattening."""

import math
from collections.abc import Iterator

from corrpipe.catalog.catalog import Catalog
from corrpipe.core.notice import Notice, exclusion_advice
from corrpipe.data.names import short_list
from corrpipe.fitting.shape.checks import Companion, Shape
from corrpipe.results.records import Records
from corrpipe.results.schema import COUNT, MAS, NUMBER, TEXT, ResultTable, Row

_DEGREES = (float, "deg")
_MOST_RESIDUAL_RMS = 1.3  # of 80 places, which sound data keep within about 0.1 of 1
_SURE_SIGMAS = 10.0  # a peak this far above the map's own scatter is in no doubt


def _outcome(untested: str, found: object) -> str:
    if untested:
        return f"not tested: {untested}"
    return "found" if found else "none"


def shape_cells(shape: Shape) -> Row:
    search, flattening = shape.companion, shape.flattening

    def of_companion(name: str) -> float:
        return getattr(search.found, name, math.nan)

    return {
        "companion": _outcome(search.untested, search.found),
        "companion_sigma": search.sigma,
        "threshold_sigma": search.threshold_sigma,
        "companion_east_mas": of_companion("east_mas"),
        "companion_east_err_mas": of_companion("east_err_mas"),
        "companion_north_mas": of_companion("north_mas"),
        "companion_north_err_mas": of_companion("north_err_mas"),
        "companion_flux": of_companion("flux"),
        "companion_flux_err": of_companion("flux_err"),
        "primary_mas": of_companion("primary_mas"),
        "primary_err_mas": of_companion("primary_err_mas"),
        "residual_rms": of_companion("residual_rms"),
        "seen_in": search.found.seen_in if search.found else "",
        "limit_mag": -2.5 * math.log10(search.flux_limit),
        "inner_mas": search.inner_mas,
        "outer_mas": search.outer_mas,
        "n_closure_phases": search.n_closure_phases,
        "flattening": _outcome(flattening.untested, flattening.found),
        "axis_ratio": flattening.axis_ratio,
        "axis_ratio_err": flattening.axis_ratio_err,
        "position_angle_deg": flattening.position_angle_deg,
        "position_angle_err_deg": flattening.position_angle_err_deg,
    }


def _shapes(records: Records, _: Catalog) -> Iterator[Row]:
    for role, stars in (("science", records.stars), ("calibrator", records.calibrators)):
        for star in stars.values():
            if star.shape:
                yield {"target": star.name, "role": role, **shape_cells(star.shape)}


SHAPES = ResultTable(
    _shapes,
    {
        "target": TEXT,
        "role": TEXT,
        "companion": TEXT,
        "companion_sigma": NUMBER,
        "threshold_sigma": NUMBER,
        "companion_east_mas": MAS,
        "companion_east_err_mas": MAS,
        "companion_north_mas": MAS,
        "companion_north_err_mas": MAS,
        "companion_flux": NUMBER,
        "companion_flux_err": NUMBER,
        "primary_mas": MAS,
        "primary_err_mas": MAS,
        "residual_rms": NUMBER,
        "seen_in": TEXT,
        "limit_mag": (float, "mag"),
        "inner_mas": MAS,
        "outer_mas": MAS,
        "n_closure_phases": COUNT,
        "flattening": TEXT,
        "axis_ratio": NUMBER,
        "axis_ratio_err": NUMBER,
        "position_angle_deg": _DEGREES,
        "position_angle_err_deg": _DEGREES,
    },
)


def _place(east_mas: float, north_mas: float) -> str:
    return f"({east_mas:+.1f}, {north_mas:+.1f})"


def _described(found: Companion, sigma: float) -> str:
    text = (
        f"a companion ({sigma:.1f}σ) of {100 * found.flux:.2f} ± {100 * found.flux_err:.2f}% of "
        f"its flux, at {_place(found.east_mas, found.north_mas)} mas east and north"
    )
    if found.seen_in:
        text += f" in {found.seen_in}"
    if found.rivals_mas:
        text += f", or perhaps at {short_list(_place(*place) for place in found.rivals_mas)}"
    if not found.converged:
        text += "; that fit did not converge"
    if found.residual_rms > max(_MOST_RESIDUAL_RMS, sigma / _SURE_SIGMAS):
        text += (
            f"; what is left of its map is {found.residual_rms:.1f} times the noise, so this may "
            "be an alias, or an error of the instrument"
        )
    return text


def _flattened(shape: Shape) -> str:
    flattening = shape.flattening
    return (
        f"flattened, with an axis ratio of {flattening.axis_ratio:.3f} ± "
        f"{flattening.axis_ratio_err:.3f} and its long axis at {flattening.position_angle_deg:.0f}°"
    )


def star_shape_warnings(name: str, shape: Shape) -> Iterator[Notice]:
    found = shape.companion.found
    if found:
        size = f"{found.primary_mas:.3f} ± {found.primary_err_mas:.3f} mas"
        yield Notice(
            name,
            f"it has {_described(found, shape.companion.sigma)}",
            f"Beside it, the primary is {size if found.primary_mas > 0 else 'unresolved'}. "
            "Refine the binary with corrpipe.fit_model before quoting a diameter.",
        )
    if shape.flattening.found:
        yield Notice(
            name,
            f"it is {_flattened(shape)}",
            "Fit an ellipse with corrpipe.fit_model before quoting a diameter.",
        )


def shape_warnings(records: Records) -> Iterator[Notice]:
    for star in records.stars.values():
        if star.shape:
            yield from star_shape_warnings(star.name, star.shape)
    for key, calibrator in records.calibrators.items():
        shape = calibrator.shape
        if not (shape and shape.cautions):
            continue
        found = shape.companion.found
        fault = (
            f"has {_described(found, shape.companion.sigma)}"
            if found
            else f"is {_flattened(shape)}"
        )
        served = [s.name for s in records.stars.values() if key in s.influential_calibrators()]
        yield Notice(
            calibrator.name,
            f"this calibrator {fault}"
            + (f"; it calibrates {short_list(served)}" if served else ""),
            exclusion_advice("Leave it out", calibrator=calibrator.name),
        )
