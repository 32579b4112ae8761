"""OI_VIS2 and OI_T3 tables with their cross-references resolved and their dialects undone."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.core.errors import DataError
from corrpipe.core.names import clean_name
from corrpipe.io.fits import Hdu
from corrpipe.io.headers import arm_of, site_of
from corrpipe.science.sky import JD_MINUS_MJD, Site, mjd_of

_WAVELENGTH_UNITS_M = {"um": 1e-6, "micron": 1e-6, "microns": 1e-6, "nm": 1e-9}


class Target(NamedTuple):
    name: str
    ra_deg: float
    dec_deg: float


@dataclass(frozen=True, eq=False)
class Rows:
    """A data table, with stations in alphabetical order and wavelengths ascending.

    Arrays are (row,) or (row, channel).
    """

    hdu: Hdu
    insname: str
    arm: str
    array: str
    site: Site | None
    wavelength_m: Array
    bandwidth_m: Array
    targets: list[Target]
    target: Array  # index into `targets`
    labels: list[str]
    label: Array  # index into `labels`, which are sorted
    mjd: Array
    duration_s: Array
    sides_m: Array  # (row, 1 or 2): u + iv
    value: Array  # V², or degrees
    error: Array
    flagged: Array
    weight: Array | None  # NS_VIS2NORM, or T3AMP
    correlation_index: Array  # 1-based, 0 for none, negative where the sign was flipped
    bootstraps: Array | None  # (row, channel, bootstrap), if the wavelengths repeat

    @functools.cached_property
    def spectrum(self) -> bytes:
        return self.wavelength_m.astype(np.float32).tobytes()


def _times(table: Hdu) -> Array:
    """MJD per row, wherever the file put it."""
    mjd, days = table.scalars("MJD", math.nan), table.scalars("TIME", 0) / 86400
    mjd = np.where(mjd > JD_MINUS_MJD, mjd - JD_MINUS_MJD, mjd)
    if not (mjd > 1000).any():
        mjd = np.nan_to_num(mjd)
        with contextlib.suppress(ValueError):
            mjd = mjd + mjd_of(table.text("DATE-OBS")[:10])
    if np.ptp(mjd) == 0 and np.isfinite(days).all():
        if mjd[0] % 1 == 0:
            mjd = mjd + days
        elif np.ptp(days) > 0:
            of_day = np.round(mjd - days.mean()) + days
            agree = of_day.min() - 1 / 24 < mjd[0] < of_day.max() + 1 / 24
            mjd = of_day if agree else mjd + days - days.min()
    return np.where((mjd >= 0) & (mjd < 1e6), mjd, np.nan)


def _durations_s(table: Hdu) -> Array:
    seconds = np.nan_to_num(table.scalars("INT_TIME", 0)).clip(min=0)
    # Older pndrs wrote milliseconds.
    return np.where(seconds > 3600, seconds / 1000, seconds).clip(max=3600)


class Resolver:
    """Finds the wavelengths, stations and targets that a file's data tables refer to."""

    def __init__(self, hdus: Sequence[Hdu], notes: list[str]) -> None:
        self._hdus, self._notes = hdus, notes

    def _named(self, name: str) -> list[Hdu]:
        return [hdu for hdu in self._hdus if hdu.name == name]

    def _choose(self, table: Hdu, candidates: list[Hdu], is_peer: Callable[[Hdu], bool]) -> Hdu:
        """Among tables of one name, take the one that the order of the file pairs with `table`."""
        if all(other.data == candidates[0].data for other in candidates[1:]):
            return candidates[0]
        peers = [hdu for hdu in self._named(table.name) if is_peer(hdu)]
        if len(peers) == len(candidates):
            return candidates[peers.index(table)]
        before = [c for c in candidates if c.position < table.position]
        if before and (
            len(before) == 1
            or any(
                before[-2].position < hdu.position < before[-1].position
                for hdu in self._named("OI_VIS2")
            )
        ):
            return before[-1]
        raise DataError(f"{table}: cannot tell which {candidates[0].name} table is its own")

    def _wavelengths(self, table: Hdu, column: str) -> tuple[Array, Array]:
        name, width = table.text("INSNAME"), table.numbers(column).shape[1]
        fitting = [hdu for hdu in self._named("OI_WAVELENGTH") if hdu.rows == width]
        named = [hdu for hdu in fitting if hdu.text("INSNAME").upper() == name.upper()]
        if not named:
            if not fitting or any(other.data != fitting[0].data for other in fitting):
                raise DataError(
                    f"{table}: no OI_WAVELENGTH named '{name}' has its {width} channels"
                )
            named = fitting
            self._notes.append(
                f"{table}: no OI_WAVELENGTH is named '{name}'; used the only one of its size"
            )
        chosen = self._choose(
            table,
            named,
            lambda t: t.text("INSNAME") == name and t.numbers(column).shape[1] == width,
        )
        wavelength, bandwidth = chosen.scalars("EFF_WAVE"), chosen.scalars("EFF_BAND", math.nan)
        if wavelength.max() > 1e-2:
            unit = _WAVELENGTH_UNITS_M.get(chosen.unit("EFF_WAVE").lower())
            if unit is None:
                raise DataError(
                    f"{chosen}: EFF_WAVE is {wavelength.max():g}, which is not in metres"
                )
            return wavelength * unit, bandwidth * unit
        return wavelength, bandwidth

    def _array(self, table: Hdu) -> Hdu | None:
        arrays, name = self._named("OI_ARRAY"), table.text("ARRNAME")
        candidates = [
            hdu for hdu in arrays if hdu.text("ARRNAME").upper() == name.upper()
        ] or arrays
        if not candidates:
            return None
        return self._choose(table, candidates, lambda t: t.text("ARRNAME") == name)

    def _targets(self, table: Hdu) -> tuple[list[Target], Array]:
        tables = self._named("OI_TARGET")
        if not tables:
            raise DataError("there is no OI_TARGET table")
        listed = self._choose(table, tables, lambda _: True)
        numbers, names = listed.scalars("TARGET_ID"), listed.strings("TARGET")
        ra, dec = listed.scalars("RAEP0", math.nan), listed.scalars("DECEP0", math.nan)
        used, target = np.unique(table.scalars("TARGET_ID"), return_inverse=True)
        targets = []
        for number in used:
            rows = np.flatnonzero(numbers == number)
            found = {clean_name(names[row]) for row in rows} - {""}
            if len(found) != 1:
                problem = "more than one name" if found else "no name"
                raise DataError(f"{table}: TARGET_ID {number:g} has {problem} in OI_TARGET")
            position = float(ra[rows[0]]), float(dec[rows[0]])
            known = any(position) and math.isfinite(sum(position))
            targets.append(Target(found.pop(), *(position if known else (math.nan, math.nan))))
        return targets, target

    def _stations(
        self, table: Hdu, array: Hdu | None, count: int
    ) -> tuple[list[str], Array, Array]:
        """The sorted labels, each row's label, and the order that sorts each row's stations."""
        indices = table.numbers("STA_INDEX")
        if indices.shape[1] != count or not (np.abs(indices) < 2**15).all():
            raise DataError(f"{table}: STA_INDEX must hold {count} station numbers per row")
        _, first, kind = np.unique(
            indices @ 2.0 ** (16 * np.arange(count)), return_index=True, return_inverse=True
        )
        names: dict[float, str] = {}
        for column in ("TEL_NAME", "STA_NAME"):
            if array is not None and column in array:
                listed = zip(array.scalars("STA_INDEX"), array.strings(column), strict=True)
                names |= {i: clean_name(name).replace("-", "_") for i, name in listed if name}
        stations = [[names.get(i, f"#{i:g}") for i in row] for row in indices[first]]
        if any(
            len(set(row)) < len(set(at)) for row, at in zip(stations, indices[first], strict=True)
        ):
            stations = [[f"{names.get(i, '')}#{i:g}" for i in row] for row in indices[first]]
        note = "OI_ARRAY does not name all its stations; those are called by their index, as #5"
        if "#" in "".join(map("".join, stations)) and note not in self._notes:
            self._notes.append(note)
        texts = ["-".join(sorted(row)) for row in stations]
        labels = sorted(set(texts))
        label = np.array([labels.index(text) for text in texts])[kind]
        return labels, label, np.argsort(stations, axis=1, kind="stable")[kind]

    def rows(self, table: Hdu) -> Rows:
        is_triangle = table.name == "OI_T3"
        data, errors, weights = (
            ("T3PHI", "T3PHIERR", "T3AMP")
            if is_triangle
            else ("VIS2DATA", "VIS2ERR", "NS_VIS2NORM")
        )
        wavelength, bandwidth = self._wavelengths(table, data)
        array = self._array(table)
        labels, label, order = self._stations(table, array, 3 if is_triangle else 2)

        # Each station's position gives the sides of the sorted pair or triangle.
        corners = np.zeros(order.shape, dtype=complex)
        for k, side in enumerate(("1", "2") if is_triangle else ("",)):
            corners[:, k + 1] = corners[:, k] + table.scalars(f"U{side}COORD")
            corners.imag[:, k + 1] += table.scalars(f"V{side}COORD")
        sides = np.diff(np.take_along_axis(corners, order, axis=1), axis=1)
        sign = np.ones((table.rows, 1), dtype=int)
        if is_triangle:
            sign[(order[:, 1] - order[:, 0]) % 3 != 1] = -1

        def per_channel(column: str, default: float) -> Array:
            shape = table.rows, len(wavelength)
            values = table.numbers(column) if column in table else np.full(shape, default)
            if values.shape[1] not in (1, len(wavelength)):
                raise DataError(f"{table}: {column} and {data} have different numbers of channels")
            return np.broadcast_to(values, shape)

        value, bootstraps = sign * per_channel(data, math.nan), None
        distinct = len(np.unique(wavelength))
        runs = len(wavelength) // distinct
        if runs > 2 and np.array_equal(wavelength, np.tile(wavelength[:distinct], runs)):
            channels = np.argsort(wavelength[:distinct])
            bootstraps = value.reshape(table.rows, runs, distinct).transpose(0, 2, 1)[:, channels]
        else:
            channels = np.argsort(wavelength, kind="stable")
        first = np.nan_to_num(table.scalars(f"CORRINDX_{data}", 0)).astype(int)[:, None]
        name = table.text("ARRNAME") or (array.text("ARRNAME") if array else "")
        targets, target = self._targets(table)
        return Rows(
            hdu=table,
            insname=table.text("INSNAME"),
            arm=arm_of(table.text("INSNAME")),
            array=name,
            site=site_of(self._hdus[0], array, name),
            wavelength_m=wavelength[channels],
            bandwidth_m=bandwidth[channels],
            targets=targets,
            target=target,
            labels=labels,
            label=label,
            mjd=_times(table),
            duration_s=_durations_s(table),
            sides_m=sides,
            value=value[:, channels],
            error=per_channel(errors, math.nan)[:, channels],
            flagged=per_channel("FLAG", 0)[:, channels] != 0,
            weight=per_channel(weights, 1)[:, channels] if weights in table else None,
            correlation_index=sign * np.where(first > 0, first + channels, 0),
            bootstraps=bootstraps,
        )

    def all_rows(self) -> tuple[list[Rows], list[Rows]]:
        """The V² tables and the closure-phase tables."""
        v2 = [self.rows(table) for table in self._named("OI_VIS2") if table.rows]
        closure = []
        for table in self._named("OI_T3"):
            try:
                closure += [self.rows(table)] if table.rows else []
            except DataError as error:
                self._notes.append(f"closure phases not read: {error}")
        # Two spectrographs that see the same channels at once have two transfer functions.
        twins = {
            a.insname
            for a in v2
            for b in v2
            if a.insname != b.insname
            and (a.spectrum, a.arm) == (b.spectrum, b.arm)
            and np.isin(a.mjd, b.mjd).any()
            and not np.array_equal(a.value, b.value, equal_nan=True)
        }

        def told_apart(tables: list[Rows]) -> list[Rows]:
            return [replace(t, arm=t.insname) if t.insname in twins else t for t in tables]

        return told_apart(v2), told_apart(closure)
