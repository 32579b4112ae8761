"""Calibrator diameters from VizieR, SearchCal or a spreadsheet."""

import io
import math
import re
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np

from corrpipe.core.errors import DataError
from corrpipe.core.limits import MAX_TEXT_TABLE_BYTES
from corrpipe.data.names import name_key, suggestion
from corrpipe.data.observation import StatedDiameter
from corrpipe.formats.fits import looks_like_fits, parse_fits, read_bytes
from corrpipe.formats.headers import stated_diameters
from corrpipe.formats.text import Column, TextTable, column_key, decode, read_text_table

BANDS_UM = {"B": 0.44, "V": 0.55, "R": 0.66, "I": 0.81, "J": 1.25, "H": 1.65, "K": 2.2}
BANDS_UM |= {"L": 3.5, "M": 4.7, "N": 10.5}
_NAMES = (
    "name",
    "star",
    "target",
    "calibrator",
    "object",
    "mainid",
    "identifier",
    "simbadname",
    "starname",
    "id",
)
_NUMBERED = ("HD", "HIP", "HR")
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


def _from_astropy(content: bytes, form: str) -> TextTable:
    from astropy.table import Table

    try:
        with warnings.catch_warnings(action="ignore"):
            if form == "ascii.ecsv":
                table = Table.read(decode(content).split("\n"), format=form)
            elif form == "votable":
                table = Table.read(
                    io.BytesIO(content), format=form, table_id=0, use_names_over_ids=True
                )
            else:
                table = Table.read(io.BytesIO(content), format=form)
    except Exception as error:  # astropy's readers raise errors of many types
        raise DataError(f"cannot be read as {form.split('.')[-1].upper()}: {error}") from None
    flat = [column for column in table.itercols() if column.ndim == 1]
    cells = [
        np.where(np.ma.getmaskarray(column), "", np.asarray(column).astype(str)).tolist()
        for column in flat
    ]
    return TextTable(
        [Column(column.name, str(column.unit or "")) for column in flat],
        [[cell.strip() for cell in row] for row in zip(*cells, strict=True)],
        [f"row {number + 1}" for number in range(len(table))],
    )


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
        return _from_astropy(content, "fits")
    start = decode(content[:4000]).lstrip()
    if start.startswith("# %ECSV"):
        return _from_astropy(content, "ascii.ecsv")
    if start.startswith("<"):
        return _from_astropy(content, "votable")
    diameters = [title for band in ("", *BANDS_UM) for title in _diameter_titles(band)]
    errors = [form.format(stem) for stem in (*_STEMS, "ldd") for form in _ERROR_FORMS]
    titles = *_NAMES, *_NUMBERED, *diameters, *_with_unit([*errors, *_ERRORS]), *named
    known = set(map(column_key, titles)) - {""}
    return read_text_table(content, lambda columns: sum(c.key in known for c in columns))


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
        self._rows: dict[str, list[int]] = defaultdict(list)
        if name_column:
            names = [self._named(name_column)]
        else:
            found = [self._table.find(*_NAMES), *map(self._table.find, _NUMBERED)]
            names = [column for column in found if column is not None]
        if not names:
            raise self._lacks("star names", "name_column")
        for column in names:
            title = self._table.columns[column].key.upper()
            for row in range(len(self._table.rows)):
                cell = self._table.text(row, column)
                if title in _NUMBERED and (number := re.fullmatch(r"0*(\d+)(\.0*)?", cell)):
                    cell = title + number[1]
                if cell and row not in self._rows[name_key(cell)]:
                    self._rows[name_key(cell)].append(row)
        if not self._rows:
            raise DataError("it names no star")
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
