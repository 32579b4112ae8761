"""A star's fit, read back from a store of any release."""

import io

import msgspec
import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.fitting.darkening_fit import AdoptedDarkening
from corrpipe.fitting.models import DEFAULT_MODEL
from corrpipe.fitting.result import Fit
from corrpipe.fitting.sysml.linear import Model
from corrpipe.fitting.sysml.offsets import FittedPoints
from corrpipe.fitting.sysml.priors import Systematics
from corrpipe.fitting.sysml.solution import Summary, solve
from corrpipe.sources.darkening import LimbDarkening
from corrpipe.store.groups import GroupReader
from corrpipe.store.reader import Star, rows_of, star_internals, store_of, store_state
from corrpipe.store.stars import read_visibilities


def stored_darkening(star: Star) -> AdoptedDarkening:
    """The limb darkening with which a store's star was fitted."""
    record = star_internals(star)[0]["fit"].record
    if "darkening" in record:
        return msgspec.convert(record["darkening"], AdoptedDarkening)
    # Release 1.0.0 had one fixed coefficient, which its results give.
    row = rows_of(store_of(star), "results", star.name)[-1]
    return AdoptedDarkening(LimbDarkening.parse(row["source_model"]))


def has_summary(star: Star) -> bool:
    """Whether the store holds the sizes of the errors that today's SYS/ML has.

    Releases 1.0.0 and 1.1.0 had other terms, and did not record their sizes.
    """
    return "sigmas" in (star_internals(star)[0]["fit"].record.get("details") or {})


def fitted_points(star: Star) -> FittedPoints | None:
    """None if SYS/ML has no fit. Without `has_summary`, the errors' sizes are fitted anew."""
    artefacts = star_internals(star)[0]
    record = artefacts["fit"].record if "fit" in artefacts else {}
    fit = msgspec.convert(record.get("fits", {}).get(DEFAULT_MODEL), Fit | None)
    if fit is None or fit.reason:
        return None
    model = Model.of(
        read_visibilities(GroupReader(artefacts["calibrate"])),
        stored_darkening(star).source,
        Systematics.from_settings(store_state(star)["settings"]),
    )
    details = record.get("details") or {}
    values: Array = np.array(details.get("values", ()))
    if has_summary(star):
        solutions = np.load(io.BytesIO(artefacts["fit"].attachment("solutions.npz")))
        summary = Summary.from_array(solutions[DEFAULT_MODEL], model)
    else:
        summary = solve(model, model.start(fit.squared_mas2)._replace(values=values)).summary
    covariance = details.get("covariance", [[fit.squared_err_mas2**2]])
    return FittedPoints(model, summary, fit, values, np.array(covariance))
