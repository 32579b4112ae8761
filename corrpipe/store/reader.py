"""The public reader of a store."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from corrpipe.core import arguments
from corrpipe.core.arguments import PathLike
from corrpipe.core.arrays import Array
from corrpipe.core.errors import StoreError, UsageError
from corrpipe.core.notice import Notice
from corrpipe.data.measured import Measured, StarProperties
from corrpipe.data.names import name_key, star_suggestion, suggestion
from corrpipe.data.setups import SetUp
from corrpipe.sources.fundamental import QUANTITIES, joint_covariance
from corrpipe.store import layout
from corrpipe.store.artefact import GROUP, Artefact
from corrpipe.store.groups import GroupReader
from corrpipe.store.publication import Publication

if TYPE_CHECKING:
    from astropy.table import Table

T = TypeVar("T")
TABLES = (
    *("results", "stars", "limb_darkening", "nights", "jackknife", "budget", "star_covariance"),
    *("calibrators", "weights", "hidden_terms", "self_test"),
)
_CUBES = {"calibrated": "v2_bootstraps", "raw": "raw_bootstraps", "transfer": "transfer_bootstraps"}
_PLACE = {"stations": "", "channel": "", "mjd": "d", "u_m": "m", "v_m": "m", "wavelength_m": "m"}
_PLACE |= {"frequency": "1/rad"}


def _table(group: GroupReader, units: dict[str, str], prefix: str = "") -> "Table":
    from astropy.table import Table

    stored = {name: prefix + name if prefix + name in group else name for name in units}
    return Table(
        {name: group.read(key) for name, key in stored.items()},
        units={name: unit for name, unit in units.items() if unit},
    )


def _properties(row: Any) -> StarProperties:
    """From a row of stars.ecsv, in which an empty text is masked."""
    parallax = Measured(row["parallax_mas"], row["parallax_err_mas"])
    flux = Measured(row["bolometric_flux_w_m2"], row["bolometric_flux_err_w_m2"])
    return StarProperties(
        parallax if parallax.value > 0 else None,
        flux if flux.value > 0 else None,
        system=str(row["system"] or ""),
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

        units = {"baseline": "", "night": "", **_PLACE, "v2": "", "v2_err": ""}
        table, noise = _table(self._group, units), read_visibilities(self._group).noise
        table["ml_v2"], table["ml_v2_err"] = noise.v2, noise.errors()
        return table

    def cube(self, stage: str = "calibrated") -> Array:
        """The bootstraps of V², or of the transfer function.

        Bootstrap 0 is the data. Input that came calibrated has a transfer function of 1.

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
        return self.cube() if stage == "raw" else np.ones_like(self.cube())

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

        units = _PLACE | {"closure_phase": "deg", "closure_phase_err": "deg"}
        if "closure_phase" not in self._group:
            return Table(names=list(units))
        return _table(self._group, units, "closure_")

    def closure_covariance(self) -> Array:
        """The (point, point) covariance of the closure phases, in deg².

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
        return np.cov(self._group.read("closure_bootstraps"), bias=True)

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


class Store:
    """The results of the last run that had finished when the store was opened.

    A later run changes nothing that this object gives; open the store again to see it.

    Parameters
    ----------
    path : path
        The store's folder.

    Raises
    ------
    UsageError
        If the folder is not a store, or holds no finished run.

    Examples
    --------
    >>> store = corrpipe.Store("store")
    >>> store.targets
    ['SCI 01', 'SCI 02']
    """

    def __init__(self, path: PathLike) -> None:
        self.path = arguments.path("store", path).absolute()
        self._memory: dict[Any, Any] = {}
        layout.require_store(self.path)
        self._published = Publication(self.path, TABLES)
        if layout.RUN not in self._published:
            raise UsageError(f"{self.path} holds no finished run yet")

    @property
    def _state(self) -> dict[str, Any]:
        return self._published.state

    def _find(self, group: str, name: str) -> str:
        names = {key: entry["name"] for key, entry in self._state[group].items()}
        # An older store's keys told more spellings apart, so they are matched afresh.
        spellings = [*((n, key) for key, n in names.items()), *self._state["aliases"].items()]
        spellings = [(spelling, key) for spelling, key in spellings if key in names]
        exact = [key for spelling, key in spellings if spelling == name]
        found = exact or [
            key for spelling, key in spellings if name_key(spelling) == name_key(name)
        ]
        if found:
            return found[0]
        hint = star_suggestion(name, names.values())
        raise UsageError(f"'{name}' is not among the store's {group}{hint}")

    @property
    def targets(self) -> list[str]:
        """The names of the science stars, failed ones included.

        Examples
        --------
        >>> corrpipe.Store("store").targets
        ['SCI 01', 'SCI 02']
        """
        return [entry["name"] for entry in self._state["stars"].values()]

    @property
    def nights(self) -> list[str]:
        """The dates on which the observing nights began, in order.

        Examples
        --------
        >>> len(corrpipe.Store("store").nights)
        4
        """
        return sorted(self._state["observations_by_night"])

    def star(self, name: str) -> Star:
        """One fitted star.

        Parameters
        ----------
        name : str
            The star's name or an alias, in any spelling.

        Returns
        -------
        Star
            Its data, bootstraps and covariance.

        Raises
        ------
        UsageError
            If the store has no data of that star.

        Examples
        --------
        >>> corrpipe.Store("store").star("sci_01").name
        'SCI 01'
        """
        return Star(self.path, self._state, self._find("stars", arguments.text("name", name)))

    def table(self, name: str = "results") -> "Table":
        """A result table.

        Parameters
        ----------
        name : str, default "results"
            One of results, stars, limb_darkening, nights, jackknife, budget, star_covariance,
            calibrators, weights, hidden_terms and self_test.

        Returns
        -------
        astropy.table.Table
            A copy, with units. docs/store.md describes the columns.

        Raises
        ------
        UsageError
            If the store has no such table.

        Examples
        --------
        >>> results = corrpipe.Store("store").table("results")
        >>> default = results[results["error_model"] == "SYS/ML"]
        >>> print(len(default), default["diameter_mas"].unit)
        2 mas
        """
        if arguments.text("name", name) not in TABLES:
            raise UsageError(f"there is no table '{name}'{suggestion(name, TABLES)}")
        return _read_table(self, name).copy()

    def warnings(self) -> list[Notice]:
        """What the run found that you should look at.

        Returns
        -------
        list of Notice
            Most have `advice`.

        Examples
        --------
        >>> advice = {w.subject: w.advice for w in corrpipe.Store("store").warnings()}
        """
        return [Notice(**notice) for notice in self._published.run["warnings"]]

    def notes(self) -> list[Notice]:
        """What the run had to say that calls for no action.

        Returns
        -------
        list of Notice
            Empty for a store of release 1.0.0.

        Examples
        --------
        >>> lines = [str(note) for note in corrpipe.Store("store").notes()]
        """
        return [Notice(**notice) for notice in self._published.run.get("notes", [])]

    def failures(self) -> list[Notice]:
        """The files and stars that failed, each with its cause.

        Returns
        -------
        list of Notice
            The `subject` of each is a file or a star.

        Examples
        --------
        >>> corrpipe.Store("store").failures()
        []
        """
        return [Notice(**notice) for notice in self._published.run["failures"]]

    def diameter_covariance(self) -> tuple[list[str], Array]:
        """The resolved stars, and the covariance of their SYS/ML diameters in mas².

        Returns
        -------
        names : list of str
            The stars, in the matrix's order.
        covariance : ndarray
            (star, star), in mas².

        Examples
        --------
        >>> names, covariance = corrpipe.Store("store").diameter_covariance()
        >>> errors_mas = np.sqrt(covariance.diagonal())
        >>> names, covariance.shape
        (['SCI 01', 'SCI 02'], (2, 2))
        """
        table = self.table("star_covariance")
        index = {str(name): k for k, name in enumerate(dict.fromkeys(table["target"]))}
        matrix = np.zeros((len(index), len(index)))
        for first, second, value in table.iterrows("target", "other_target", "covariance_mas2"):
            matrix[index[first], index[second]] = matrix[index[second], index[first]] = value
        return list(index), matrix

    def stellar_covariance(self, *quantities: str) -> tuple[list[str], Array]:
        """The stars that have all these quantities, and the joint covariance of their values.

        For n stars, the first n rows are of the first quantity, the next n of the second, and so
        on. It holds what their diameters share, and the parallax of stars in one `system`.

        Parameters
        ----------
        *quantities : str
            Among the columns diameter_mas, radius_rsun, teff_k and luminosity_lsun of the table
            `stars`, whose units apply.

        Returns
        -------
        names : list of str
            The n stars.
        covariance : ndarray
            (q·n, q·n), for q quantities.

        Raises
        ------
        UsageError
            If a quantity is not one of those.

        Examples
        --------
        >>> store = corrpipe.Store("store")
        >>> names, covariance = store.stellar_covariance("diameter_mas", "radius_rsun")
        >>> covariance.shape == (2 * len(names), 2 * len(names))
        True
        """
        for name in quantities or ("",):
            if arguments.text("each quantity", name) not in QUANTITIES:
                raise UsageError(f"the quantities are {', '.join(QUANTITIES)}, not '{name}'")
        rows = {str(row["target"]): row for row in self.table("stars")}
        names, covariance = self.diameter_covariance()
        kept = [k for k, n in enumerate(names) if all(np.isfinite(rows[n][q]) for q in quantities)]
        stars = [rows[names[k]] for k in kept]
        return [names[k] for k in kept], joint_covariance(
            quantities,
            np.array([star["diameter_mas"] for star in stars]),
            covariance[np.ix_(kept, kept)],
            [_properties(star) for star in stars],
        )

    def radius_covariance(self) -> tuple[list[str], Array]:
        """The resolved stars that have a parallax, and the covariance of their radii in R☉².

        Returns
        -------
        names : list of str
            The stars, in the matrix's order.
        covariance : ndarray
            (star, star), in R☉².

        Examples
        --------
        >>> names, covariance = corrpipe.Store("store").radius_covariance()
        >>> errors_rsun = dict(zip(names, np.sqrt(covariance.diagonal())))
        """
        return self.stellar_covariance("radius_rsun")

    def temperature_covariance(self) -> tuple[list[str], Array]:
        """The resolved stars that have a bolometric flux, and the covariance of Teff in K².

        Returns
        -------
        names : list of str
            The stars, in the matrix's order.
        covariance : ndarray
            (star, star), in K².

        Examples
        --------
        >>> names, covariance = corrpipe.Store("store").temperature_covariance()
        >>> errors_k = dict(zip(names, np.sqrt(covariance.diagonal())))
        """
        return self.stellar_covariance("teff_k")

    def transfer_function(self, calibrator: str) -> "Table":
        """A row per point of a calibrator, with T = V²_raw/V²_disc and its error.

        Parameters
        ----------
        calibrator : str
            Its name.

        Returns
        -------
        astropy.table.Table
            T is ``transfer``, and its error ``transfer_err``.

        Raises
        ------
        UsageError
            If the store has no data of that calibrator.

        Examples
        --------
        >>> store = corrpipe.Store("store")
        >>> name = store.table("calibrators")["calibrator"][0]
        >>> store.transfer_function(name).colnames[-3:]
        ['transfer', 'transfer_err', 'night']
        """
        key = self._find("calibrators", arguments.text("calibrator", calibrator))
        entry = self._state["calibrators"][key]
        if "check" not in entry["artefacts"]:
            raise UsageError(f"{entry['name']} has no data in the store: {entry['failure']}")
        artefact = Artefact(self.path, "check", entry["artefacts"]["check"])
        units = {"setup": "", "stations": "", "channel": "", "mjd": "d", "wavelength_m": "m"}
        table = _table(
            GroupReader(artefact),
            units | {"pointing_deg": "deg", "transfer": "", "transfer_err": ""},
        )
        setups = setups_of(artefact)
        table["night"] = [setups[index].night for index in table["setup"]]
        table["setup"] = [setups[index].short_key for index in table["setup"]]
        return table


def remembered(function: Callable[[Store, str], T]) -> Callable[[Store, str], T]:
    """Keep a function's results for as long as the `Store` that they were read from."""

    @functools.wraps(function)
    def wrapper(store: Store, name: str) -> T:
        if (function, name) not in store._memory:
            store._memory[function, name] = function(store, name)
        return store._memory[function, name]

    return wrapper


@remembered
def _read_table(store: Store, name: str) -> "Table":
    from astropy.table import Table

    if store._published.lacks(f"{name}.ecsv"):
        raise UsageError(f"the release that made {store.path} wrote no {name}.ecsv; run it again")
    try:
        lines = store._published.read(f"{name}.ecsv").decode().splitlines()
        table = Table.read(lines, format="ascii.ecsv")
    except ValueError as error:
        raise StoreError(f"{name}.ecsv cannot be read ({error}); run again to rebuild it") from None
    # astropy masks empty text, such as that of a star with no cautions.
    return table.filled("") if table.has_masked_values else table


def run_report(store: Store) -> dict[str, Any]:
    """The content of run.json, for corrpipe's own use."""
    return store._published.run


def star_internals(star: Star) -> tuple[dict[str, Artefact], dict[str, Any]]:
    """A star's artefacts by stage and its entry in the state, for corrpipe's own use."""
    return star._artefacts, star._entry


def store_of(star: Star) -> Store:
    """The store that a star was read from, opened anew, for corrpipe's own use."""
    return Store(star._root)


def setups_of(artefact: Artefact) -> list[SetUp]:
    """The key and night of each set-up that a star's or a calibrator's points refer to."""
    stored = artefact.manifest["provenance"]["job"]["star"]["setups"]
    return [SetUp(setup["key"], setup["night"]) for setup in stored]


def store_state(store: Store | Star) -> dict[str, Any]:
    """The content of current.json, for corrpipe's own use."""
    return store._state
