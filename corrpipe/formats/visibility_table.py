"""Calibrated visibilities in text tables, as CHARA's pipelines write them."""

import math
from dataclasses import dataclass

import numpy as np

from corrpipe.core.arrays import Array, group_codes, members
from corrpipe.core.errors import DataError
from corrpipe.core.keys import content_key
from corrpipe.data.names import clean_name, name_key, suggestion
from corrpipe.data.observation import FileContent, Measurements, Mode
from corrpipe.data.points import Points
from corrpipe.data.sky import JD_MINUS_MJD, UNDATED, night_of
from corrpipe.formats.headers import SITES
from corrpipe.formats.observations import make_observation
from corrpipe.formats.text import Column, TextTable, column_key, read_text_table

_METRES = {"m": 1.0, "meter": 1.0, "meters": 1.0, "metre": 1.0, "metres": 1.0}
_WAVELENGTHS = _METRES | {"um": 1e-6, "μm": 1e-6, "micron": 1e-6, "microns": 1e-6, "nm": 1e-9}
_FREQUENCIES = {"rad1": 1.0, "1rad": 1.0, "cyclesrad": 1.0, "mlambda": 1e6, "mλ": 1e6}
_V2 = ("v2", "vis2", "vis2data", "vsq", "v2cal", "calv2")
# A quantity's usual titles, and the units that it may come in.
_QUANTITIES: dict[str, tuple[tuple[str, ...], dict[str, float]]] = {
    "v2": (_V2, {}),
    "v2_error": (
        tuple(
            form.format(v)
            for v in _V2
            for form in (
                "{}err",
                "{}error",
                "{}e",
                "{}sigma",
                "e{}",
                "d{}",
                "sigma{}",
                "sig{}",
                "err{}",
            )
        ),
        {},
    ),
    "visibility": ((), {}),
    "visibility_error": ((), {}),
    "frequency": (("B/lambda", "B/λ", "spatial frequency", "spf", "frequency"), _FREQUENCIES),
    "baseline": (("B", "baseline", "baseline length", "bl"), _METRES),
    "u": (("U", "ucoord"), _METRES),
    "v": (("V", "vcoord"), _METRES),
    "wavelength": (("wavelength", "lambda", "λ", "wave", "wl", "eff wave"), _WAVELENGTHS),
    "mjd": (("mjd", "jd"), {}),
    "stations": (("stations", "pair", "telescopes"), {}),
    "target": (("target", "star", "object", "name"), {}),
    "flag": (("flag",), {}),
}
# The keys of a catalogue's `columns`: a quantity, and its unit if it has one.
COLUMN_KEYS = {name: (name, 1.0) for name, (_, units) in _QUANTITIES.items() if not units} | {
    "frequency_per_rad": ("frequency", 1.0),
    "frequency_mlambda": ("frequency", 1e6),
    "baseline_m": ("baseline", 1.0),
    "u_m": ("u", 1.0),
    "v_m": ("v", 1.0),
    "wavelength_m": ("wavelength", 1.0),
    "wavelength_um": ("wavelength", 1e-6),
    "wavelength_nm": ("wavelength", 1e-9),
}
_HINTS = {"vis", "vise", "viserr", "visibility"}
_ASK = (
    "Name the columns in a catalogue entry of kind 'table', for instance "
    "columns: {visibility: Vis, visibility_error: Vis_e, baseline_m: B} and wavelength_um: 2.13"
)
_UNKNOWN_STATIONS = "?-?"


@dataclass(frozen=True)
class TableOptions:
    """What a table does not say of itself; `columns` pairs a key of COLUMN_KEYS with a title."""

    target: str = ""
    columns: tuple[tuple[str, str], ...] = ()
    wavelength_um: float | None = None


class UnnamedColumnsError(DataError):
    """A table of visibilities whose titles leave a quantity or a unit open."""


class _Columns:
    """The table's columns by quantity, in SI units."""

    def __init__(self, table: TextTable, options: TableOptions) -> None:
        self.table = table
        self.found: dict[str, tuple[int, float]] = {}
        for key, title in options.columns:
            column = table.find(Column.parse(title).title)
            if column is None:
                hint = suggestion(title, [c.title for c in table.columns])
                raise DataError(f"it has no column '{title}'{hint}")
            self.found[COLUMN_KEYS[key][0]] = column, COLUMN_KEYS[key][1]
        taken = {column for column, _ in self.found.values()}
        for name, (titles, units) in _QUANTITIES.items():
            if name in self.found or (name.startswith("v2") and "visibility" in self.found):
                continue
            column, unit = table.find(*titles), ""
            if column is None:
                suffixed = ((table.find(t + u), u) for t in titles for u in units)
                column, unit = next((pair for pair in suffixed if pair[0] is not None), (None, ""))
            if column is not None and column not in taken:
                unit = unit or column_key(table.columns[column].unit)
                if table.columns[column].key in ("ucoord", "vcoord"):
                    unit = unit or "m"
                self.found[name] = column, units.get(unit, math.nan) if units else 1.0

    def has(self, *names: str) -> bool:
        """Whether these quantities are present, and in known units."""
        return all(name in self.found and math.isfinite(self.found[name][1]) for name in names)

    def numbers(self, name: str) -> Array:
        rows = range(len(self.table.rows))
        if not self.has(name):
            return np.full(len(rows), np.nan)
        column, unit = self.found[name]
        return unit * np.array([self.table.number(row, column) for row in rows])

    def texts(self, name: str, default: str) -> Array:
        rows = range(len(self.table.rows))
        if name not in self.found:
            return np.full(len(rows), default)
        return np.array([clean_name(self.table.text(row, self.found[name][0])) for row in rows])

    def missing(self, what: str) -> DataError:
        has_visibilities = any("vis" in c.key or "v2" in c.key for c in self.table.columns)
        kind = UnnamedColumnsError if has_visibilities else DataError
        return kind(f"its columns ({self.table.titles()}) do not say {what}. {_ASK}")


def _visibilities(columns: _Columns) -> tuple[Array, Array]:
    if columns.has("visibility", "visibility_error"):
        visibility = columns.numbers("visibility")
        return visibility**2, 2 * np.abs(visibility) * columns.numbers("visibility_error")
    if not columns.has("v2", "v2_error"):
        raise columns.missing("which hold the visibility and its error, or whether that is V or V²")
    return columns.numbers("v2"), columns.numbers("v2_error")


def _geometry(columns: _Columns, options: TableOptions) -> tuple[Array, Array, Array]:
    """The spatial frequency, the baseline's length and the wavelength; the last two may be NaN."""
    length = np.hypot(columns.numbers("u"), columns.numbers("v"))
    if columns.has("baseline"):
        length = columns.numbers("baseline")
    wavelength = columns.numbers("wavelength")
    if not columns.has("wavelength") and options.wavelength_um:
        wavelength[:] = options.wavelength_um * 1e-6
    if "frequency" in columns.found and not columns.has("frequency"):
        column = columns.found["frequency"][0]
        title = columns.table.columns[column]
        # B/λ is a pure number. Small values show that it was scaled by a unit left unsaid.
        values = (columns.table.number(row, column) for row in range(len(length)))
        if title.key in ("blambda", "bλ") and not title.unit and any(v > 1e5 for v in values):
            columns.found["frequency"] = column, 1.0
    if columns.has("frequency"):
        frequency = columns.numbers("frequency")
        with np.errstate(divide="ignore", invalid="ignore"):
            return frequency, length, np.where(np.isnan(wavelength), length / frequency, wavelength)
    if np.isnan(length).all() or np.isnan(wavelength).all():
        raise columns.missing("the spatial frequency, or the baseline and wavelength, with units")
    return length / wavelength, length, wavelength


def _flags(columns: _Columns) -> Array:
    words = np.char.lower(columns.texts("flag", "0"))
    good = np.isin(words, ["0", "0.0", "0,0", "", "f", "false", "no"])
    unknown = ~good & ~np.isin(words, ["1", "1.0", "1,0", "t", "true", "yes"])
    if unknown.any():
        row = int(unknown.argmax())
        raise DataError(f"{columns.table.places[row]}: the flag '{words[row]}' is neither 0 nor 1")
    return ~good


def _pair(text: str) -> str:
    names = text.replace("-", " ").replace("_", " ").split()
    if len(names) == 1 and len(text) == 4:
        names = [text[:2], text[2:]]
    return "-".join(sorted(names)) if len(names) == 2 else f"{'_'.join(names)}-?"


def read_visibility_table(content: bytes, options: TableOptions) -> FileContent:
    """Rows with one star, time and baseline are an observation of one station pair."""
    known = {column_key(t + u) for ts, us in _QUANTITIES.values() for t in ts for u in ("", *us)}
    known |= _HINTS | {Column.parse(title).key for _, title in options.columns}
    table = read_text_table(content, lambda columns: sum(c.key in known for c in columns))
    if not table.rows:
        raise DataError("the table has no rows")
    columns = _Columns(table, options)
    v2, error = _visibilities(columns)
    frequency, length, wavelength = _geometry(columns, options)
    mjd = columns.numbers("mjd")
    mjd = np.where(mjd > JD_MINUS_MJD, mjd - JD_MINUS_MJD, mjd)
    mjd[~((mjd >= 0) & (mjd < 1e6))] = np.nan

    flagged = _flags(columns)
    usable = np.isfinite(v2 + error + frequency) & (error > 0) & (frequency > 0)
    result = FileContent(n_flagged=int(flagged.sum()))
    if (lost := ~usable & ~flagged).any():
        result.notes.append(
            f"left out {lost.sum()} rows that lack a V², a positive error or a baseline, "
            f"first at {table.places[lost.argmax()]}"
        )
    kept = np.flatnonzero(usable & ~flagged)
    if not len(kept):
        result.notes.append("nothing to fit: every row is flagged or unusable")
        return result
    if "mjd" in columns.found and len(undated_rows := kept[np.isnan(mjd[kept])]):
        result.notes.append(
            f"{len(undated_rows)} rows have no date and count as a night of their own, "
            f"first at {table.places[undated_rows[0]]}"
        )
    targets = columns.texts("target", options.target)
    if (targets[kept] == "").any():
        raise DataError(f"{table.places[kept[(targets[kept] == '').argmax()]]} names no star")

    stations = np.array([_pair(text) for text in columns.texts("stations", _UNKNOWN_STATIONS)])
    points = Points.build(
        len(v2),
        stations=stations,
        mjd=mjd,
        u_m=columns.numbers("u"),
        v_m=columns.numbers("v"),
        wavelength_m=wavelength,
        frequency=frequency,
        value=v2,
        error=error,
    )
    # With neither times nor baselines, nothing says that two rows were taken together.
    alone = np.where(np.isnan(mjd) & np.isnan(length), frequency, 0)
    stars = np.array([name_key(name) for name in targets])
    codes = group_codes(*(c[kept] for c in (stars, mjd, stations, length, alone)))
    undated = content_key(np.sort(v2[kept].astype(np.float32)))
    for group in members(codes):
        rows = kept[group][np.lexsort((v2[kept[group]], -frequency[kept[group]]))]
        own = points[rows]
        own.channel[:] = np.arange(len(rows))
        night = night_of(own.mjd[0], SITES["CHARA"].longitude_deg)
        spectrum = undated if night == UNDATED else "table"
        span_um = float(own.wavelength_m.min() * 1e6), float(own.wavelength_m.max() * 1e6)
        result.observations.append(
            make_observation(
                str(targets[rows[0]]),
                "table",
                Mode(night, "table", "", spectrum, (), len(rows), *span_um, "TABLE"),
                Measurements(own),
                Measurements(Points.build(0)),
                start_mjd=own.mjd[0],
            )
        )
    return result
