"""The last step of every reader: naming and keying an observation."""

import hashlib
import math
from dataclasses import replace

import numpy as np

from corrpipe.core.keys import content_key
from corrpipe.data.names import name_key
from corrpipe.data.observation import Measurements, Mode, Observation, ObservationInfo, Row
from corrpipe.data.sky import DAY_S, Site


def _rows(v2: Measurements) -> tuple[Row, ...]:
    names, starts, counts = np.unique(v2.points.stations, return_index=True, return_counts=True)
    value = v2.points.value.astype(np.float32)
    length_mm = np.nan_to_num(1000 * v2.points.frequency * v2.points.wavelength_m)
    return tuple(
        Row(
            str(name),
            hashlib.sha256(value[at : at + count].tobytes()).hexdigest()[:8],
            int(count),
            round(length_mm[at]),
        )
        for name, at, count in zip(names, starts, counts, strict=True)
    )


def make_observation(
    target: str,
    kind: str,
    mode: Mode,
    v2: Measurements,
    closure: Measurements,
    *,
    start_mjd: float,
    duration_s: float = 1.0,
    pointing_deg: float = math.nan,
    calibrated: bool = True,
    has_systematics: bool = False,
    linked: bool = False,
    array: str = "",
    ra_deg: float = math.nan,
    dec_deg: float = math.nan,
    site: Site | None = None,
    stated_xyz_m: tuple[float, float, float] | None = None,
    seeing_arcsec: float = math.nan,
    tau0_ms: float = math.nan,
) -> Observation:
    """`linked` says that OI_CORR may tie it to other observations of its file."""
    v2, closure = (
        replace(
            part,
            points=replace(
                part.points,
                pointing_deg=np.full(len(part.points), pointing_deg),
                has_systematics=np.full(len(part.points), has_systematics),
            ),
        )
        for part in (v2, closure)
    )
    # The offset keeps round times away from the edge between two seconds.
    second = round(start_mjd * DAY_S + 0.237) if math.isfinite(start_mjd) else 0
    # Scans of one star at one time are the same light, and share their draws.
    own = None if v2.scans is not None else np.sort(v2.points.value.astype(np.float32))
    stream = content_key(name_key(target), second, mode.arm, own)
    info = ObservationInfo(
        target=target,
        kind=kind,
        calibrated=calibrated,
        mode=mode,
        mjd=float(v2.points.mjd.mean()),
        duration_s=duration_s,
        pointing_deg=pointing_deg,
        rows=_rows(v2),
        n_closure_points=len(closure.points),
        n_bootstraps=0 if v2.bootstraps is None else v2.bootstraps.shape[1],
        linked=linked,
        array=array,
        ra_deg=ra_deg,
        dec_deg=dec_deg,
        site=site,
        stated_xyz_m=stated_xyz_m,
        seeing_arcsec=seeing_arcsec,
        tau0_ms=tau0_ms,
    )
    return Observation(info, stream, v2, closure)
