"""`export`: a star's calibrated data as OIFITS 2 with OI_CORR."""

import math
import os
from pathlib import Path

import msgspec
import numpy as np

from corrpipe.core.arrays import Array, group_codes, members
from corrpipe.core.errors import UsageError
from corrpipe.core.limits import MAX_DENSE_POINTS
from corrpipe.core.threads import one_blas_thread
from corrpipe.data.names import suggestion
from corrpipe.data.points import Points
from corrpipe.fitting.darkening_fit import Settled
from corrpipe.fitting.models import DEFAULT_MODEL, ERROR_MODELS
from corrpipe.fitting.problem import Problem
from corrpipe.fitting.result import NoFitError
from corrpipe.fitting.sysml.default import summary_of
from corrpipe.fitting.sysml.priors import Systematics
from corrpipe.formats.headers import ERROR_MODEL_KEYWORD, SOURCE_MODEL_KEYWORD
from corrpipe.formats.oifits_rows import Target
from corrpipe.formats.oifits_writer import OifitsBuilder
from corrpipe.sources.darkening import LimbDarkening
from corrpipe.store.artefact import Artefact
from corrpipe.store.groups import GroupReader
from corrpipe.store.reader import Store, star_internals
from corrpipe.store.stars import read_closure_points, read_star

_CORRNAME = "CORRPIPE"


class _Layout:
    """Lays points out as table rows, and numbers every cell for OI_CORR."""

    def __init__(self, builder: OifitsBuilder, target: Target) -> None:
        self.builder, self.target, self.size = builder, target, 0

    def add(
        self, name: str, points: Points, values: Array, errors: Array, spectra: Points
    ) -> Array:
        """Add tables for `points`, with the channels of `spectra`; return each point's index."""
        index = np.zeros(len(points), dtype=int)
        for rows in members(points.setup):
            own = spectra[spectra.setup == points.setup[rows[0]]]
            wavelengths, first = np.unique(own.wavelength_m.astype(np.float32), return_index=True)
            # Text tables and bins with gaps give each row its own wavelengths.
            shared = len(wavelengths) <= 2 * (own.channel.max() + 1)
            parts = [rows] if shared else [rows[k] for k in members(points.observation[rows])]
            for part in parts:
                bandwidths = own.bandwidth_m[first]
                if not shared:
                    wavelengths, first_here = np.unique(
                        points.wavelength_m[part].astype(np.float32), return_index=True
                    )
                    bandwidths = points.bandwidth_m[part][first_here]
                index[part] = self._table(
                    name, points[part], values[part], errors[part], wavelengths, bandwidths
                )
        return index

    def _table(
        self,
        name: str,
        points: Points,
        values: Array,
        errors: Array,
        wavelengths: Array,
        bandwidths: Array,
    ) -> Array:
        channel = np.searchsorted(wavelengths, points.wavelength_m.astype(np.float32))
        # Two measurements of one row and channel, as a table may hold, need a row each.
        cell = group_codes(points.observation, points.stations, channel)
        repeat = np.zeros(len(points), dtype=int)
        for same in members(cell) if cell.max() + 1 < len(points) else ():
            repeat[same] = np.arange(len(same))
        row = group_codes(points.observation, repeat, points.stations)
        heads = points[np.unique(row, return_index=True)[1]]

        def grid(cells: Array) -> Array:
            table = np.full((len(heads), len(wavelengths)), np.nan)
            table[row, channel] = cells
            return table

        first = self.size + 1 + len(wavelengths) * np.arange(len(heads), dtype=np.int32)
        if name == "OI_VIS2":
            # Where only the baseline's length is known, it is laid along u.
            length = heads.frequency * heads.wavelength_m
            u, v = np.where(
                np.isnan(heads.u_m + heads.v_m), [length, 0 * length], [heads.u_m, heads.v_m]
            )
            columns = {
                "VIS2DATA": grid(values),
                "VIS2ERR": grid(errors),
                "CORRINDX_VIS2DATA": first,
            }
            columns |= {"UCOORD": u, "VCOORD": v}
        else:
            columns = {"T3AMP": grid(np.nan * values), "T3AMPERR": grid(np.nan * values)}
            columns |= {"T3PHI": grid(values), "T3PHIERR": grid(errors), "CORRINDX_T3PHI": first}
            columns |= {"U1COORD": heads.u_m, "V1COORD": heads.v_m}
            columns |= {"U2COORD": heads.second_u_m, "V2COORD": heads.second_v_m}
        columns["FLAG"] = np.isnan(grid(values))
        insname = self.builder.spectrum(wavelengths, bandwidths, int(points.setup[0]))
        stations = [label.replace("?-?", "?1-?2").split("-") for label in heads.stations]
        self.builder.add(
            name,
            insname,
            self.target,
            stations,
            np.nan_to_num(heads.mjd),
            columns,
            CORRNAME=_CORRNAME,
        )
        self.size += len(heads) * len(wavelengths)
        return first[row] + channel


def _correlations(covariance: Array, index: Array) -> tuple[Array, Array, Array]:
    i, j = np.nonzero(np.triu(covariance, 1))
    error = np.sqrt(covariance.diagonal())
    low, high = np.minimum(index[i], index[j]), np.maximum(index[i], index[j])
    order = np.lexsort((high, low))
    return low[order], high[order], (covariance[i, j] / (error[i] * error[j])).clip(-1, 1)[order]


def _darkening(store: Store, target: str, fitted: Artefact) -> Settled:
    if "darkening" in fitted.record:
        return msgspec.convert(fitted.record["darkening"], Settled)
    # Release 1.0.0 had one fixed coefficient, which its results give.
    laws = dict(store.table("results").iterrows("target", "source_model"))
    return Settled(LimbDarkening.parse(laws[target]))


def export(
    store: str | os.PathLike[str],
    target: str,
    output: str | os.PathLike[str],
    *,
    error_model: str = DEFAULT_MODEL,
) -> Path:
    """Write a star's calibrated V² and closure phases as OIFITS 2, and return the path.

    VIS2ERR and OI_CORR hold the final covariance of `error_model`, systematics included, so that
    a plain correlated least-squares fit of the file repeats that model's result.
    """
    name = "".join(error_model.upper().split())
    if name not in ERROR_MODELS:
        raise UsageError(f"there is no error model '{error_model}'{suggestion(name, ERROR_MODELS)}")
    opened = Store(store)
    star = opened.star(target)
    artefacts, entry = star_internals(star)
    if "fit" not in artefacts:
        raise UsageError(f"{star.name} was not fitted: {entry['failure']}")
    data, job = (
        read_star(artefacts["calibrate"]),
        artefacts["fit"].manifest["provenance"]["job"]["fit"],
    )
    points, darkening = data.sample.points, _darkening(opened, star.name, artefacts["fit"])
    # Release 1.0.0 knew no wavelength error common to all nights.
    systematics = msgspec.convert(job.get("systematics", {"common_error": 0.0}), Systematics)
    if len(points) > MAX_DENSE_POINTS:
        raise UsageError(
            f"{star.name} has {len(points)} points; OI_CORR is written for up to {MAX_DENSE_POINTS}"
        )
    if np.isnan(points.wavelength_m).any():
        raise UsageError(
            f"OIFITS needs wavelengths, which the table of {star.name} lacks; set wavelength_um"
        )
    problem = Problem(data, darkening.source, job["wavelength_error"], systematics=systematics)
    problem.held = darkening.held
    try:
        with one_blas_thread():
            v2, covariance = ERROR_MODELS[name].data_and_covariance(problem)
            values = summary_of(problem).place.values if name == DEFAULT_MODEL else problem.held
    except NoFitError as error:
        raise UsageError(f"{star.name} has no fit under {name}: {error}") from None

    law = str(darkening.source.held(values))
    header = {
        ERROR_MODEL_KEYWORD: (name, "error model held by VIS2ERR and OI_CORR"),
        SOURCE_MODEL_KEYWORD: (law, "disc that scales the covariance" * (len(law) < 34)),
    }
    builder = OifitsBuilder(
        entry["arrays"][0] if len(entry["arrays"]) == 1 else "MULTI", "CORRPIPE", header
    )
    layout = _Layout(builder, Target(star.name, *(entry["position_deg"] or (math.nan, math.nan))))
    closure = read_closure_points(GroupReader(artefacts["calibrate"]))
    spectra = Points.join([points, closure])
    index = layout.add("OI_VIS2", points, v2, np.sqrt(covariance.diagonal()), spectra)
    entries = [_correlations(covariance, index)]
    index = layout.add("OI_T3", closure, closure.value, closure.error, spectra)
    if 0 < len(closure) <= MAX_DENSE_POINTS:
        entries.append(_correlations(star.closure_covariance(), index))
    builder.add_correlations(
        _CORRNAME, layout.size, *map(np.concatenate, zip(*entries, strict=True))
    )
    builder.write(Path(output))
    return Path(output)
