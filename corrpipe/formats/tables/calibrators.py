"""Calibrator diameters from VizieR, SearchCal or a spreadsheet."""

import math
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from corrpipe.core.limits import MAX_TEXT_TABLE_BYTES
from corrpipe.data.observation import StatedDiameter
from corrpipe.data.sky import Position
from corrpipe.formats import units
from corrpipe.formats.fits import SIGNATURE, parse_fits, read_bytes
from corrpipe.formats.oifits.headers import stated_diameters
from corrpipe.formats.tables.any_table import parse_table, unpacked
from corrpipe.formats.tables.matching import Match, Matcher, Quantity, keys_of, known_keys
from corrpipe.formats.tables.star_rows import STAR_KEYS, UNSEEN, Sighting, StarRows
from corrpipe.formats.tables.text import Column, TextTable, count_known

BANDS_UM = {"B": 0.44, "V": 0.55, "R": 0.66, "I": 0.81, "J": 1.25, "H": 1.65, "K": 2.2}
BANDS_UM |= {"L": 3.5, "M": 4.7, "N": 10.5}
_STEMS = ("diameter", "diam", "uddiam", "uddiameter", "udd", "ud", "theta", "thetaud", "θ")
_ANY_BAND = Quantity("diameters", _STEMS, "mas")
# Limb-darkened diameters, whose error JSDC, MDFC and SearchCal give for every band's uniform disc.
_DARKENED = Quantity("", ("lddest", "ldd", "lddiam", "diammean", "diamvk"), "mas")


def band_of(wavelength_um: float) -> str:
    return min(BANDS_UM, key=lambda band: abs(math.log(BANDS_UM[band] / wavelength_um)))


def _diameters(band: str) -> Quantity:
    if not band:
        return _ANY_BAND
    suffixes = ("k", "ks") if band == "K" else (band.lower(),)
    titles = tuple(stem + s + end for stem in _STEMS for s in suffixes for end in ("", "est"))
    return Quantity(f"diameters in {band}", titles, "mas")


def _from_pndrs(diameters: list[StatedDiameter]) -> TextTable:
    rows = [[d.name, repr(d.diameter_mas), repr(d.error_mas)] for d in diameters]
    columns = [Column("name"), Column("diameter", "mas"), Column("error", "mas")]
    return TextTable(columns, rows, ["OIU_DIAM"] * len(rows))


def _with_band(column: Column) -> Column:
    """In 'UD (H)' the brackets hold no unit."""
    is_band = column.unit in (*BANDS_UM, "Ks") and column.key.endswith(_STEMS)
    return Column(f"{column.title} ({column.unit})") if is_band else column


def _read(path: Path, named: list[str]) -> TextTable:
    content = unpacked(read_bytes(path, MAX_TEXT_TABLE_BYTES))
    if content.startswith(SIGNATURE):
        hdus = parse_fits(content)
        if any(hdu.name == "OIU_DIAM" for hdu in hdus):
            return _from_pndrs(stated_diameters(hdus, []))
    known = STAR_KEYS.union(
        keys_of(named),
        *(known_keys(_diameters(band)) for band in BANDS_UM),
        *(known_keys(quantity, with_errors=True) for quantity in (_ANY_BAND, _DARKENED)),
    )
    table = parse_table(content, lambda columns: count_known(known)(map(_with_band, columns)))
    return replace(table, columns=list(map(_with_band, table.columns)))


class _Error(NamedTuple):
    """One column or two that may give a diameter's error, and whether they are another's."""

    sides: list[Match]
    is_borrowed: bool = False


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
        self.path, self.name, self.band = path, path.name, band
        self._table = _read(path, [name_column, diameter_column, error_column])
        self.matcher = Matcher(self._table)
        self.stars = StarRows(self.matcher, "name_column", name_column)
        self._by_band: dict[str, list[tuple[Match, list[_Error]]]] = {}
        self._diameter_column, self._error_column = diameter_column, error_column
        self._all_diameters = {
            match.column
            for band in ("", *BANDS_UM)
            for title in _diameters(band).titles
            for match in self.matcher.titled(title, "mas")
        }
        # Checks the columns now, before any work.
        bands = [b for b in BANDS_UM if self.matcher.find_all(_diameters(b))]
        self._columns(band or (bands[0] if bands else ""))

    def _errors(self, diameter: Match, quantity: Quantity) -> list[_Error]:
        """What may hold a diameter's error, the likeliest first."""
        matcher = self.matcher
        if self._error_column:
            return [_Error([matcher.named(self._error_column, "mas")])]
        # Catalogues often give one error for all bands, which says nothing of a column of your own.
        is_usual = diameter.column in self._all_diameters
        found = [_Error(matcher.own_errors(diameter, quantity))]
        taken = {match.stem for match in matcher.find_all(_ANY_BAND)}
        for stem in (*(stem for stem in _STEMS if stem not in taken), *_DARKENED.titles):
            found.append(_Error(matcher.errors_titled(stem, "mas"), not is_usual))
        owners = {diameter.column}
        if is_usual:
            owners |= self._all_diameters | {m.column for m in matcher.find_all(_DARKENED)}
        found.insert(1, _Error(matcher.bare_error({diameter.column}, "mas", is_alone=False)))
        found.append(_Error(matcher.bare_error(owners, "mas", is_alone=True)))
        found += [_Error(matcher.errors_titled(stem, "mas"), True) for stem in sorted(taken)]
        return [error for error in found if error.sides]

    def _columns(self, band: str) -> list[tuple[Match, list[_Error]]]:
        """The columns that may hold a band's diameter, each with those of its error."""
        if band in self._by_band:
            return self._by_band[band]
        if self._diameter_column:
            diameters = [
                (self.matcher.named(self._diameter_column, "mas"), Quantity("", (), "mas"))
            ]
        else:
            quantities = dict.fromkeys((_diameters(band), _ANY_BAND))
            diameters = [(match, q) for q in quantities for match in self.matcher.find_all(q)]
        if not diameters:
            what = f"uniform-disc diameters{f' in the {band} band' if band else ''}"
            raise self._table.lacks(what, "set 'diameter_column'")
        found = [(match, self._errors(match, quantity)) for match, quantity in diameters]
        found = [(match, errors) for match, errors in found if errors]
        if not found:
            raise self._table.lacks(
                "diameter errors (a calibrator is never taken as exact)", "set 'error_column'"
            )
        return self._by_band.setdefault(band, found)

    def _mas(self, value: float, match: Match, default_unit: str = "") -> float:
        scale = self.matcher.scale(match, "mas", default_unit)
        return math.nan if units.is_placeholder(np.array(value)) else scale * value

    def _account_for(self, band: str, diameter: Match, error: _Error) -> None:
        """Tell the matcher what a star's diameter was read from."""
        matcher, title = self.matcher, self.matcher.title(diameter)
        shown = f"{matcher.shown(diameter)} ± {' or '.join(map(matcher.shown, error.sides))}"
        label = _diameters(band).label
        if shown not in matcher.taken.get(label, ""):
            matcher.taken[label] = ", else ".join(filter(None, (matcher.taken.get(label), shown)))
            matcher.note_two_sides(diameter, error.sides)
            if not diameter.unit:
                matcher.notes.append(f"{title} states no unit, and is taken to be in mas")
            if error.is_borrowed:
                matcher.warnings.append(
                    f"{title} has no error of its own, and takes {matcher.title(error.sides[0])}; "
                    "confirm or change that with 'error_column'"
                )

    def _stated(self, key: str, row: int, band: str) -> StatedDiameter:
        """From the first columns that this row fills: catalogues leave many empty, or at −1."""
        found = []
        for match, errors in self._columns(band):
            diameter = self._mas(self._table.number(row, match.column), match)
            source = f"{self.name}, {self._table.places[row]}, column {self.matcher.title(match)}"
            found.append(StatedDiameter(key, diameter, math.nan, source))
            for error in errors if diameter >= 0 else ():
                side, size = self.matcher.error_in(row, error.sides)
                if units.is_percent(side.unit):
                    size_mas = diameter * size / 100
                else:
                    size_mas = self._mas(size, side, match.unit)
                if size_mas > 0:
                    self._account_for(band, match, error)
                    return found[-1]._replace(error_mas=size_mas)
        return max(found, key=lambda stated: stated.diameter_mas >= 0)

    def lists(self, key: str) -> bool:
        return bool(self.stars.of([key]))

    def look_up(
        self, key: str, wavelength_um: float, seen: Sighting = UNSEEN
    ) -> list[StatedDiameter]:
        """Every row for a star, in the table's band or else in the one nearest the wavelength."""
        rows = self.stars.of([key], seen)
        return [self._stated(key, row, self.band or band_of(wavelength_um)) for row in rows]

    def name_at(self, ra_deg: float, dec_deg: float, radius_arcsec: float) -> str:
        """What the table calls the star nearest a position, or '' if none is within the radius."""
        row = self.stars.positions.nearest(Position(ra_deg, dec_deg), radius_arcsec / 3600)
        return "" if row is None else self.stars.name_of(row)
