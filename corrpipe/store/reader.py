"""The public reader of a store."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from corrpipe.core import arguments
from corrpipe.core.arguments import PathLike
from corrpipe.core.arrays import Array
from corrpipe.core.errors import StoreError, UsageError
from corrpipe.core.notice import Notice
from corrpipe.data.names import cased_key, name_key, star_suggestion, suggestion
from corrpipe.data.setups import SetUp
from corrpipe.formats.tables.ecsv import EcsvRows
from corrpipe.sources.fundamental import QUANTITIES
from corrpipe.store import layout
from corrpipe.store.artefact import Artefact
from corrpipe.store.covariance import (
    LOADINGS,
    PAIRS,
    StarCovariance,
    matrix_of_pairs,
    stellar_covariance,
)
from corrpipe.store.groups import GroupReader
from corrpipe.store.publication import Publication
from corrpipe.store.runs import Run, describe_run, earlier_folders, find_run, run_number
from corrpipe.store.star_reader import Star, table_of
from corrpipe.version import __version__

if TYPE_CHECKING:
    from astropy.table import Table

T = TypeVar("T")


class Store:
    """The results of the last run that had finished when the store was opened.

    A later run changes nothing that this object gives; open the store again to see it.

    Parameters
    ----------
    path : path
        The store's folder.
    run : int or str, optional
        The number or the identifier of an earlier run to open instead; `runs` lists them. Its
        tables stay until `clean` is asked to drop them, and its stars' arrays until any `clean`.

    Raises
    ------
    UsageError
        If the folder is not a store, or holds no such run.

    Examples
    --------
    >>> store = corrpipe.Store("store")
    >>> store.targets
    ['SCI 01', 'SCI 02']
    """

    def __init__(self, path: PathLike, run: int | str | None = None) -> None:
        self.path = arguments.path("store", path).absolute()
        self._memory: dict[Any, Any] = {}
        layout.require_store(self.path)
        self._earlier = None if run is None else find_run(self.path, run)
        self._published = Publication(self.path, None, self._earlier)
        if layout.RUN not in self._published and layout.CURRENT not in self._published:
            raise UsageError(f"{self.path} holds no finished run yet")
        self._number = run_number(self.path, self._published)

    @functools.cached_property
    def _state(self) -> dict[str, Any]:
        return self._published.state | {"run_number": self._number}

    def _entry(self, group: str, name: str, stage: str) -> str:
        """The key of a star or a calibrator, whose artefact of `stage` is about to be read."""
        found = (keys.get(form(name)) for form, keys in _spellings(self, group))
        key = next(filter(None, found), None)
        if key is None:
            hint = star_suggestion(name, (entry["name"] for entry in self._state[group].values()))
            raise UsageError(f"'{name}' is not among the store's {group}{hint}")
        made = self._state[group][key]["artefacts"].get(stage)
        if self._earlier and made and not Artefact(self.path, stage, made).is_whole():
            raise UsageError(
                f"the arrays of {name} in run {self._number} are no longer in the store, as after "
                "'clean'; its tables are, and running its catalogue makes them again"
            )
        return key

    @property
    def run(self) -> Run:
        """The run that this object gives: its identifier, version, settings and catalogue.

        Examples
        --------
        >>> run = corrpipe.Store("store").run
        >>> print(run.version == corrpipe.__version__, len(run.identifier))
        True 12
        """
        return describe_run(self.path, self._published)

    def runs(self) -> list[Run]:
        """The runs that the store keeps, up to this one.

        Returns
        -------
        list of Run
            The oldest first.

        Examples
        --------
        >>> first = corrpipe.Store("store").runs()[0]
        >>> corrpipe.Store("store", run=first.number).targets
        ['SCI 01', 'SCI 02']
        """
        folders = earlier_folders(self.path, self._published)
        earlier = (Publication(self.path, folder=folder) for folder in folders)
        return [*(describe_run(self.path, p) for p in earlier), self.run]

    @property
    def tables(self) -> list[str]:
        """The names that `table` takes.

        Examples
        --------
        >>> "results" in corrpipe.Store("store").tables
        True
        """
        names = [n.removesuffix(".ecsv") for n in self._published.names if n.endswith(".ecsv")]
        return [*names, PAIRS] if LOADINGS in names and PAIRS not in names else names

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
        key = self._entry("stars", arguments.text("name", name), "calibrate")
        return Star(self.path, self._state, key)

    def table(self, name: str = "results") -> "Table":
        """A result table.

        Parameters
        ----------
        name : str, default "results"
            One of `tables`, such as results, stars, nights, budget, calibrators or changes.
            star_covariance has a row for each pair of stars; for thousands of stars, use
            `diameter_covariance` or star_loadings.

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
        if arguments.text("name", name) not in self.tables:
            problem = f"there is no table '{name}'{suggestion(name, self.tables)}"
            if self.run.version != __version__:
                problem += f" (release {self.run.version} made this run; a new run may write it)"
            raise UsageError(problem)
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
        if LOADINGS in self.tables:
            covariance = StarCovariance(rows_of(self, LOADINGS))
            return covariance.names, covariance.matrix()
        return matrix_of_pairs(self.table(PAIRS))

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
        return stellar_covariance(quantities, self.table("stars"), *self.diameter_covariance())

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
        key = self._entry("calibrators", arguments.text("calibrator", calibrator), "check")
        entry = self._state["calibrators"][key]
        if "check" not in entry["artefacts"]:
            raise UsageError(f"{entry['name']} has no data in the store: {entry['failure']}")
        artefact = Artefact(self.path, "check", entry["artefacts"]["check"])
        units = {"setup": "", "stations": "", "channel": "", "mjd": "d", "wavelength_m": "m"}
        table = table_of(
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
def _spellings(store: Store, group: str) -> list[tuple[Callable[[str], str], dict[str, str]]]:
    """Ever looser forms of a name, and the key of each star or calibrator by that form."""
    entries = store._state[group]
    spellings = [(entry["name"], key) for key, entry in entries.items()]
    spellings += [item for item in store._state["aliases"].items() if item[1] in entries]
    spellings.reverse()  # so that the first wins
    # An older store's keys told more spellings apart, so they are matched afresh.
    forms: list[Callable[[str], str]] = [str, cased_key, name_key]
    return [(form, {form(spelling): key for spelling, key in spellings}) for form in forms]


def _text(store: Store, name: str) -> str:
    if name == PAIRS and LOADINGS in store.tables:
        return "".join(StarCovariance(rows_of(store, LOADINGS)).table_text())
    return store._published.read(f"{name}.ecsv").decode()


@remembered
def _rows(store: Store, name: str) -> EcsvRows:
    return EcsvRows(_text(store, name) if name in store.tables else "")


def rows_of(store: Store, table: str, target: str | None = None) -> list[dict[str, Any]]:
    """A table's rows, or those whose first cell is `target`; none if the run has no such table.

    For corrpipe's own use. It needs no astropy, and a star's rows cost the same among any number.
    """
    return _rows(store, table).all() if target is None else _rows(store, table).of(target)


@remembered
def _read_table(store: Store, name: str) -> "Table":
    from astropy.table import Table

    try:
        table = Table.read(_text(store, name).splitlines(), format="ascii.ecsv")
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
    """The store that a star was read from, opened anew at that run, for corrpipe's own use."""
    return Store(star._root, star._state["run_number"])


def setups_of(artefact: Artefact) -> list[SetUp]:
    """The key and night of each set-up that a star's or a calibrator's points refer to."""
    stored = artefact.manifest["provenance"]["job"]["star"]["setups"]
    return [SetUp(setup["key"], setup["night"]) for setup in stored]


def store_state(store: Store | Star) -> dict[str, Any]:
    """The content of current.json, for corrpipe's own use."""
    return store._state
