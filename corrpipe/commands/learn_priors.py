"""`systematics`: the priors of SYS/ML, learned from a store."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from corrpipe.calibration.band_means import BandMeans
from corrpipe.calibration.noise_model import Visibilities
from corrpipe.catalog.systematics import systematics_text
from corrpipe.core.arguments import PathLike
from corrpipe.core.errors import UsageError
from corrpipe.core.threads import one_blas_thread
from corrpipe.data.names import short_list
from corrpipe.fitting.models import DEFAULT_MODEL
from corrpipe.fitting.result import Fit
from corrpipe.fitting.sysml.learning import Load, learn_priors, learn_transfer_priors
from corrpipe.fitting.sysml.linear import LinearisationPoint, Linearised, Model
from corrpipe.fitting.sysml.peak import find_peak
from corrpipe.fitting.sysml.priors import Prior, Systematics
from corrpipe.fitting.sysml.transfer_errors import calibrators_by_setup
from corrpipe.formats.files import write_atomically
from corrpipe.sources.darkening import LimbDarkening
from corrpipe.sources.discs import UNIFORM_DISC, Source
from corrpipe.stages.check import CHECK
from corrpipe.stages.fit import FIT
from corrpipe.store.artefact import Artefact
from corrpipe.store.groups import GroupReader
from corrpipe.store.outputs import output_path
from corrpipe.store.reader import Store, setups_of, store_state
from corrpipe.store.stars import read_interpolator, read_measured_calibrator, read_visibilities

# Stars are kept in memory up to so many points, and the rest are read again at each step.
_KEPT_POINTS = 150_000
# Enough to settle what calibrators can say; they only inform the science stars' own result.
_MOST_CALIBRATORS = 200
_MOST_SETUPS = 300


class _Sample(NamedTuple):
    name: str
    read: Callable[[], Visibilities | None]
    source: Source
    fit: Fit
    usable: bool


def _read_star(artefact: Artefact) -> Visibilities:
    return read_visibilities(GroupReader(artefact))


def _stars(store: Store) -> Iterator[_Sample]:
    jackknife = store.table("jackknife")
    flagged = set(jackknife["target"][jackknife["flagged"] & (jackknife["kind"] == "baseline")])
    # The rows of a star all give one disc, with any fitted coefficients at their best values.
    discs = dict(store.table().iterrows("target", "source_model"))
    for entry in store_state(store)["stars"].values():
        name, keys = entry["name"], entry["artefacts"]
        if "fit" in keys:
            read = functools.partial(
                _read_star, Artefact(store.path, "calibrate", keys["calibrate"])
            )
            record = FIT.read(Artefact(store.path, "fit", keys["fit"]))
            usable = bool(record.details and record.details.shows_the_instrument)
            source = LimbDarkening.parse(discs[name], record.darkening.source.bands)
            fit = record.fits[DEFAULT_MODEL]
            yield _Sample(name, read, source, fit, usable and name not in flagged)


def _calibrators(store: Store) -> Iterator[_Sample]:
    flagged = dict(store.table("calibrators").iterrows("calibrator", "flagged"))
    entries = [e for e in store_state(store)["calibrators"].values() if "check" in e["artefacts"]]
    for entry in entries[:: len(entries) // _MOST_CALIBRATORS + 1]:
        artefact = Artefact(store.path, "check", entry["artefacts"]["check"])
        read = functools.partial(read_measured_calibrator, artefact)
        fit = CHECK.read(artefact).fit
        yield _Sample(
            entry["name"], read, UNIFORM_DISC, fit, not (fit.cautions or flagged[entry["name"]])
        )


def _transfer_priors(store: Store) -> list[Prior]:
    """From the calibrators of each set-up, as the star that used the most of them saw them."""
    found: dict[str, dict[str, BandMeans]] = defaultdict(dict)
    for entry in store_state(store)["stars"].values():
        if "calibrate" not in entry["artefacts"]:
            continue
        artefact = Artefact(store.path, "calibrate", entry["artefacts"]["calibrate"])
        interpolator = read_interpolator(GroupReader(artefact))
        for number, means in calibrators_by_setup(interpolator).items() if interpolator else ():
            key = setups_of(artefact)[number].key
            own = found[store_state(store)["setups"][key]["family"]]
            if key not in own or len(means.level) > len(own[key].level):
                own[key] = means
    priors = []
    for instrument, by_setup in sorted(found.items()):
        setups = list(by_setup.values())
        priors += learn_transfer_priors(instrument, setups[:: len(setups) // _MOST_SETUPS + 1])
    return priors


class _Pool:
    """The stars that can be learned from, each linearised under the `known` systematics."""

    def __init__(self, known: Systematics) -> None:
        self._known, self._points = known, 0
        self.instruments: set[str] = set()
        self.left_out: list[str] = []

    def _model(self, sample: _Sample) -> Model:
        visibilities = sample.read()
        assert visibilities is not None
        return Model.of(visibilities, sample.source, self._known)

    def _again(self, sample: _Sample, about: LinearisationPoint) -> Linearised:
        return Linearised(self._model(sample), about)

    def add(self, samples: Iterator[_Sample]) -> list[Load]:
        loads: list[Load] = []
        for sample in (sample for sample in samples if not sample.fit.reason):
            if not sample.usable:
                self.left_out.append(sample.name)
                continue
            model = self._model(sample)
            if len(model.hidden):
                linear = find_peak(model, model.start(sample.fit.squared_mas2)).estimate.linear
                self.instruments.update(model.structure.sharing.instruments)
                self._points += len(linear.v2)
                if self._points <= _KEPT_POINTS:
                    loads.append(functools.partial(lambda kept: kept, linear))
                else:
                    loads.append(functools.partial(self._again, sample, linear.about))
        return loads


def systematics(store: PathLike, output: PathLike) -> Path:
    """Learn the priors of SYS/ML from a store's stars and calibrators, for each instrument.

    Stars that are flagged, far from any disc, or without one converged fit are left out, and the
    file names them. The learning starts from the default priors, not from the store's.

    Parameters
    ----------
    store : path
        The folder of a finished run.
    output : path
        The YAML file to write. Its one key, ``systematics``, goes in a catalogue.

    Returns
    -------
    Path
        The file written.

    Raises
    ------
    UsageError
        If the store has no star to learn from.

    Examples
    --------
    >>> path = corrpipe.systematics("store", "priors.yaml")
    >>> print(path.read_text())
    # Learned from 2 stars and ... calibrators.
    ...systematics:
    ...
    """
    opened = Store(store)
    path = output_path(opened, output)
    settings = store_state(opened)["settings"]
    if "systematics" not in settings:
        raise UsageError(f"{opened.path} was made by an earlier release; run its catalogue again")
    with one_blas_thread():
        # First, so that the stars' own terms take only what the calibrators leave unexplained.
        transfer_priors = _transfer_priors(opened)
        known = replace(Systematics.from_settings(settings), priors=tuple(transfer_priors))
        pool = _Pool(known)
        stars, calibrators = pool.add(_stars(opened)), pool.add(_calibrators(opened))
        if not (stars or calibrators or transfer_priors):
            raise UsageError(
                f"{opened.path} has no star to learn from: each is flagged or no disc, "
                "or has a covariance that already holds its systematics"
            )
        priors = learn_priors(stars, calibrators, pool.instruments, known.wavelength_error)
    comments = [f"Learned from {len(stars)} stars and {len(calibrators)} calibrators."]
    if pool.left_out:
        comments.append(
            f"Left out, as flagged, unsettled or far from a disc: {short_list(pool.left_out, 50)}."
        )
    write_atomically(path, systematics_text(priors + transfer_priors, comments).encode())
    return path
