"""What is known of the systematics before a star is fitted.

A hidden σ has a log-normal prior, stated as a median and a factor:

    ln σ² ∼ N(centre, width²),   centre = 2 ln median,   width = 2 ln factor,

within a `lowest` and a `highest` value. `Systematics` holds the user's priors and the errors of
known size. `LogPriors` holds the (component,) arrays that a fit uses, in which an instrument's own
prior replaces the user's default, and that replaces the one in terms.py.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.fitting.sysml.terms import TERMS, Term

EVERY_INSTRUMENT = "default"
# The variances fall at most this many sigmas below some prior, which keeps the algebra well posed.
_REACH_SIGMAS = 6.0


class Prior(NamedTuple):
    """A term's σ on one instrument is log-normal, with one sigma a `factor` about `median`."""

    instrument: str
    term: str
    median: float
    factor: float


@dataclass(frozen=True)
class ByInstrument:
    """A number for all instruments, but for those that have their `own`, by upper-case name."""

    default: float
    own: tuple[tuple[str, float], ...] = ()

    @classmethod
    def of(cls, setting: float | Mapping[str, float]) -> Self:
        """From one number, or a mapping that has the key "default"."""
        if not isinstance(setting, Mapping):
            return cls(setting)
        own = [(name.upper(), value) for name, value in setting.items() if name != EVERY_INSTRUMENT]
        return cls(setting[EVERY_INSTRUMENT], tuple(sorted(own)))

    def setting(self) -> float | dict[str, float]:
        return dict(self.own) | {EVERY_INSTRUMENT: self.default} if self.own else self.default

    def at(self, instruments: Iterable[str]) -> Array:
        own = dict(self.own)
        return np.array([own.get(name.upper(), self.default) for name in instruments], dtype=float)


BY_INSTRUMENT = ("wavelength_error", "wavelength_error_common", "scale_error")


@dataclass(frozen=True)
class Systematics:
    """The catalogue's settings for the errors that no file states. All are relative."""

    wavelength_error: ByInstrument = ByInstrument(0.0035)  # of each set-up
    wavelength_error_common: ByInstrument = ByInstrument(0.0035)  # of all an instrument's nights
    scale_error: ByInstrument = ByInstrument(0.02)  # of all a star's V² from one instrument
    calibrator_error_common: float = 0.0  # of all the calibrators' diameters
    priors: tuple[Prior, ...] = ()

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        """From a store's settings. An error that its release did not know is 0."""
        return cls(
            **{name: ByInstrument.of(settings.get(name, 0.0)) for name in BY_INSTRUMENT},
            calibrator_error_common=settings.get("calibrator_error_common", 0.0),
            priors=tuple(Prior(**prior) for prior in settings.get("systematics", ())),
        )

    def settings(self) -> dict[str, Any]:
        return {name: getattr(self, name).setting() for name in BY_INSTRUMENT} | {
            "calibrator_error_common": self.calibrator_error_common,
            "systematics": [prior._asdict() for prior in self.priors],
        }

    def only(self, instruments: Collection[str]) -> Self:
        """Without what concerns other instruments, so that changing that redoes nothing."""
        wanted = {name.upper() for name in (*instruments, EVERY_INSTRUMENT)}
        changes: dict[str, Any] = {}
        for name in BY_INSTRUMENT:
            values = getattr(self, name)
            own = tuple((key, value) for key, value in values.own if key in wanted)
            changes[name] = replace(values, own=own)
        priors = tuple(prior for prior in self.priors if prior.instrument.upper() in wanted)
        return replace(self, priors=priors, **changes)


class LogPriors(NamedTuple):
    """Gaussians in ln σ², flat over (instrument, term). A `width` of 0 fixes the term."""

    centre: Array
    width: Array
    lowest: Array
    highest: Array

    @classmethod
    def of(
        cls,
        instruments: Sequence[str],
        priors: Sequence[Prior],
        terms: Sequence[Term] = TERMS,
        wavelength_errors: Array | float = 0.0,
    ) -> "LogPriors":
        index = {term.name: k for k, term in enumerate(terms)}
        default = np.array([[(term.median, term.factor) for term in terms]] * len(instruments))
        if "wavelength" in index:
            default[:, index["wavelength"], 0] = np.maximum(wavelength_errors, 1e-30)
        chosen = default.copy()
        for own, instrument in zip(chosen, instruments, strict=True):
            for name in (EVERY_INSTRUMENT, instrument):
                for prior in priors:
                    if prior.instrument.upper() == name.upper() and prior.term in index:
                        own[index[prior.term]] = prior.median, prior.factor
        centres, widths = 2 * np.log([chosen, default]).reshape(2, -1, 2).transpose(2, 0, 1)
        most = np.tile([2 * np.log(term.most) for term in terms], len(instruments))
        lowest = (centres - _REACH_SIGMAS * widths).min(axis=0)
        return cls(centres[0], widths[0], lowest, np.maximum(most, centres[0] + widths[0]))

    def log_density(self, log_variances: Array, which: Array) -> Array:
        """Up to a constant, for values of the terms `which` along the last axis."""
        return -(((log_variances - self.centre[which]) / self.width[which]) ** 2).sum(axis=-1) / 2
