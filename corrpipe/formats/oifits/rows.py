"""OI_VIS2 and OI_T3 tables with their cross-references resolved and their dialects undone."""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.core.errors import DataError
from corrpipe.core.limits import MAX_FITS_HDUS
from corrpipe.data.names import clean_name, name_key, without_counter
from corrpipe.data.observation import SAME_CHANNELS, FileContent
from corrpipe.data.sky import Position, Site
from corrpipe.formats import units
from corrpipe.formats.fits import Hdu
from corrpipe.formats.oifits import pboot
from corrpipe.formats.oifits.headers import arm_of, site_of, stated_xyz_m
from corrpipe.formats.oifits.times import missing_days, row_times

# The values, their errors and their weights.
_COLUMNS = {
    "OI_VIS2": ("VIS2DATA", "VIS2ERR", "NS_VIS2NORM"),
    "OI_T3": ("T3PHI", "T3PHIERR", "T3AMP"),
}


class Target(NamedTuple):
    name: str
    ra_deg: float
    dec_deg: float

    @property
    def position(self) -> Position:
        return Position(self.ra_deg, self.dec_deg)


class _Stations(NamedTuple):
    labels: list[str]  # sorted
    label: Array  # (row,) index into `labels`
    order: Array  # (row, station) flat indices that sort each row's stations
    sign: Array  # (row, 1): −1 where sorting turns a triangle over


@dataclass(frozen=True, eq=False)
class OifitsTable:
    """A data table, with stations in alphabetical order and wavelengths ascending.

    Arrays are (row,) or (row, channel).
    """

    hdu: Hdu
    channels: Array  # their order in the file
    sign: Array  # (row, 1): −1 where a triangle was turned over
    insname: str
    arm: str
    array: str
    site: Site | None
    stated_xyz_m: tuple[float, float, float] | None
    wavelength_m: Array
    bandwidth_m: Array
    targets: list[Target]
    target: Array  # index into `targets`
    labels: list[str]
    label: Array  # index into `labels`, which are sorted
    mjd: Array
    is_timed: bool  # whether the file gives each exposure's time of day
    sides_m: Array  # (row, 1 or 2): u + iv
    value: Array  # V², or degrees
    flagged: Array
    weight: Array | None  # NS_VIS2NORM, or T3AMP
    spectrum: bytes  # equal for a file's tables that have the same channels
    repeats: int  # runs of the same channels, as a pboot file has them, or 0
    bootstraps: pboot.Bootstraps | None

    # Scans need none of the following.

    @functools.cached_property
    def error(self) -> Array:
        return _errors(self.hdu, self.channels)

    @functools.cached_property
    def duration_s(self) -> Array:
        seconds = np.nan_to_num(self.hdu.scalars("INT_TIME", 0)).clip(min=0)
        # Older pndrs wrote milliseconds.
        return np.where(seconds > 3600, seconds / 1000, seconds).clip(max=3600)

    @functools.cached_property
    def correlation_index(self) -> Array:
        """1-based, 0 for none, negative where the sign was flipped."""
        first = self.hdu.scalars(f"CORRINDX_{_COLUMNS[self.hdu.name][0]}", 0)
        first = np.nan_to_num(first).clip(0, 2**31).astype(int)[:, None]
        return self.sign * np.where(first > 0, first + self.channels, 0)


def _per_channel(table: Hdu, column: str, channels: Array, default: float) -> Array:
    """A column that may be absent, or hold one value for all channels."""
    if column not in table:
        return np.full((table.rows, len(channels)), default)
    values = table.numbers(column)
    return values.take(channels if values.shape[1] > 1 else 0 * channels, axis=1)


def _scale(table: Hdu, column: str, to: str) -> float:
    """What turns a column into the standard's unit, `to`: 1 unless TUNIT states another."""
    scale = units.factor(table.column(column).unit, to) if column in table else math.nan
    return scale if math.isfinite(scale) else 1.0


def _value_scale(table: Hdu) -> float:
    if table.name == "OI_VIS2":
        return _scale(table, "VIS2DATA", "")
    scale = _scale(table, "T3PHI", "deg")
    # A phase of several turns shows that TUNIT is wrong, and the standard's degrees are meant.
    return 1.0 if scale != 1 and (np.abs(table.numbers("T3PHI")) * scale > 361).any() else scale


def _errors(table: Hdu, channels: Array) -> Array:
    """In the unit of their values, unless they state their own."""
    column, scale = _COLUMNS[table.name][1], _value_scale(table)
    if table.name == "OI_VIS2" and column in table and table.column(column).unit:
        scale = _scale(table, column, "")
    return scale * _per_channel(table, column, channels, math.nan)


def _by_channels(table: OifitsTable) -> tuple[int, float]:
    return len(table.wavelength_m), table.wavelength_m.sum()


def _same_channels(a: OifitsTable, b: OifitsTable, tolerance: float) -> bool:
    return len(a.wavelength_m) == len(b.wavelength_m) and bool(
        (np.abs(a.wavelength_m - b.wavelength_m) <= tolerance * a.wavelength_m).all()
    )


def _twins(tables: Sequence[OifitsTable]) -> set[str]:
    """INSNAMEs of spectrographs that see one pair in the same channels at once, differently.

    Each has a transfer function of its own.
    """
    if len({table.insname for table in tables}) < 2:
        return set()
    seen: dict[tuple[float, str, str], dict[str, tuple[OifitsTable, int]]] = defaultdict(dict)
    for table in tables:
        for row, (mjd, label) in enumerate(zip(table.mjd.tolist(), table.label, strict=True)):
            seen[mjd, table.labels[label], table.arm].setdefault(table.insname, (table, row))
    twins = set()
    for rows in (rows for rows in seen.values() if len(rows) > 1):
        alike: list[list[tuple[OifitsTable, int]]] = []
        for table, row in sorted(rows.values(), key=lambda item: _by_channels(item[0])):
            if not alike or not _same_channels(alike[-1][-1][0], table, SAME_CHANNELS):
                alike.append([])
            alike[-1].append((table, row))
        for group in alike:
            if len({table.value[row].tobytes() for table, row in group}) > 1:
                twins |= {table.insname for table, _ in group}
    return twins


@functools.lru_cache(maxsize=16)
def _station_names(indices: bytes, names: tuple[tuple[float, str], ...], count: int) -> _Stations:
    """Cached, because a night's files repeat their stations. Later `names` win."""
    numbers, name = np.frombuffer(indices).reshape(-1, count), dict(names)
    _, first, kind = np.unique(
        numbers @ 2.0 ** (16 * np.arange(count)), return_index=True, return_inverse=True
    )
    stations = [[name.get(i, f"#{i:g}") for i in row] for row in numbers[first]]
    if any(len(set(row)) < len(set(at)) for row, at in zip(stations, numbers[first], strict=True)):
        stations = [[f"{name.get(i, '')}#{i:g}" for i in row] for row in numbers[first]]
    texts = ["-".join(sorted(row)) for row in stations]
    labels = sorted(set(texts))
    order = np.argsort(stations, axis=1, kind="stable")[kind]
    turned = (order[:, 1:2] - order[:, :1]) % 3 != 1
    return _Stations(
        labels,
        np.searchsorted(labels, texts)[kind],
        order + count * np.arange(len(order))[:, None],
        np.where(turned & (count == 3), -1, 1),
    )


def _listed_targets(table: Hdu) -> dict[float, list[Target]]:
    """The rows of OI_TARGET by their TARGET_ID."""
    ra, dec = (table.scalars(name, math.nan).tolist() for name in ("RAEP0", "DECEP0"))
    numbers, listed = table.scalars("TARGET_ID").tolist(), defaultdict(list)
    for number, name, *position in zip(numbers, table.strings("TARGET"), ra, dec, strict=True):
        known = any(position) and abs(position[0]) <= 360 and abs(position[1]) <= 90
        listed[number].append(
            Target(without_counter(clean_name(name)), *(position if known else [math.nan] * 2))
        )
    return listed


def _listed_stations(array: Hdu | None) -> tuple[tuple[float, str], ...]:
    """Each index with its telescope's name, and then with its station's."""
    return tuple(
        (index, clean_name(name).replace("-", "_"))
        for column in ("TEL_NAME", "STA_NAME")
        if array is not None and column in array
        for index, name in zip(
            array.scalars("STA_INDEX").tolist(), array.strings(column), strict=True
        )
        if name
    )


class Resolver:
    """Finds the wavelengths, stations and targets that a file's data tables refer to."""

    def __init__(self, hdus: Sequence[Hdu], content: FileContent, is_pboot: bool = False) -> None:
        self._hdus, self._is_pboot = hdus, is_pboot
        self._content, self._warnings, self._notes = content, content.warnings, content.notes
        self._missing_days: float | None = None
        if len(hdus) > MAX_FITS_HDUS:
            raise DataError(f"it has over the limit of {MAX_FITS_HDUS} HDUs; split it")
        self._by_name: dict[str, list[Hdu]] = defaultdict(list)
        # A merged file may have thousands of each, so they are not searched for.
        self._called: dict[tuple[str, str], list[Hdu]] = defaultdict(list)
        for hdu in hdus:
            self._by_name[hdu.name].append(hdu)
            keyword = {"OI_WAVELENGTH": "INSNAME", "OI_ARRAY": "ARRNAME"}.get(hdu.name)
            if keyword:
                self._called[hdu.name, hdu.text(keyword).upper()].append(hdu)
        self._all_equal: dict[tuple[Hdu, int], bool] = {}
        self._listed_targets = functools.cache(_listed_targets)
        self._listed_stations = functools.cache(_listed_stations)

    def _choose(self, table: Hdu, candidates: list[Hdu], is_peer: Callable[[Hdu], bool]) -> Hdu:
        """Among tables of one name, take the one that the order of the file pairs with `table`."""
        key = (candidates[0], len(candidates))
        if key not in self._all_equal:
            self._all_equal[key] = all(other.data == candidates[0].data for other in candidates)
        if self._all_equal[key]:
            return candidates[0]
        peers = [hdu for hdu in self._by_name[table.name] if is_peer(hdu)]
        if len(peers) == len(candidates):
            return candidates[peers.index(table)]
        before = [c for c in candidates if c.position < table.position]
        if before and (
            len(before) == 1
            or any(
                before[-2].position < hdu.position < before[-1].position
                for hdu in self._by_name["OI_VIS2"]
            )
        ):
            return before[-1]
        raise DataError(f"{table}: cannot tell which {candidates[0].name} table is its own")

    def _wavelengths(self, table: Hdu, column: str) -> tuple[Array, Array]:
        name, width = table.text("INSNAME"), table.column(column).repeat
        named = [hdu for hdu in self._called["OI_WAVELENGTH", name.upper()] if hdu.rows == width]
        if not named:
            fitting = [hdu for hdu in self._by_name["OI_WAVELENGTH"] if hdu.rows == width]
            if not fitting or any(other.data != fitting[0].data for other in fitting):
                raise DataError(
                    f"{table}: no OI_WAVELENGTH named '{name}' has its {width} channels"
                )
            named = fitting
            self._warnings.append(
                f"{table}: no OI_WAVELENGTH is named '{name}'; used the only one of its size"
            )
        chosen = self._choose(
            table,
            named,
            lambda t: t.text("INSNAME") == name and t.column(column).repeat == width,
        )
        wavelength, bandwidth = chosen.scalars("EFF_WAVE"), chosen.scalars("EFF_BAND", math.nan)
        wavelength = np.where(np.isfinite(wavelength) & (wavelength > 1e-8), wavelength, 0)
        # Values that make sense in metres, as the standard has them, are taken so.
        if wavelength.max() > 1e-4:
            unit = _scale(chosen, "EFF_WAVE", "m")
            if wavelength.max() * unit > 1e-2:
                raise DataError(
                    f"{chosen}: EFF_WAVE is {wavelength.max():g}, which is not in metres"
                )
            own = "EFF_BAND" in chosen and chosen.column("EFF_BAND").unit
            return wavelength * unit, bandwidth * (_scale(chosen, "EFF_BAND", "m") if own else unit)
        return wavelength, bandwidth

    def _array(self, table: Hdu) -> Hdu | None:
        name = table.text("ARRNAME")
        candidates = self._called["OI_ARRAY", name.upper()] or self._by_name["OI_ARRAY"]
        if not candidates:
            return None
        return self._choose(table, candidates, lambda t: t.text("ARRNAME") == name)

    def _targets(self, table: Hdu) -> tuple[list[Target], Array]:
        tables = self._by_name["OI_TARGET"]
        if not tables:
            raise DataError("there is no OI_TARGET table")
        listed = self._listed_targets(self._choose(table, tables, lambda _: True))
        numbers = table.scalars("TARGET_ID")
        used, targets = np.unique(numbers), []
        for number in used.tolist():
            names = {target.name for target in listed[number]} - {""}
            if len({name_key(name) for name in names}) != 1:
                problem = "more than one name" if names else "no name"
                raise DataError(f"{table}: TARGET_ID {number:g} has {problem} in OI_TARGET")
            targets.append(listed[number][0]._replace(name=min(names)))
        return targets, used.searchsorted(numbers)

    def _stations(self, table: Hdu, array: Hdu | None, count: int) -> _Stations:
        indices = table.numbers("STA_INDEX")
        if indices.shape[1] != count or not np.abs(indices).max() < 2**15:
            raise DataError(f"{table}: STA_INDEX must hold {count} station numbers per row")
        stations = _station_names(indices.tobytes(), self._listed_stations(array), count)
        note = "OI_ARRAY does not name all its stations; those are called by their index, as #5"
        if "#" in "".join(stations.labels) and note not in self._notes:
            self._notes.append(note)
        return stations

    def rows(self, table: Hdu) -> OifitsTable:
        is_triangle, (data, errors, weights) = table.name == "OI_T3", _COLUMNS[table.name]
        wavelength, bandwidth = self._wavelengths(table, data)
        for column in (errors, "FLAG", weights):
            if column in table and table.column(column).repeat not in (1, len(wavelength)):
                raise DataError(f"{table}: {column} and {data} have different numbers of channels")
        array = self._array(table)
        labels, label, order, sign = self._stations(table, array, 3 if is_triangle else 2)

        # Each station's position gives the sides of the sorted pair or triangle.
        corners = np.zeros(order.shape, dtype=complex)
        for k, side in enumerate(("1", "2") if is_triangle else ("",)):
            corners[:, k + 1] = corners[:, k] + table.scalars(f"U{side}COORD")
            corners.imag[:, k + 1] += table.scalars(f"V{side}COORD")
        corners = corners.take(order) * _scale(table, "U1COORD" if is_triangle else "UCOORD", "m")

        value, bootstraps = sign * table.numbers(data) * _value_scale(table), None
        channels, runs = wavelength.argsort(kind="stable"), pboot.repeats(wavelength)
        if runs and self._is_pboot:
            channels = np.argsort(wavelength[: len(wavelength) // runs])
            cells = channels[:, None] + len(channels) * np.arange(runs)
            bootstraps = pboot.usable_bootstraps(
                value[:, cells],
                _errors(table, cells.ravel()).reshape(-1, *cells.shape),
                _per_channel(table, "FLAG", cells.ravel(), 0).reshape(-1, *cells.shape) != 0,
                is_triangle,
            )
        name = table.text("ARRNAME") or (array.text("ARRNAME") if array else "")
        targets, target = self._targets(table)
        site = site_of(self._hdus[0], array, name)
        if self._missing_days is None:
            v2 = [hdu for hdu in self._by_name["OI_VIS2"] if hdu.rows] or [table]
            self._missing_days = missing_days(v2, self._hdus[0], site, self._content)
        times = row_times(table, self._hdus[0], self._missing_days, self._notes)
        return OifitsTable(
            hdu=table,
            channels=channels,
            sign=sign,
            insname=table.text("INSNAME"),
            arm=arm_of(table.text("INSNAME")),
            array=name,
            site=site,
            stated_xyz_m=stated_xyz_m(array, site),
            wavelength_m=wavelength[channels],
            bandwidth_m=bandwidth[channels],
            targets=targets,
            target=target,
            labels=labels,
            label=label,
            mjd=times.mjd,
            is_timed=times.are_known,
            sides_m=corners[:, 1:] - corners[:, :-1],
            value=value.take(channels, axis=1),
            flagged=_per_channel(table, "FLAG", channels, 0) != 0,
            weight=_per_channel(table, weights, channels, 1) if weights in table else None,
            spectrum=wavelength[channels].astype(np.float32).tobytes(),
            repeats=runs,
            bootstraps=bootstraps,
        )

    def all_rows(self) -> tuple[list[OifitsTable], list[OifitsTable]]:
        """The V² tables and the closure-phase tables."""
        v2 = [self.rows(table) for table in self._by_name["OI_VIS2"] if table.rows]
        closure = []
        for table in self._by_name["OI_T3"]:
            try:
                closure += [self.rows(table)] if table.rows else []
            except DataError as error:
                self._warnings.append(f"closure phases not read: {error}")
        twins = _twins(v2)
        # Tables that a merging tool rewrote may differ in their last bits.
        distinct = sorted({t.spectrum: t for t in v2 + closure}.values(), key=_by_channels)
        spectra = {table.spectrum: table.spectrum for table in distinct}
        for before, after in itertools.pairwise(distinct):
            if _same_channels(before, after, 2e-6):
                spectra[after.spectrum] = spectra[before.spectrum]

        def unified(table: OifitsTable) -> OifitsTable:
            arm = table.insname if table.insname in twins else table.arm
            return replace(table, arm=arm, spectrum=spectra[table.spectrum])

        return list(map(unified, v2)), list(map(unified, closure))
