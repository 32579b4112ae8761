"""Calibrated visibilities in tables, grouped as the same numbers in OIFITS would be."""

import bisect
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from corrpipe.core.arrays import Array, group_codes, members
from corrpipe.core.errors import DataError
from corrpipe.core.keys import content_key
from corrpipe.data.exposures import exposures_of
from corrpipe.data.names import name_key, short_list
from corrpipe.data.observation import FileContent, Measurements, Mode
from corrpipe.data.points import NO_POINTS, UNKNOWN_STATIONS, Points
from corrpipe.data.sky import night_of
from corrpipe.formats.instruments import InstrumentProfile, identify
from corrpipe.formats.observations import make_observation
from corrpipe.formats.oifits.headers import SITES, arm_of
from corrpipe.formats.tables.any_table import parse_table
from corrpipe.formats.tables.columns import Columns, TableOptions, known_titles
from corrpipe.formats.tables.text import TextTable, count_known, is_summary
from corrpipe.formats.tables.values import flags, measurements
from corrpipe.formats.units import is_error, is_impossible

_BANDS, _BAND_EDGES_UM = ("VISIBLE", "J", "H", "K", "L", "N"), (1.0, 1.4, 1.9, 2.7, 6.5)
_PAVO_TITLES = ["blambda", "sigmav2", "u", "v", "v2"]
_SAME_WAVELENGTH = 2e-6


def _without_summaries(table: TextTable, columns: Columns, warnings: list[str]) -> TextTable:
    """Spreadsheets end with rows like "Total", which are neither stars nor measurements."""
    kept, places, summaries = [], [], []
    for row, place in zip(table.rows, table.places, strict=True):
        labels = next(filter(None, row), ""), row[columns.index.get("target", 0)]
        word = next(filter(is_summary, labels), "")
        if word:
            summaries.append(f"'{word}' at {place}")
        else:
            kept.append(row)
            places.append(place)
    if summaries:
        warnings.append(f"left out what sums up other rows: {short_list(summaries)}")
    return replace(table, rows=kept, places=places)


def _usable(columns: Columns, points: Points, result: FileContent) -> Array:
    """The rows to keep; the others are counted."""
    places, kept = columns.table.places, ~flags(columns)
    result.n_flagged = int((~kept).sum())
    known = np.isfinite(points.value + points.error + points.frequency)
    for lost, reason in (
        (
            ~(known & is_error(points.error) & (points.frequency > 0)),
            "lack a V² (a number like −99 is none), a positive error or a baseline",
        ),
        (is_impossible(points.value, points.error), "have a V² far outside 0 to 1"),
    ):
        lost = lost & kept
        if lost.any():
            first = places[lost.argmax()]
            result.warnings.append(f"left out {lost.sum()} rows that {reason}, first at {first}")
        kept &= ~lost
    undated = kept & np.isnan(points.mjd)
    if "mjd" in columns.index and undated.any():
        result.warnings.append(
            f"{undated.sum()} rows have no date and count as a night of their own, "
            f"first at {places[undated.argmax()]}"
        )
    return np.flatnonzero(kept)


def _occurrence(codes: Array) -> Array:
    """How many times each code came before."""
    seen: Counter[int] = Counter()
    counts = []
    for code in codes.tolist():
        counts.append(seen[code])
        seen[code] += 1
    return np.array(counts)


def _spectra(points: Points, length_m: Array, stars: Array) -> Array:
    """A code for the points that OIFITS would put in one row: one star, time and baseline."""
    undated = np.isnan(points.mjd)
    # With neither times nor baselines, nothing says that two rows were taken together.
    alone = np.where(undated & np.isnan(length_m), points.frequency, 0)
    code = group_codes(stars, points.mjd, points.stations, alone)
    colour = np.where(np.isnan(points.wavelength_m), points.frequency, points.wavelength_m)
    repeats = np.bincount(code, _occurrence(group_codes(code, colour)))[code] > 0
    unsure = undated | repeats | (points.stations == UNKNOWN_STATIONS)
    code = group_codes(code, np.where(unsure, length_m, 0))
    return group_codes(code, _occurrence(group_codes(code, colour)))


def _bands(wavelength_m: Array, spectrum: Array) -> Array:
    """A code for the points whose spectra overlap, directly or through others."""
    low, high = np.full(spectrum.max() + 1, np.inf), np.zeros(spectrum.max() + 1)
    np.minimum.at(low, spectrum, np.nan_to_num(wavelength_m))
    np.maximum.at(high, spectrum, np.nan_to_num(wavelength_m))
    order, band = np.argsort(low), np.zeros(len(low), dtype=int)
    reach = np.maximum.accumulate(high[order]) * (1 + _SAME_WAVELENGTH)
    band[order[1:]] = np.cumsum(low[order[1:]] > reach[:-1])
    return band[spectrum]


def _channels(points: Points, spectrum: Array) -> Array:
    """Places among the wavelengths that the spectra share, or else within each spectrum."""
    rank = np.empty(len(points), dtype=int)
    order = np.lexsort((-points.frequency, spectrum))
    rank[order] = _occurrence(spectrum[order])
    values, inverse = np.unique(points.wavelength_m, return_inverse=True)
    shared = np.cumsum(np.diff(values, prepend=values[0]) > _SAME_WAVELENGTH * values)[inverse]
    distinct = group_codes(spectrum, shared).max() + 1 == len(points)
    return shared if distinct and shared.max() <= 2 * rank.max() + 1 else rank


def _instrument(name: str, columns: Columns, wavelength_um: float) -> InstrumentProfile:
    """Where nothing names it, the band and the titles that its pipeline writes tell it apart."""
    essential = ("v2", "v2_error", "visibility", "visibility_error", "frequency", "baseline")
    titles = sorted(columns.title(n).key for n in (*essential, "u", "v") if n in columns.index)
    if name or (titles == _PAVO_TITLES and wavelength_um < 1):
        return identify(name or "PAVO", "", wavelength_um)
    band = _BANDS[bisect.bisect(_BAND_EDGES_UM, wavelength_um)] if wavelength_um > 0 else "ANY"
    return InstrumentProfile(f"TABLE-{band}-{content_key(titles)[:4].upper()}", "", (0, 0))


def _mode(night: str, name: str, columns: Columns, points: Points) -> Mode:
    span_um = float(points.wavelength_m.min() * 1e6), float(points.wavelength_m.max() * 1e6)
    instrument = _instrument(name, columns, sum(span_um) / 2)
    spectrum = content_key(instrument.family, [f"{end:.5g}" for end in span_um])[:12]
    size = int(points.channel.max()) + 1
    known = instrument.family, instrument.smearing
    return Mode(night, name or "table", arm_of(name), spectrum, (), size, *span_um, *known)


def _exposures(points: Points, spectrum: Array) -> Iterator[Array]:
    """The points of each of one star's observations, by station pair and channel."""
    spectra = sorted(members(spectrum), key=lambda rows: np.nan_to_num(points.mjd[rows[0]]))
    heads = points[np.array([rows[0] for rows in spectra])]
    together = [[k] for k in range(len(spectra))]
    if not np.isnan(heads.mjd[0]):
        together = exposures_of(heads.mjd, heads.stations.tolist())
    for exposure in together:
        rows = np.concatenate([spectra[k] for k in exposure])
        yield rows[np.lexsort((points.channel[rows], points.stations[rows]))]


def read_visibility_table(content: bytes, options: TableOptions) -> FileContent:
    """Every observation of a table, with a note on all that was left out."""
    known, result = known_titles(options), FileContent()
    table = parse_table(content, count_known(known))
    if table.columns:
        table = _without_summaries(table, Columns(table, options), result.warnings)
    if not table.rows:
        raise DataError("the table has no rows")
    columns = Columns(table, options)
    points, length_m = measurements(columns, options)
    result.warnings += columns.matcher.warnings
    result.notes += columns.matcher.notes
    result.columns = columns.described()
    kept = _usable(columns, points, result)
    if not len(kept):
        result.warnings.append("nothing to fit: every row is flagged or unusable")
        return result
    points, length_m, targets = (
        points[kept],
        length_m[kept],
        columns.texts("target", options.target),
    )
    if (targets[kept] == "").any():
        raise DataError(f"{table.places[kept[(targets[kept] == '').argmax()]]} names no star")

    targets, names = targets[kept], columns.texts("instrument", options.instrument)[kept]
    names = np.where(names == "", options.instrument, names)
    stars = np.array([name_key(name) for name in targets.tolist()])
    nights = np.array([night_of(mjd, SITES["CHARA"].longitude_deg) for mjd in points.mjd.tolist()])
    for rows in members(group_codes(nights, np.char.upper(names))):
        spectra = _spectra(points[rows], length_m[rows], stars[rows])
        for band in members(_bands(points.wavelength_m[rows], spectra)):
            here, spectrum = rows[band], spectra[band]
            own = replace(points[here], channel=_channels(points[here], spectrum))
            mode = _mode(str(nights[here[0]]), str(names[here[0]]), columns, own)
            for star in members(group_codes(stars[here])):
                result.observations += [
                    make_observation(
                        str(targets[here[star[0]]]),
                        "table",
                        mode,
                        Measurements(own[star[exposure]]),
                        Measurements(NO_POINTS),
                        start_mjd=own.mjd[star[exposure]].min(),
                    )
                    for exposure in _exposures(own[star], spectrum[star])
                ]
    return result
