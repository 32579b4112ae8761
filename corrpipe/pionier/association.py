"""Choosing each fringe file's dark, kappa set and wavelengths among all the files at hand."""

from bisect import bisect
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.core.errors import DataError
from corrpipe.pionier.exposure import Exposure, Setup
from corrpipe.pionier.kappa import kappa_fault, kappa_matrix
from corrpipe.pionier.wavelengths import nominal_channels

_SET_GAP_DAYS = 10 / 1440
# The lamp's kappa sets are taken by day, and may fall on the other side of noon.
_KAPPA_DAYS = 1.5
_LATER_LAMP_PENALTY_DAYS, _STALE_LAMP_DAYS = 2, 7


class RawFile(NamedTuple):
    """A file as association sees it; `name` is whatever the caller knows it by."""

    name: str
    exposure: Exposure
    # A dark's or a kappa file's mean level by (window, channel); a lamp's wavelengths in µm.
    measured: Sequence[Any] = ()


@dataclass(frozen=True, eq=False)
class KappaSet:
    """Files of single beams, taken in a row."""

    files: tuple[RawFile, ...]
    faults: dict[int, str]  # by beam, for those that cannot be used
    matrix: Array  # (beam, window, channel)
    sources: tuple[RawFile, ...]  # what decides it: the files of the good beams, and their dark

    @property
    def exposure(self) -> Exposure:
        return self.files[0].exposure

    def fault(self, beams: Iterable[int]) -> str:
        """Why it cannot serve fringes of these beams, or ''."""
        present = {file.exposure.beams[0] for file in self.files}
        faults = (
            self.faults.get(b, "") if b in present else f"it lacks beam {b + 1}" for b in beams
        )
        return next(filter(None, faults), "")


@dataclass(frozen=True, eq=False)
class Calibrations:
    """What one fringe file is reduced with."""

    dark: RawFile
    kappa: KappaSet
    spectral: RawFile | None
    wavelength_um: Array
    # Each is the same for all the files that it concerns, so that it can be said once.
    cautions: tuple[str, ...]


def _dark_key(exposure: Exposure) -> tuple[str, Setup]:
    """A dark serves only its own night: the bias does not keep."""
    return exposure.night, exposure.setup._replace(disperser="", filter="", reference_x=0)


def _kappa_key(setup: Setup) -> Setup:
    return setup._replace(reads=0, samples=0, dit_s=0, reference_x=0)


def _spectral_key(setup: Setup) -> Setup:
    return _kappa_key(setup)._replace(gain=0, readout="")


def _gain(setup: Setup) -> str:
    return f", DET POLAR {setup.gain:g}" if setup.is_rapid else ""


def _no_dark(exposure: Exposure) -> str:
    s = exposure.setup
    return (
        f"no dark: download the DARK files of the night of {exposure.night} that have the window "
        f"{s.geometry}, {s.readout} read-out, DET DIT {s.dit_s:g} s and {s.reads} reads{_gain(s)}"
    )


def _runs(files: list[RawFile]) -> list[list[RawFile]]:
    """Kappa files in time order, cut wherever the beams start again or the settings change."""
    runs: list[list[RawFile]] = []
    for file in files:
        this = file.exposure
        last = runs[-1][-1].exposure if runs else None
        if last is None or last.setup != this.setup or this.mjd - last.mjd > _SET_GAP_DAYS:
            runs.append([file])
        elif this.beams > last.beams:
            runs[-1].append(file)
        elif this != last:  # a copy of a file starts no new set
            runs.append([file])
    return runs


class CalibrationFiles:
    """The darks, kappa sets and lamp files, sorted by the settings that they serve."""

    def __init__(self, files: Iterable[RawFile]) -> None:
        self._darks: dict[tuple[str, Setup], list[RawFile]] = defaultdict(list)
        self._lamps: dict[Setup, list[RawFile]] = defaultdict(list)
        single_beams: dict[Setup, list[RawFile]] = defaultdict(list)
        # Ties are broken by content, so that no name or order changes a result.
        for file in sorted(files, key=lambda f: (f.exposure.mjd, np.ravel(f.measured).tolist())):
            exposure = file.exposure
            if exposure.kind == "dark":
                self._darks[_dark_key(exposure)].append(file)
            elif exposure.kind == "kappa":
                single_beams[_kappa_key(exposure.setup)].append(file)
            elif exposure.kind == "spectral":
                self._lamps[_spectral_key(exposure.setup)].append(file)
        self._kappa_sets = {
            key: [self._kappa_set(run) for run in _runs(listed)]
            for key, listed in single_beams.items()
        }

    def _dark(self, exposure: Exposure) -> RawFile | None:
        darks = self._darks.get(_dark_key(exposure), [])
        return min(darks, key=lambda dark: abs(dark.exposure.mjd - exposure.mjd), default=None)

    def _kappa_set(self, files: list[RawFile]) -> KappaSet:
        third = files[min(2, len(files) - 1)].exposure
        dark = self._dark(third)
        levels = {}
        faults = {}
        for file in files:
            (beam,) = file.exposure.beams
            if dark is None:
                faults[beam] = f"it has {_no_dark(third)}"
                continue
            level = np.subtract(file.measured, dark.measured)
            fault = kappa_fault(beam, level, third.setup)
            if fault:
                faults[beam] = fault
            else:
                levels[beam] = level
        good = [file for file in files if file.exposure.beams[0] in levels]
        sources = (*good, dark) if dark else ()
        return KappaSet(tuple(files), faults, kappa_matrix(levels, third.setup), sources)

    def _kappa(self, fringes: Exposure, cautions: list[str]) -> KappaSet:
        """Of the night's sets, those of the same programme come first, and then the nearest."""
        night, setup = fringes.night, fringes.setup

        def rank(candidate: KappaSet) -> tuple[bool, bool, float]:
            e = candidate.exposure
            return e.night != night, e.programme != fringes.programme, abs(e.mjd - fringes.mjd)

        sets = self._kappa_sets.get(_kappa_key(setup), [])
        start, end = (
            bisect(sets, fringes.mjd + days, key=lambda s: s.exposure.mjd)
            for days in (-_KAPPA_DAYS, _KAPPA_DAYS)
        )
        ranked = sorted(sets[start:end], key=rank)
        chosen = next((s for s in ranked if not s.fault(fringes.beams)), None)
        passed_over = ""
        if ranked and chosen is not ranked[0]:
            first = ranked[0].files[0].name
            fault = ranked[0].fault(fringes.beams)
            passed_over = f"the kappa set that begins with {first} cannot be used, as {fault}"
        if chosen is None:
            reason = f"; {passed_over}" if passed_over else ""
            raise DataError(
                f"no kappa set: download the KAPPA files of the night of {night} (one per beam, "
                f"and their dark) that have the disperser {setup.disperser}, the window "
                f"{setup.geometry} and {setup.readout} read-out{_gain(setup)}{reason}"
            )
        if passed_over:
            cautions.append(f"{passed_over}; that of {chosen.files[0].name} serves instead")
        if chosen.exposure.night != night:
            cautions.append(
                f"the night of {night} borrows the kappa set of {chosen.files[0].name} from "
                "another night; download its own KAPPA files if it has any"
            )
        return chosen

    def _spectral(self, fringes: Exposure, cautions: list[str]) -> RawFile | None:
        """The latest before, unless one after is over two days nearer."""

        def distance_days(lamp: RawFile) -> float:
            days = lamp.exposure.mjd - fringes.mjd
            return -days if days <= 0 else days + _LATER_LAMP_PENALTY_DAYS

        setup = fringes.setup
        lamp = min(self._lamps.get(_spectral_key(setup), []), key=distance_days, default=None)
        wanted = (
            f"download the lamp's fringes (WAVE,LAMP; FRINGE,LAMP before September 2015) for the "
            f"disperser {setup.disperser} and the night of {fringes.night}"
        )
        if lamp is None:
            cautions.append(
                "no spectral calibration, so the wavelengths are nominal, and they and the "
                f"diameters may be 1-2% off: {wanted}"
            )
        elif abs(lamp.exposure.mjd - fringes.mjd) > _STALE_LAMP_DAYS:
            cautions.append(f"the wavelengths are those of {lamp.exposure.night}: {wanted}")
        return lamp

    def choose(self, fringes: Exposure) -> Calibrations:
        """The calibrations of a fringe file. The DataError says what to download if one lacks."""
        cautions: list[str] = []
        dark = self._dark(fringes)
        if dark is None:
            raise DataError(_no_dark(fringes))
        kappa = self._kappa(fringes, cautions)
        lamp = self._spectral(fringes, cautions)
        nominal = nominal_channels(fringes.setup, fringes.mjd).wavelength_um
        wavelength_um = nominal if lamp is None else np.array(lamp.measured)
        return Calibrations(dark, kappa, lamp, wavelength_um, tuple(cautions))
