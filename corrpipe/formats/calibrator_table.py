"""Calibrator diameters from VizieR, SearchCal or a spreadsheet."""

import math
from pathlib import Path

from corrpipe.core.errors import DataError
from corrpipe.core.limits import MAX_TEXT_TABLE_BYTES
from corrpipe.data.names import suggestion
from corrpipe.data.observation import StatedDiameter
from corrpipe.formats.fits import looks_like_fits, parse_fits, read_bytes
from corrpipe.formats.headers import stated_diameters
from corrpipe.formats.tables import NAME_TITLES, parse_table, rows_by_star
from corrpipe.formats.text import Column, TextTable, column_key

BANDS_UM = {"B": 0.44, "V": 0.55, "R": 0.66, "I": 0.81, "J": 1.25, "H": 1.65, "K": 2.2}
BANDS_UM |= {"L": 3.5, "M": 4.7, "N": 10.5}
_STEMS = ("diameter", "diam", "uddiam", "uddiameter", "udd", "ud", "theta", "thetaud", "θ")
_ERROR_FORMS = ("e{}", "{}err", "{}error", "err{}", "{}e", "sigma{}", "{}sigma", "{}unc")
_ERRORS = ("error", "err", "sigma", "uncertainty")
_UNITS_MAS = {"": 1.0, "mas": 1.0, "marcsec": 1.0, "milliarcsec": 1.0, "arcsec": 1000.0}
_UNITS_MAS |= {"uas": 1e-3, "μas": 1e-3, "uarcsec": 1e-3}


def band_of(wavelength_um: float) -> str:
    return min(BANDS_UM, key=lambda band: abs(math.log(BANDS_UM[band] / wavelength_um)))


def _with_unit(titles: list[str]) -> list[str]:
    return [title + unit for title in titles for unit in ("", "mas")]


def _diameter_titles(band: str) -> list[str]:
    suffixes = ("k", "ks") if band == "K" else (band.lower(),)
    return _with_unit([stem + suffix for stem in _STEMS for suffix in suffixes])


def _from_pndrs(diameters: list[StatedDiameter]) -> TextTable:
    rows = [[d.name, repr(d.diameter_mas), repr(d.error_mas)] for d in diameters]
    columns = [Column(title) for title in ("name", "diameter", "error")]
    return TextTable(columns, rows, ["OIU_DIAM"] * len(rows))


def _read(path: Path, named: list[str]) -> TextTable:
    content = read_bytes(path, MAX_TEXT_TABLE_BYTES)
    if looks_like_fits(content):
        hdus = parse_fits(content)
        if any(hdu.name == "OIU_DIAM" for hdu in hdus):
            return _from_pndrs(stated_diameters(hdus, []))
    diameters = [title for band in ("", *BANDS_UM) for title in _diameter_titles(band)]
    errors = [form.format(stem) for stem in (*_STEMS, "ldd") for form in _ERROR_FORMS]
    titles = *NAME_TITLES, *diameters, *_with_unit([*errors, *_ERRORS]), *named
    known = set(map(column_key, titles)) - {""}
    return parse_table(content, lambda columns: sum(c.key in known for c in columns))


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
        self._diameter_column, self._error_column = diameter_column, error_column
        names = self._named(name_column) if name_column else None
        self._rows = rows_by_star(self._table, names, "name_column")
        # Checks the columns now, before any work.
        bands = [b for b in BANDS_UM if self._table.find(*_diameter_titles(b)) is not None]
        self._columns(band or (bands[0] if bands else ""))

    def _lacks(self, what: str, key: str) -> DataError:
        return DataError(f"found no column of {what} among {self._table.titles()}; set '{key}'")

    def _named(self, title: str) -> int:
        column = self._table.find(Column.parse(title).title)
        if column is None:
            hint = suggestion(title, [c.title for c in self._table.columns])
            raise DataError(f"it has no column '{title}'{hint}")
        return column

    def _columns(self, band: str) -> tuple[int, int]:
        if self._diameter_column:
            diameter: int | None = self._named(self._diameter_column)
        else:
            diameter = self._table.find(*_diameter_titles(band), *_diameter_titles(""))
        if diameter is None:
            what = f"uniform-disc diameters{f' in the {band} band' if band else ''}"
            raise self._lacks(what, "diameter_column")
        if self._error_column:
            return diameter, self._named(self._error_column)
        # Catalogues often give one error, of the limb-darkened diameter, for all bands.
        stems = self._table.columns[diameter].key.removesuffix("mas"), *_STEMS, "ldd", "lddiam"
        titles = [form.format(stem) for stem in stems for form in _ERROR_FORMS]
        error = self._table.find(*_with_unit([*titles, *_ERRORS]))
        if error is None:
            raise self._lacks(
                "diameter errors (a calibrator is never taken as exact)", "error_column"
            )
        return diameter, error

    def _mas(self, row: int, column: int, default_unit: str = "") -> float:
        title = self._table.columns[column]
        unit = title.unit.strip().casefold() or default_unit.casefold()
        if unit not in _UNITS_MAS:
            raise DataError(f"column {title.title} is in '{title.unit}', not in mas or arcsec")
        return _UNITS_MAS[unit] * self._table.number(row, column)

    def lists(self, key: str) -> bool:
        return key in self._rows

    def look_up(self, key: str, wavelength_um: float) -> list[StatedDiameter]:
        """Every row for a star, in the table's band or else in the one nearest the wavelength."""
        if key not in self._rows:
            return []
        diameter, error = self._columns(self.band or band_of(wavelength_um))
        title = self._table.columns[diameter]
        return [
            StatedDiameter(
                key,
                self._mas(row, diameter),
                self._mas(row, error, title.unit),
                f"{self.name}, {self._table.places[row]}, column {title.title}",
            )
            for row in self._rows[key]
        ]
