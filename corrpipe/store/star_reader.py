"""The public reader of one star of a store."""

import functools
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from corrpipe.core import arguments
from corrpipe.core.arrays import Array
from corrpipe.core.errors import UsageError
from corrpipe.store.artefact import GROUP, Artefact
from corrpipe.store.groups import GroupReader

if TYPE_CHECKING:
    from astropy.table import Table

_CUBES = {"calibrated": "v2_bootstraps", "raw": "raw_bootstraps", "transfer": "transfer_bootstraps"}
PLACE_UNITS = {
    "stations": "",
    "channel": "",
    "mjd": "d",
    "u_m": "m",
    "v_m": "m",
    "wavelength_m": "m",
}
PLACE_UNITS |= {"frequency": "1/rad"}


def table_of(group: GroupReader, units: dict[str, str], prefix: str = "") -> "Table":
    from astropy.table import Table

    stored = {name: prefix + name if prefix + name in group else name for name in units}
    return Table(
        {name: group.read(key) for name, key in stored.items()},
        units={name: unit for name, unit in units.items() if unit},
    )


class Star:
    """One fitted star, from `Store.star`. Every read is checked, and damage raises `StoreError`.

    Attributes
    ----------
    name : str
        As the result tables spell it.

    Examples
    --------
    >>> star = corrpipe.Store("store").star("SCI 01")
    >>> star.name, len(star.points())
    ('SCI 01', 72)
    """

    def __init__(self, root: Path, state: dict[str, Any], key: str) -> None:
        self._root, self._state, self._entry = root, state, state["stars"][key]
        self._artefacts = {s: Artefact(root, s, k) for s, k in self._entry["artefacts"].items()}
        self.name: str = self._entry["name"]
        if "calibrate" not in self._artefacts:
            raise UsageError(f"{self.name} has no data in the store: {self._entry['failure']}")

    @property
    def zarr_path(self) -> Path:
        """The star's zarr group, for ``xarray.open_zarr``.

        Examples
        --------
        >>> import xarray
        >>> star = corrpipe.Store("store").star("SCI 01")
        >>> xarray.open_zarr(star.zarr_path)["v2"].shape
        (72,)
        """
        return self._artefacts["calibrate"].path / GROUP

    @functools.cached_property
    def _group(self) -> GroupReader:
        return GroupReader(self._artefacts["calibrate"])

    def points(self) -> "Table":
        """A row per calibrated V², in the order of the cubes and the covariance.

        ``v2`` and ``v2_err`` are what the published models fit. SYS/ML weights the calibrators in
        its own way, and fits ``ml_v2``; ``ml_v2_err`` holds the scan noise and the calibrators'
        diameters.

        Returns
        -------
        astropy.table.Table
            Each point's baseline, night, time, (u, v), wavelength, spatial frequency and V².

        Examples
        --------
        >>> star = corrpipe.Store("store").star("SCI 01")
        >>> points = star.points()
        >>> print(len(points), points["frequency"].unit)
        72 1 / rad
        """
        from corrpipe.store.stars import read_visibilities

        units = {"baseline": "", "night": "", **PLACE_UNITS, "v2": "", "v2_err": ""}
        table, noise = table_of(self._group, units), read_visibilities(self._group).noise
        table["ml_v2"], table["ml_v2_err"] = noise.v2, noise.errors()
        return table

    def cube(self, stage: str = "calibrated") -> Array:
        """The bootstraps of V², or of the transfer function.

        Bootstrap 0 is the data. Input that came calibrated has a transfer function of 1. A lean
        store keeps only the calibrated cube, and makes the others again from its packs.

        Parameters
        ----------
        stage : str, default "calibrated"
            ``"calibrated"``, ``"raw"`` or ``"transfer"``.

        Returns
        -------
        ndarray
            (point, bootstrap).

        Examples
        --------
        >>> star = corrpipe.Store("store").star("SCI 01")
        >>> star.cube("raw").shape
        (72, 400)
        """
        if arguments.text("stage", stage) not in _CUBES:
            raise UsageError(f"stage must be one of {', '.join(_CUBES)}, not '{stage}'")
        if _CUBES[stage] in self._group:
            return self._group.read(_CUBES[stage])
        if "transfer" not in self._group:  # all of it came calibrated
            return self.cube() if stage == "raw" else np.ones_like(self.cube())
        from corrpipe.store.on_demand import remade_raw_cubes

        return remade_raw_cubes(self._artefacts["calibrate"], self._state)[_CUBES[stage]]

    def covariance(self) -> Array:
        """Σ, the (point, point) covariance of the calibrated V², without systematics.

        Returns
        -------
        ndarray
            (point, point), in the order of `points`.

        Examples
        --------
        >>> star = corrpipe.Store("store").star("SCI 01")
        >>> star.covariance().shape
        (72, 72)
        """
        if "covariance" in self._group:
            return self._group.read("covariance")
        from corrpipe.calibration.covariance import covariance_of
        from corrpipe.store.stars import read_star

        return covariance_of(read_star(self._artefacts["calibrate"]).sample)

    def closure_phases(self) -> "Table":
        """A row per calibrated closure phase; no rows if there are none.

        Returns
        -------
        astropy.table.Table
            ``closure_phase`` and ``closure_phase_err`` are in degrees.

        Examples
        --------
        >>> star = corrpipe.Store("store").star("SCI 01")
        >>> print(star.closure_phases()["closure_phase"].unit)
        deg
        """
        from astropy.table import Table

        units = PLACE_UNITS | {"closure_phase": "deg", "closure_phase_err": "deg"}
        if "closure_phase" not in self._group:
            return Table(names=list(units))
        return table_of(self._group, units, "closure_")

    def closure_covariance(self) -> Array:
        """The (point, point) covariance of the closure phases, in deg².

        It is that of their bootstraps, which a lean store draws again, or what the files state.

        Returns
        -------
        ndarray
            In the order of `closure_phases`.

        Examples
        --------
        >>> star = corrpipe.Store("store").star("SCI 01")
        >>> len(star.closure_covariance()) == len(star.closure_phases())
        True
        """
        if "closure_covariance" in self._group:
            return self._group.read("closure_covariance")
        if "closure_phase" not in self._group:
            return np.empty((0, 0))
        if "is_lean" not in self._artefacts["calibrate"].manifest["provenance"]["job"]:
            # Releases before 1.2 kept nothing else of a matrix past the limit on its size.
            return np.cov(self._group.read("closure_bootstraps"), bias=True)
        from corrpipe.store.on_demand import remade_closure_covariance

        return remade_closure_covariance(self._artefacts["calibrate"], self._state)

    def bootstrap_diameters(self) -> dict[str, Array]:
        """Each bootstrap's diameter in mas, by error model. A negative θ² gives −√|θ²|.

        Returns
        -------
        dict of str to ndarray
            (bootstrap,), for the models that fit each bootstrap.

        Examples
        --------
        >>> star = corrpipe.Store("store").star("SCI 01")
        >>> star.bootstrap_diameters()["VAR/BS"].shape
        (400,)
        """
        group = GroupReader(self._artefacts["fit"]) if "fit" in self._artefacts else None
        if group is None or "error_model" not in group:
            return {}
        return dict(
            zip(group.read("error_model").tolist(), group.read("diameter_mas"), strict=True)
        )

    def provenance(self) -> dict[str, Any]:
        """Its input files with their SHA-256, the settings, and each stage's job and versions.

        Returns
        -------
        dict
            Of ``files``, ``settings`` and ``stages``.

        Examples
        --------
        >>> star = corrpipe.Store("store").star("SCI 01")
        >>> star.provenance()["settings"]["bootstraps"]
        400
        """
        return {
            "files": {label: self._state["files"][label] for label in self._entry["files"]},
            "settings": self._state["settings"],
            "stages": {
                stage: {"key": artefact.key, **artefact.manifest["provenance"]}
                for stage, artefact in self._artefacts.items()
            },
        }
