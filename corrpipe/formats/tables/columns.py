"""Which column of a table of visibilities holds what, and in which unit."""

import itertools
import math
import re
from dataclasses import dataclass

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.core.errors import DataError
from corrpipe.data.names import clean_name
from corrpipe.formats import units
from corrpipe.formats.tables.matching import Match, Matcher, Quantity, keys_of, known_keys
from corrpipe.formats.tables.text import Column, TextTable

_QUANTITIES = {
    "v2": Quantity("V²", ("v2", "vis2", "vis2data", "vsq", "v2cal", "calv2"), ""),
    "v2_error": Quantity("error of V²", (), ""),
    "visibility": Quantity("V", (), ""),
    "visibility_error": Quantity("error of V", (), ""),
    "frequency": Quantity(
        "frequency", ("B/lambda", "B/λ", "spatial frequency", "spf", "frequency"), "1/rad"
    ),
    "baseline": Quantity("baseline", ("B", "baseline length", "baseline", "bl"), "m"),
    "u": Quantity("u", ("U", "ucoord"), "m"),
    "v": Quantity("v", ("V", "vcoord"), "m"),
    "wavelength": Quantity(
        "wavelength", ("wavelength", "lambda", "λ", "wave", "wl", "eff wave"), "m"
    ),
    "bandwidth": Quantity("bandwidth", ("bandwidth", "eff band", "dlambda", "Δλ", "dwl"), "m"),
    "mjd": Quantity("time", ("mjd", "mjd obs", "jd", "hjd", "bjd", "rjd")),
    "stations": Quantity("stations", ("stations", "pair", "telescopes", "sta name", "sta index")),
    "first_station": Quantity("one station", ("station1", "sta1", "tel1", "telescope1")),
    "second_station": Quantity("the other", ("station2", "sta2", "tel2", "telescope2")),
    "target": Quantity("names", ("target", "star", "object", "name")),
    "instrument": Quantity("instrument", ("instrument", "insname", "instrume")),
    "flag": Quantity("flags", ("flag",)),
}
# A time scale or an offset may follow, as in BJD_TDB and HJD-2450000.
_TIME = re.compile(r"[mhbr]?jd(utc?|tdb|tt|obs)?(minus)?(\d+(e\d)?)?")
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


def known_titles(options: TableOptions) -> set[str]:
    """Column keys that show a line to be the header."""
    usual = (known_keys(quantity, name == "v2") for name, quantity in _QUANTITIES.items())
    return _HINTS.union(keys_of(title for _, title in options.columns), *usual)


class Columns:
    """The table's columns by quantity, in SI units."""

    def __init__(self, table: TextTable, options: TableOptions) -> None:
        self.table, self.matcher = table, Matcher(table)
        self.index: dict[str, int] = {}
        self.units: dict[str, str] = {}  # as stated, or ''
        self._errors: dict[str, list[Match]] = {}
        named = {
            COLUMN_KEYS[key][0]: (COLUMN_KEYS[key][1], title) for key, title in options.columns
        }
        found = {name: self._named(name, *given) for name, given in named.items()}
        # "Baseline" is as often a pair of stations as a length.
        for match in self.matcher.titled("baseline", None) if table.rows else ():
            if _STATIONS.fullmatch(table.rows[0][match.column]):
                self.matcher.set_aside(match.column)
                if "stations" not in named and not self.matcher.find_all(_QUANTITIES["stations"]):
                    found["stations"] = self.matcher.take("stations", match)
        for name, quantity in _QUANTITIES.items():
            is_wanted = name not in found and not (name == "v2" and "visibility" in found)
            usual = self.matcher.find(quantity) if is_wanted else None
            if usual:
                is_metres = not usual.unit and table.columns[usual.column].key in _IN_METRES
                found[name] = usual._replace(unit="m") if is_metres else usual
        times = [column.title for column in table.columns if _TIME.fullmatch(column.key)]
        if times and "mjd" not in found:
            found["mjd"] = self._named("mjd", "", times[0])
        if "v2" in found and "v2_error" not in found:
            errors = self.matcher.errors(found["v2"], _QUANTITIES["v2"])
            if errors:
                found["v2_error"], self._errors["v2_error"] = errors[0], errors
        if "v2" in found and "v2" not in named:
            self.matcher.warn_of_rivals(found["v2"], _QUANTITIES["v2"])
        for name, match in found.items():
            self.index[name], self.units[name] = match.column, match.unit

    def _named(self, name: str, unit: str, title: str) -> Match:
        quantity = _QUANTITIES[name]
        match, to = self.matcher.named(title, quantity.unit), quantity.unit
        if unit and to and abs(units.factor(match.unit, to) / units.factor(unit, to) - 1) > 1e-6:
            self.matcher.warnings.append(
                f"column {title} says that it is in {match.unit}; read in {unit}, as the "
                "catalogue says"
            )
        return self.matcher.take(quantity.label, match._replace(unit=unit or match.unit))

    def described(self) -> list[str]:
        """What was read from which column, without those whose unit is unknown."""
        unused = {_QUANTITIES[name].label for name in self.index if not self.has(name)}
        taken = self.matcher.taken.items()
        return [f"{label} from {shown}" for label, shown in taken if label not in unused]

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
        if name in self._errors:
            return np.array(
                [self.matcher.error_in(row, self._errors[name])[1] for row in self._rows]
            )
        return self.table.numbers(self.index[name])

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
            for row in itertools.islice(self.table.rows, 20)
        )
        kind = UnnamedColumnsError if has_visibilities else DataError
        unknown = "".join(
            f" The unit '{unit}' of {self.title(name).title} is not one of {name}."
            for name, unit in self.units.items()
            if unit and name in self.index and not self.has(name)
        )
        return kind(f"its columns ({self.table.titles()}) do not say {what}.{unknown} {_ASK}")
