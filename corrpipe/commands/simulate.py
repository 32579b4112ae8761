"""`simulate`."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from corrpipe.core import arguments
from corrpipe.core.arguments import PathLike
from corrpipe.core.errors import UsageError
from corrpipe.data.names import suggestion
from corrpipe.formats.files import write_atomically, writing_to
from corrpipe.formats.oifits.writer import write_scans
from corrpipe.formats.raw.writer import encode_raw
from corrpipe.formats.tables.ecsv import Schema, ecsv_text
from corrpipe.simulation.calibrated import CalibratedObservation, calibrate_night
from corrpipe.simulation.design import PRESETS, Design
from corrpipe.simulation.observing import SimulatedSurvey
from corrpipe.simulation.raw_design import RawDesign
from corrpipe.simulation.raw_night import CALIBRATOR_ERROR, RawNights

_TRUTH: Schema = {
    "target": (str, ""),
    "role": (str, ""),
    "diameter_mas": (float, "mas"),
    "catalog_diameter_mas": (float, "mas"),
    "bad_baseline": (str, ""),
}
_CONVERTERS: dict[Any, Callable[[str, object], Any]] = {
    int: arguments.whole_number,
    float: arguments.number,
    str: arguments.text,
}


def _all_files(kind: str) -> list[str]:
    return ["  - files: nights/*/*.fits", f"    kind: {kind}"]


def _describe(root: Path, data: list[str], stars: Iterable[Any], calibrator_error: float) -> Path:
    """Write the truth, and the catalogue with those lines of `data`; return its path."""
    lines = ["# A simulated survey. The true diameters are in truth.ecsv.", "data:", *data]
    lines.append("calibrators:")
    rows = []
    for star in stars:
        name, stated = star.name, star.catalog_mas
        role = "calibrator" if star.is_calibrator else "science"
        rows.append(
            (name, role, star.true_mas, stated, getattr(star, "bad_baseline", "") or "none")
        )
        if star.is_calibrator:
            error = max(stated * calibrator_error, 1e-5)
            lines.append(f"  {name}: {{diameter_mas: {stated}, error_mas: {error:.5f}}}")
    write_atomically(root / "truth.ecsv", ecsv_text(_TRUTH, rows).encode())
    write_atomically(root / "data_catalog.yaml", ("\n".join(lines) + "\n").encode())
    return root / "data_catalog.yaml"


def _night_folder(root: Path, date: str) -> Path:
    with writing_to(root):
        (root / "nights" / date).mkdir(parents=True, exist_ok=True)
    return root / "nights" / date


def _write_raw(root: Path, nights: RawNights) -> Path:
    for date, exposure in nights.exposures():
        path = _night_folder(root, date) / exposure.file_name
        write_atomically(path, encode_raw(exposure), durable=False)
    return _describe(root, _all_files("raw"), nights.stars, CALIBRATOR_ERROR)


def _write_scans(root: Path, survey: SimulatedSurvey, file_per_star: bool) -> Path:
    observed = set()
    for date, observations in survey.nights():
        observed |= {scans.target for scans in observations}
        folder, files = _night_folder(root, date), defaultdict(list)
        for number, scans in enumerate(observations):
            name = scans.target.replace(" ", "_")
            files[name if file_per_star else f"{number:03d}_{name}"].append(scans)
        for name, listed in files.items():
            write_scans(folder / f"{name}.fits", listed)
    # A short schedule does not reach all of a star's calibrators.
    stars = [star for star in survey.stars if star.name in observed]
    return _describe(root, _all_files("scans"), stars, survey.design.calibrator_error)


def _table_text(observations: list[CalibratedObservation], with_stations: bool) -> str:
    schema: Schema = {"target": (str, ""), "instrument": (str, ""), "MJD": (float, "")}
    schema |= {"B": (float, "m"), "wavelength": (float, "m"), "V2": (float, "")}
    schema |= {"V2_err": (float, "")} | ({"stations": (str, "")} if with_stations else {})
    rows = []
    for scans, length_m, v2, error, _ in observations:
        mjd = np.asarray(scans.mjd).mean()
        for (pair, channel), value in np.ndenumerate(v2):
            place = mjd, length_m[pair], np.asarray(scans.wavelength_m)[channel]
            row = scans.target, scans.instrument, *place, value, error[pair, channel]
            rows.append((*row, "-".join(scans.pairs[pair])) if with_stations else row)
    return ecsv_text(schema, rows)


def _write_tables(root: Path, survey: SimulatedSurvey) -> Path:
    """A calibrated table for each star and night, whose entry names its calibrators."""
    data, used = [], set()
    for date, observations in survey.nights():
        by_star = defaultdict(list)
        for observation in calibrate_night(observations, survey.catalog_diameters_mas):
            by_star[observation.scans.target].append(observation)
        for star, own in by_star.items():
            path = _night_folder(root, date) / f"{star.replace(' ', '_')}.ecsv"
            write_atomically(path, _table_text(own, survey.design.calibrated == 1).encode())
            names = sorted({name for observation in own for name in observation.calibrators})
            label, listed = path.relative_to(root).as_posix(), ", ".join(names)
            data.append(f"  - {{files: {label}, kind: table, calibrators: [{listed}]}}")
            used |= {star, *names}
    stars = [star for star in survey.stars if star.name in used]
    return _describe(root, data, stars, survey.design.calibrator_error)


def simulate(
    folder: PathLike,
    *,
    preset: str = "small",
    file_per_star: bool = False,
    raw: bool = False,
    **options: Any,
) -> Path:
    """Write a simulated survey in a new folder.

    The folder gets ``nights/DATE/*.fits``, ``data_catalog.yaml`` and ``truth.ecsv``.

    Parameters
    ----------
    folder : path
        Where to write.
    preset : str, default "small"
        ``"small"`` or ``"paper"``.
    file_per_star : bool, default False
        One file per star and night, not one per observation.
    raw : bool, default False
        Write a small night of raw PIONIER frames, not per-scan OIFITS.
    **options
        Changes to the preset or the raw night; ``corrpipe simulate --help`` lists them.

    Returns
    -------
    Path
        The survey's catalogue, for `run`.

    Raises
    ------
    UsageError
        If an option is unknown or out of range, or the folder already holds a survey.

    Examples
    --------
    >>> print(corrpipe.simulate("survey", stars=1, nights=1, scans=20))
    survey/data_catalog.yaml
    """
    root, raw = arguments.path("folder", folder), arguments.flag("raw", raw)
    file_per_star = arguments.flag("file_per_star", file_per_star)
    if arguments.text("preset", preset) not in PRESETS:
        raise UsageError(f"there is no preset '{preset}'{suggestion(preset, PRESETS)}")
    if raw and (preset != "small" or file_per_star):
        raise UsageError("a raw night has no presets, and always has a file per exposure")
    known = {item.name: item.type for item in fields(RawDesign if raw else Design)}
    for name in options.keys() - known.keys():
        if hasattr(Design if raw else RawDesign, name):
            raise UsageError(f"the option '{name}' is {'not' if raw else 'only'} for raw nights")
        raise UsageError(f"there is no option '{name}'{suggestion(name, known)}")
    options = {name: _CONVERTERS[known[name]](name, value) for name, value in options.items()}
    design = RawDesign(**options) if raw else replace(PRESETS[preset], **options)
    if root.is_file() or any(
        (root / n).exists() for n in ("nights", "data_catalog.yaml", "truth.ecsv")
    ):
        raise UsageError(f"{root} already holds a survey or is a file; choose a new folder")
    if isinstance(design, RawDesign):
        return _write_raw(root, RawNights(design))
    if design.calibrated:
        return _write_tables(root, SimulatedSurvey(design))
    return _write_scans(root, SimulatedSurvey(design), file_per_star)
