"""The four ways to split a star's points into parts that should give the same diameter.

Only parts of one `family` are compared: the visits of a night, or the halves of an instrument's
band. So a fault shows in the split that it belongs to, and not in the finer ones too.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from corrpipe.core.arrays import Array, members
from corrpipe.data.utc import utc_of
from corrpipe.fitting.sysml.linear import Model

NIGHT, INSTRUMENT, VISIT, BAND = "night", "instrument", "visit", "band"
# With more nights, a bad visit shows in its night, and the other nights outweigh it.
MOST_NIGHTS_FOR_VISITS = 2
_NARROWEST_BAND = 1.02  # the longest wavelength over the shortest


@dataclass(frozen=True)
class Part:
    """Some of a star's points. `span` is a visit's first and last MJD, or a half's µm."""

    split: str
    name: str
    instrument: str
    night: str = ""
    span: tuple[float, float] = (0.0, 0.0)

    @property
    def family(self) -> str:
        return {VISIT: f"{self.instrument} {self.night}", BAND: self.instrument}.get(self.split, "")


Parts = dict[Part, Array]  # each with the mask of its points


def _of_setups(model: Model, attribute: str) -> Array:
    values = np.array([getattr(setup, attribute) for setup in model.setups])
    return values[model.structure.points.setup]


def _by_night(model: Model) -> Parts:
    night, instrument = _of_setups(model, "night"), _of_setups(model, "instrument")
    parts = {}
    for date in np.unique(night).tolist():
        own = night == date
        parts[Part(NIGHT, date, "+".join(np.unique(instrument[own])), date)] = own
    return parts


def _by_instrument(model: Model) -> Parts:
    instrument = _of_setups(model, "instrument")
    names = np.unique(instrument).tolist()
    if len(names) < 2:
        return {}
    return {Part(INSTRUMENT, name, name): instrument == name for name in names}


def _by_visit(model: Model) -> Parts:
    points, sharing = model.structure.points, model.structure.sharing
    if len(set(_of_setups(model, "night"))) > MOST_NIGHTS_FOR_VISITS:
        return {}
    dated = np.flatnonzero(np.isfinite(points.mjd))
    parts = {}
    for rows in members(sharing.night[dated]) if len(dated) else ():
        night = dated[rows]
        visits = [night[own] for own in members(sharing.pointing[night])]
        if len(visits) < 2:
            continue
        setup = model.setups[points.setup[night[0]]]
        for visit in sorted(visits, key=lambda visit: points.mjd[visit].min()):
            span = float(points.mjd[visit].min()), float(points.mjd[visit].max())
            minute = utc_of(span[0])[:-3]
            part = Part(VISIT, minute, setup.instrument, setup.night, span)
            parts[part] = np.isin(sharing.point, visit)
    return parts


def _by_band(model: Model) -> Parts:
    """Each instrument's band, cut at the middle wavenumber."""
    microns, instrument = 1e6 * model.structure.points.wavelength_m, _of_setups(model, "instrument")
    parts = {}
    for name in np.unique(instrument).tolist():
        own = (instrument == name) & (microns > 0)
        if not own.any() or microns[own].max() < _NARROWEST_BAND * microns[own].min():
            continue
        middle = 2 / (1 / microns[own].min() + 1 / microns[own].max())
        # A channel that lies at the middle must not change sides with rounding.
        shorter = microns < middle * (1 + 1e-6)
        for half in (own & shorter, own & ~shorter):
            span = float(microns[half].min()), float(microns[half].max())
            label = "-".join(dict.fromkeys(f"{end:.3f}" for end in span))
            parts[Part(BAND, f"{label} um", name, span=span)] = half
    return parts


SPLITS: dict[str, Callable[[Model], Parts]] = {
    NIGHT: _by_night,
    INSTRUMENT: _by_instrument,
    VISIT: _by_visit,
    BAND: _by_band,
}
