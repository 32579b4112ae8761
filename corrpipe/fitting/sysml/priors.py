"""What is known of the systematics before a star is fitted."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.fitting.sysml.terms import INDEX, TERMS, WAVELENGTH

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
class Systematics:
    """`common_error` is the wavelength error of all an instrument's nights together."""

    common_error: float = 0.0035
    priors: tuple[Prior, ...] = ()

    def only(self, instruments: Collection[str]) -> Self:
        """Without the priors of other instruments, so that changing those redoes nothing."""
        wanted = {name.upper() for name in (*instruments, EVERY_INSTRUMENT)}
        return replace(self, priors=tuple(p for p in self.priors if p.instrument.upper() in wanted))


class LogPriors(NamedTuple):
    """Gaussians in ln σ², flat over (instrument, term). A `width` of 0 fixes the term."""

    centre: Array
    width: Array
    lowest: Array
    highest: Array

    @classmethod
    def of(
        cls, instruments: Sequence[str], priors: Sequence[Prior], wavelength_error: float
    ) -> "LogPriors":
        default = np.array([[(term.median, term.factor) for term in TERMS]] * len(instruments))
        default[:, WAVELENGTH, 0] = max(wavelength_error, 1e-30)
        chosen = default.copy()
        for own, instrument in zip(chosen, instruments, strict=True):
            for name in (EVERY_INSTRUMENT, instrument):
                for prior in priors:
                    if prior.instrument.upper() == name.upper():
                        own[INDEX[prior.term]] = prior.median, prior.factor
        centres, widths = 2 * np.log([chosen, default]).reshape(2, -1, 2).transpose(2, 0, 1)
        most = np.tile([2 * np.log(term.most) for term in TERMS], len(instruments))
        lowest = (centres - _REACH_SIGMAS * widths).min(axis=0)
        return cls(centres[0], widths[0], lowest, np.maximum(most, centres[0] + widths[0]))

    def log_density(self, log_variances: Array, which: Array) -> Array:
        """Up to a constant, for values of the terms `which` along the last axis."""
        return -(((log_variances - self.centre[which]) / self.width[which]) ** 2).sum(axis=-1) / 2
