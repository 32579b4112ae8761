"""One star's calibrated data in memory, from files, arrays or a store."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from corrpipe.calibration.star_data import StarData
from corrpipe.core.arrays import Sparse
from corrpipe.core.notice import Notice
from corrpipe.data.points import Points
from corrpipe.fitting.sysml.priors import Systematics
from corrpipe.sources.darkening import LimbDarkening

if TYPE_CHECKING:
    from astropy.table import Table

_PLACE = {"stations": "", "mjd": "d", "u_m": "m", "v_m": "m", "wavelength_m": "m"}
_PLACE |= {"frequency": "1/rad"}


def points_table(
    points: Points, unit: str, more_places: Sequence[str] = (), **values: Any
) -> "Table":
    """The places of some points, and `values` in that `unit`."""
    from astropy.table import Table

    units = _PLACE | dict.fromkeys(more_places, "m")
    columns = {name: getattr(points, name) for name in units} | values
    units |= dict.fromkeys(values, unit)
    return Table(columns, units={name: unit for name, unit in units.items() if unit})


@dataclass(frozen=True, eq=False, repr=False)
class Data:
    """One star's calibrated V² and closure phases, as `read` returns them.

    Attributes
    ----------
    target : str
        The star's name.
    warnings, notes : list of Notice
        What the files gave cause to say: to act on, and only for information.

    Examples
    --------
    >>> data = corrpipe.read("star.fits")
    >>> data
    <Data of SCI 01: 72 V² and 48 closure phases from 2 nights>
    >>> data.points().colnames[-2:]
    ['v2', 'v2_err']
    """

    target: str
    warnings: list[Notice]
    notes: list[Notice]
    _star: StarData
    _closure: Points
    _closure_covariance_deg2: Sparse
    _source: LimbDarkening  # as its files or its store name it
    _calibrator_names: dict[str, str]  # by key
    _source_warnings: list[Notice] = field(default_factory=list)
    _systematics: Systematics = field(default_factory=Systematics)
    _cautions: tuple[str, ...] = ()  # of its calibration

    def points(self) -> "Table":
        """A row per V², as the fits are given it.

        Examples
        --------
        >>> len(corrpipe.read("star.fits").points())
        72
        """
        points, noise, _ = self._star.visibilities
        return points_table(points, "", v2=noise.v2, v2_err=noise.errors())

    def closure_phases(self) -> "Table":
        """A row per closure phase, with the first two sides of its triangle.

        Examples
        --------
        >>> corrpipe.read("star.fits").closure_phases()["closure_phase"].unit
        Unit("deg")
        """
        closure, second = self._closure, ("second_u_m", "second_v_m")
        values = {"closure_phase": closure.value, "closure_phase_err": closure.error}
        return points_table(closure, "deg", second, **values)

    def _without_closure_phases(self) -> "Data":
        none = sparse.csr_array((0, 0))
        return replace(self, _closure=self._closure[:0], _closure_covariance_deg2=none)

    def __repr__(self) -> str:
        points, _, setups = self._star.visibilities
        nights = len({setups[k].night for k in np.unique(points.setup)})
        return (
            f"<Data of {self.target}: {len(points)} V² and {len(self._closure)} closure phases "
            f"from {nights} night{'' if nights == 1 else 's'}>"
        )
