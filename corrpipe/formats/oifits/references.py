"""Resolving a data table's references to its wavelengths, stations and targets."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.core.errors import DataError
from corrpipe.core.limits import MAX_FITS_HDUS
from corrpipe.core.notice import counted
from corrpipe.data.names import clean_name, name_key, without_counter
from corrpipe.data.observation import FileContent
from corrpipe.formats.fits import Hdu
from corrpipe.formats.oifits import pboot
from corrpipe.formats.oifits.headers import arm_of, site_of, stated_xyz_m
from corrpipe.formats.oifits.rows import (
    COLUMNS,
    OifitsTable,
    Target,
    errors_of,
    per_channel,
    unit_scale,
    value_scale,
)
from corrpipe.formats.oifits.spectra import match_spectra
from corrpipe.formats.oifits.times import missing_days, row_times


class _Stations(NamedTuple):
    labels: list[str]  # sorted
    label: Array  # (row,) index into `labels`
    order: Array  # (row, station) flat indices that sort each row's stations
    sign: Array  # (row, 1): −1 where sorting turns a triangle over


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
                    f"{table}: no OI_WAVELENGTH named '{name}' has its {counted(width, 'channel')}"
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
            unit = unit_scale(chosen, "EFF_WAVE", "m")
            if wavelength.max() * unit > 1e-2:
                raise DataError(
                    f"{chosen}: EFF_WAVE is {wavelength.max():g}, which is not in metres"
                )
            own = "EFF_BAND" in chosen and chosen.column("EFF_BAND").unit
            return wavelength * unit, bandwidth * (
                unit_scale(chosen, "EFF_BAND", "m") if own else unit
            )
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
        is_triangle, (data, errors, weights) = table.name == "OI_T3", COLUMNS[table.name]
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
        corners = corners.take(order) * unit_scale(
            table, "U1COORD" if is_triangle else "UCOORD", "m"
        )

        value, bootstraps = sign * table.numbers(data) * value_scale(table), None
        channels, runs = wavelength.argsort(kind="stable"), pboot.repeats(wavelength)
        if runs and self._is_pboot:
            channels = np.argsort(wavelength[: len(wavelength) // runs])
            cells = channels[:, None] + len(channels) * np.arange(runs)
            bootstraps = pboot.usable_bootstraps(
                value[:, cells],
                errors_of(table, cells.ravel()).reshape(-1, *cells.shape),
                per_channel(table, "FLAG", cells.ravel(), 0).reshape(-1, *cells.shape) != 0,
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
            flagged=per_channel(table, "FLAG", channels, 0) != 0,
            weight=per_channel(table, weights, channels, 1) if weights in table else None,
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
        return match_spectra(v2, closure)
