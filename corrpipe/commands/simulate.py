"""`simulate`."""

import os
from collections import defaultdict
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from corrpipe.core.errors import UsageError
from corrpipe.data.names import suggestion
from corrpipe.formats.ecsv import Schema, ecsv_text
from corrpipe.formats.files import write_atomically, writing_to
from corrpipe.formats.oifits_writer import write_scans
from corrpipe.simulation.design import PRESETS, Design
from corrpipe.simulation.observing import SimulatedSurvey

_TRUTH: Schema = {
    "target": (str, ""),
    "role": (str, ""),
    "diameter_mas": (float, "mas"),
    "catalog_diameter_mas": (float, "mas"),
    "bad_baseline": (str, ""),
}


def _catalog(survey: SimulatedSurvey) -> str:
    lines = [
        "# A simulated survey. The true diameters are in truth.ecsv.",
        "data:",
        "  - files: nights/*/*.fits",
        "    kind: scans",
        "calibrators:",
    ]
    for star in (star for star in survey.stars if star.is_calibrator):
        error = max(star.catalog_mas * survey.design.calibrator_error, 1e-5)
        lines.append(f"  {star.name}: {{diameter_mas: {star.catalog_mas}, error_mas: {error:.5f}}}")
    return "\n".join(lines) + "\n"


def simulate(
    folder: str | os.PathLike[str],
    *,
    preset: str = "small",
    file_per_star: bool = False,
    **options: Any,
) -> Path:
    """Write a simulated survey in a new folder, and return the path of its catalogue.

    The folder gets ``nights/DATE/*.fits``, ``data_catalog.yaml`` and ``truth.ecsv``. There is a
    file per observation, or with `file_per_star` one per star and night. `options` change the
    ``"small"`` or ``"paper"`` preset; ``corrpipe simulate --help`` lists them.
    """
    if preset not in PRESETS:
        raise UsageError(f"there is no preset '{preset}'{suggestion(preset, PRESETS)}")
    known = [item.name for item in fields(Design)]
    for name in options.keys() - known:
        raise UsageError(f"there is no option '{name}'{suggestion(name, known)}")
    survey, root = SimulatedSurvey(replace(PRESETS[preset], **options)), Path(folder)
    if root.is_file() or any(
        (root / n).exists() for n in ("nights", "data_catalog.yaml", "truth.ecsv")
    ):
        raise UsageError(f"{root} already holds a survey or is a file; choose a new folder")

    for date, observations in survey.nights():
        with writing_to(root):
            (root / "nights" / date).mkdir(parents=True)
        files = defaultdict(list)
        for number, scans in enumerate(observations):
            name = scans.target.replace(" ", "_")
            files[name if file_per_star else f"{number:03d}_{name}"].append(scans)
        for name, listed in files.items():
            write_scans(root / "nights" / date / f"{name}.fits", listed)
    rows = [
        (
            s.name,
            "calibrator" if s.is_calibrator else "science",
            s.true_mas,
            s.catalog_mas,
            s.bad_baseline or "none",
        )
        for s in survey.stars
    ]
    write_atomically(root / "truth.ecsv", ecsv_text(_TRUTH, rows).encode())
    write_atomically(root / "data_catalog.yaml", _catalog(survey).encode())
    return root / "data_catalog.yaml"
