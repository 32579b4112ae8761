"""Calibrator diameters from VizieR, SearchCal or a spreadsheet."""

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from corrpipe.core.errors import DataError
from corrpipe.core.limits import MAX_TEXT_TABLE_BYTES
from corrpipe.data.observation import StatedDiameter
from corrpipe.data.sky import Position, unit_vectors
from corrpipe.formats import units
from corrpipe.formats.fits import SIGNATURE, parse_fits, read_bytes
from corrpipe.formats.oifits.headers import stated_diameters
from corrpipe.formats.tables.any_table import (
    NAME_TITLES,
    name_columns,
    parse_table,
    rows_by_star,
    star_name,
    unpacked,
)
from corrpipe.formats.tables.positions import TablePositions
from corrpipe.formats.tables.text import Column, TextTable, column_key, count_known

BANDS_UM = {"B": 0.44, "V": 0.55, "R": 0.66, "I": 0.81, "J": 1.25, "H": 1.65, "K": 2.2}
BANDS_UM |= {"L": 3.5, "M": 4.7, "N": 10.5}
_STEMS = ("diameter", "diam", "uddiam", "uddiameter", "udd", "ud", "theta", "thetaud", "θ")
_ERROR_FORMS = ("e{}", "{}err", "{}error", "err{}", "{}e", "sigma{}", "{}sigma", "{}unc")
_ERRORS = ("error", "err", "sigma", "uncertainty")
# Limb-darkened diameters, whose error JSDC, MDFC and SearchCal give for every band's uniform disc.
_DARKENED = ("lddest", "ldd", "lddiam", "diammean", "diamvk")


def band_of(wavelength_um: float) -> str:
    return min(BANDS_UM, key=lambda band: abs(math.log(BANDS_UM[band] / wavelength_um)))


def _with_unit(titles: list[str]) -> list[str]:
    return [title + unit for title in titles for unit in ("", "mas")]


def _diameter_titles(band: str) -> list[str]:
    suffixes = ("k", "ks") if band == "K" else (band.lower(),)
    return _with_unit([stem + s + end for stem in _STEMS for s in suffixes for end in ("", "est")])


def _error_titles(*stems: str) -> list[str]:
    return _with_unit([form.format(stem) for stem in stems for form in _ERROR_FORMS])


def _from_pndrs(diameters: list[StatedDiameter]) -> TextTable:
    rows = [[d.name, repr(d.diameter_mas), repr(d.error_mas)] for d in diameters]
    columns = [Column(title) for title in ("name", "diameter", "error")]
    return TextTable(columns, rows, ["OIU_DIAM"] * len(rows))


def _read(path: Path, named: list[str]) -> TextTable:
    content = unpacked(read_bytes(path, MAX_TEXT_TABLE_BYTES))
    if content.startswith(SIGNATURE):
        hdus = parse_fits(content)
        if any(hdu.name == "OIU_DIAM" for hdu in hdus):
            return _from_pndrs(stated_diameters(hdus, []))
    diameters = [title for band in ("", *BANDS_UM) for title in _diameter_titles(band)]
    errors = _error_titles(*_STEMS, *_DARKENED) + _with_unit([*_ERRORS])
    titles = *NAME_TITLES, *diameters, *errors, *named
    known = set(map(column_key, titles)) - {""}
    return parse_table(content, count_known(known))


class CalibratorTable:
    """A table of uniform-disc diameters. Numbers are parsed only for the stars looked up."""

    def __init__(
        self,
        path: Path,
        band: str = "",
        name_column: str = "",
        diameter_column: str = "",
        error_column: str = "",
    ) -> None:
        self.name, self.band = path.name, band
        self._table = _read(path, [name_column, diameter_column, error_column])
        self._by_band: dict[str, list[tuple[int, list[int]]]] = {}
        self._diameter_column, self._error_column = diameter_column, error_column
        names = self._table.named(name_column) if name_column else None
        self._rows = rows_by_star(self._table, names, "name_column")
        self._positions = TablePositions(self._table)
        # Checks the columns now, before any work.
        bands = [b for b in BANDS_UM if self._table.find(*_diameter_titles(b)) is not None]
        self._columns(band or (bands[0] if bands else ""))

    def _errors(self, diameter: int) -> list[int]:
        """The columns that may hold a diameter's error, the likeliest first."""
        if self._error_column:
            return [self._table.named(self._error_column)]
        own = self._table.columns[diameter].key.removesuffix("mas")
        # Catalogues often give one error for all bands. That of another diameter comes last.
        others = [stem for stem in _STEMS if self._table.find_all(stem)]
        shared = [stem for stem in _STEMS if stem not in others]
        titles = _error_titles(own, *shared, *_DARKENED) + _with_unit([*_ERRORS])
        return self._table.find_all(*titles, *_error_titles(*others))

    def _columns(self, band: str) -> list[tuple[int, list[int]]]:
        """The columns that may hold a band's diameter, each with those of its error."""
        if band in self._by_band:
            return self._by_band[band]
        if self._diameter_column:
            diameters = [self._table.named(self._diameter_column)]
        else:
            diameters = self._table.find_all(*_diameter_titles(band), *_diameter_titles(""))
        if not diameters:
            what = f"uniform-disc diameters{f' in the {band} band' if band else ''}"
            raise self._table.lacks(what, "set 'diameter_column'")
        found = [(column, self._errors(column)) for column in diameters]
        found = [(column, errors) for column, errors in found if errors]
        if not found:
            raise self._table.lacks(
                "diameter errors (a calibrator is never taken as exact)", "set 'error_column'"
            )
        return self._by_band.setdefault(band, found)

    def _mas(self, row: int, column: int, default_unit: str = "") -> float:
        title = self._table.columns[column]
        scale = units.factor(title.unit or default_unit or "mas", "mas")
        if math.isnan(scale):
            raise DataError(f"column {title.title} is in '{title.unit}', not in mas or arcsec")
        value = self._table.number(row, column)
        return math.nan if units.is_placeholder(np.array(value)) else scale * value

    def _error_mas(self, row: int, column: int, diameter: int) -> float:
        if self._table.columns[column].unit == "%":
            return self._mas(row, diameter) * self._table.number(row, column) / 100
        return self._mas(row, column, self._table.columns[diameter].unit)

    def _stated(self, key: str, row: int, band: str) -> StatedDiameter:
        """From the first columns that this row fills: catalogues leave many empty, or at −1."""
        found = []
        for column, errors in self._columns(band):
            stated = (self._error_mas(row, error, column) for error in errors)
            diameter, title = self._mas(row, column), self._table.columns[column].title
            error = next((e for e in stated if e > 0), math.nan) if diameter >= 0 else math.nan
            source = f"{self.name}, {self._table.places[row]}, column {title}"
            found.append(StatedDiameter(key, diameter, error, source))
            if error > 0:
                return found[-1]
        return max(found, key=lambda stated: stated.diameter_mas >= 0)

    def lists(self, key: str) -> bool:
        return key in self._rows

    def look_up(self, key: str, wavelength_um: float) -> list[StatedDiameter]:
        """Every row for a star, in the table's band or else in the one nearest the wavelength."""
        rows = self._rows.get(key, ())
        return [self._stated(key, row, self.band or band_of(wavelength_um)) for row in rows]

    def position(self, keys: Iterable[str]) -> Position | None:
        """The position of the star that has these name keys, if the table gives it."""
        return self._positions.of_rows(row for key in keys for row in self._rows.get(key, ()))

    def name_at(self, ra_deg: float, dec_deg: float, radius_arcsec: float) -> str:
        """What the table calls the star nearest a position, or '' if none is within the radius."""
        cosine = np.nan_to_num(self._positions.directions @ unit_vectors(ra_deg, dec_deg))
        row = int(cosine.argmax())
        if cosine[row] < math.cos(math.radians(radius_arcsec / 3600)):
            return ""
        names = (star_name(self._table, row, column) for column in name_columns(self._table))
        return next(filter(None, names), f"the star at {self._table.places[row]}")
