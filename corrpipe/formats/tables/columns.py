"""Which column of a table of visibilities holds what, and in which unit."""

import math
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.core.errors import DataError
from corrpipe.data.names import clean_name
from corrpipe.formats import units
from corrpipe.formats.tables.text import Column, TextTable, column_key


class _Quantity(NamedTuple):
    titles: tuple[str, ...]
    unit: str | None = None  # a key of units.SPELLINGS; None for text and dates


_V2 = ("v2", "vis2", "vis2data", "vsq", "v2cal", "calv2")
_ERROR_FORMS = ("{}err", "{}error", "{}e", "{}sigma", "e{}", "d{}", "sigma{}", "sig{}", "err{}")
_QUANTITIES = {
    "v2": _Quantity(_V2, ""),
    "v2_error": _Quantity(tuple(form.format(v) for v in _V2 for form in _ERROR_FORMS), ""),
    "visibility": _Quantity((), ""),
    "visibility_error": _Quantity((), ""),
    "frequency": _Quantity(("B/lambda", "B/λ", "spatial frequency", "spf", "frequency"), "1/rad"),
    "baseline": _Quantity(("B", "baseline length", "baseline", "bl"), "m"),
    "u": _Quantity(("U", "ucoord"), "m"),
    "v": _Quantity(("V", "vcoord"), "m"),
    "wavelength": _Quantity(("wavelength", "lambda", "λ", "wave", "wl", "eff wave"), "m"),
    "bandwidth": _Quantity(("bandwidth", "eff band", "dlambda", "Δλ", "dwl"), "m"),
    "mjd": _Quantity(("mjd", "mjd obs", "jd", "hjd", "bjd")),
    "stations": _Quantity(("stations", "pair", "telescopes", "sta name", "sta index")),
    "first_station": _Quantity(("station1", "sta1", "tel1", "telescope1")),
    "second_station": _Quantity(("station2", "sta2", "tel2", "telescope2")),
    "target": _Quantity(("target", "star", "object", "name")),
    "instrument": _Quantity(("instrument", "insname", "instrume")),
    "flag": _Quantity(("flag",)),
}
# The keys of a catalogue's `columns`: a quantity, and its unit if the key states one.
COLUMN_KEYS: dict[str, tuple[str, str]] = {
    **{name: (name, "") for name, quantity in _QUANTITIES.items() if not quantity.unit},
    "frequency_per_rad": ("frequency", "1/rad"),
    "frequency_mlambda": ("frequency", "Mlambda"),
    **{f"{name}_m": (name, "m") for name in ("baseline", "u", "v")},
    **{f"{n}_{unit}": (n, unit) for n in ("wavelength", "bandwidth") for unit in ("m", "um", "nm")},
}
# The OIFITS standard fixes the unit of its own column names.
_IN_METRES = ("ucoord", "vcoord", "effwave", "effband")
_HINTS = {"vis", "vise", "viserr", "visibility"}
_STATIONS = re.compile(r"[A-Z]{1,2}\d[-_ ]?[A-Z]{1,2}\d", re.IGNORECASE)
_ASK = (
    "Name the columns in a catalogue entry of kind 'table', for instance "
    "columns: {visibility: Vis, visibility_error: Vis_e, baseline_m: B} and wavelength_um: 2.13"
)


@dataclass(frozen=True)
class TableOptions:
    """What a table does not say of itself; `columns` pairs a key of COLUMN_KEYS with a title."""

    target: str = ""
    columns: tuple[tuple[str, str], ...] = ()
    wavelength_um: float | None = None
    instrument: str = ""


class UnnamedColumnsError(DataError):
    """A table of visibilities whose titles leave a quantity or a unit open."""


def _spellings(quantity: _Quantity) -> list[str]:
    return [] if quantity.unit is None else [u for u in units.SPELLINGS[quantity.unit] if u != "%"]


def known_titles(options: TableOptions) -> set[str]:
    """Column keys that show a line to be the header."""
    usual = (t + u for q in _QUANTITIES.values() for t in q.titles for u in ("", *_spellings(q)))
    return {*map(column_key, usual), *_HINTS, *(Column.parse(t).key for _, t in options.columns)}


class Columns:
    """The table's columns by quantity, in SI units."""

    def __init__(self, table: TextTable, options: TableOptions) -> None:
        self.table, self.warnings = table, list[str]()
        self.index: dict[str, int] = {}
        self.units: dict[str, str] = {}  # as stated, or ''
        for key, title in options.columns:
            self._take_named(*COLUMN_KEYS[key], title)
        for name, quantity in _QUANTITIES.items():
            if name not in self.index and not (name[:2] == "v2" and "visibility" in self.index):
                self._take_usual(name, quantity)
        # "Baseline" is as often a pair of stations as a length.
        names = table.find("baseline") if table.rows and "stations" not in self.index else None
        if names is not None and _STATIONS.fullmatch(table.rows[0][names]):
            self.index["stations"] = names
            self.index = {k: v for k, v in self.index.items() if (k, v) != ("baseline", names)}

    def _take_named(self, name: str, unit: str, title: str) -> None:
        column = self.table.named(title)
        own, to = self.table.columns[column].unit, _QUANTITIES[name].unit
        self.index[name], self.units[name] = column, unit or own
        if unit and to and abs(units.factor(own, to) / units.factor(unit, to) - 1) > 1e-6:
            self.warnings.append(
                f"column {title} says that it is in {own}; read in {unit}, as the catalogue says"
            )

    def _take_usual(self, name: str, quantity: _Quantity) -> None:
        titles = [(title, "") for title in quantity.titles]
        titles += [(title + u, u) for title in quantity.titles for u in _spellings(quantity)]
        column, unit = self.table.find_with_unit(titles)
        if column is not None and column not in self.index.values():
            found = self.table.columns[column]
            self.index[name] = column
            self.units[name] = unit or found.unit or ("m" if found.key in _IN_METRES else "")

    def title(self, name: str) -> Column:
        return self.table.columns[self.index[name]]

    def scale(self, name: str) -> float:
        """NaN for a quantity that is absent, or whose unit is not known."""
        if name not in self.index:
            return math.nan
        to = _QUANTITIES[name].unit
        scale = math.nan if to is None else units.factor(self.units[name], to)
        return scale if to or math.isfinite(scale) else 1.0

    def has(self, *names: str) -> bool:
        return all(math.isfinite(self.scale(name)) for name in names)

    def as_written(self, name: str) -> Array:
        return np.array([self.table.number(row, self.index[name]) for row in self._rows])

    def numbers(self, name: str) -> Array:
        if not self.has(name):
            return np.full(len(self._rows), np.nan)
        return self.scale(name) * self.as_written(name)

    def texts(self, name: str, default: str = "") -> Array:
        if name not in self.index:
            return np.full(len(self._rows), default)
        cells = (self.table.text(row, self.index[name]) for row in self._rows)
        # Every cell of a numpy array is as wide as the widest.
        return np.array([clean_name(cell[:200]) for cell in cells])

    @property
    def _rows(self) -> range:
        return range(len(self.table.rows))

    def missing(self, what: str) -> DataError:
        has_visibilities = any(
            ("vis" in column.key or "v2" in column.key) and re.search(r"\d[.,]\d", row[number])
            for number, column in enumerate(self.table.columns)
            for row in self.table.rows[:20]
        )
        kind = UnnamedColumnsError if has_visibilities else DataError
        unknown = "".join(
            f" The unit '{unit}' of {self.title(name).title} is not one of {name}."
            for name, unit in self.units.items()
            if unit and name in self.index and not self.has(name)
        )
        return kind(f"its columns ({self.table.titles()}) do not say {what}.{unknown} {_ASK}")
