"""The covariance between stars: its low-rank table, and the file that spells out every pair."""

import contextlib
import os
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

from corrpipe.catalog.catalog import Catalog
from corrpipe.core.errors import DamageError
from corrpipe.core.notice import Note, Notice
from corrpipe.fitting.models import DEFAULT_MODEL
from corrpipe.results.records import Records
from corrpipe.results.schema import MAS, TEXT, ResultTable, Row
from corrpipe.stages.fit import FIT
from corrpipe.store.covariance import KINDS, LOADINGS, PAIRS, StarCovariance
from corrpipe.store.layout import checksum
from corrpipe.store.publication import Content, Publication

_MANY_STARS = 1000


def _loadings(records: Records, _: Catalog) -> Iterator[Row]:
    """How far each shared cause, at one σ, moves each diameter: ∂θ = ∂θ²/2θ."""
    calibrators, wavelength = KINDS
    for star in records.stars.values():
        fit, record, setups = star.fit(DEFAULT_MODEL), star.record(FIT), star.subject.job.setups
        budget = record.budget if record else None
        if fit.status != "ok" or not budget:
            continue
        shifts = [
            (calibrators, shared.name, shift)
            for shared, shift in zip(budget.shared, budget.mode_shifts, strict=True)
            if shared.scope == "survey"
        ]
        shifts += [(wavelength, setups[k].key, s) for k, s in budget.wavelength_shifts.items()]
        shifts += [(wavelength, f"all of {name}", s) for name, s in budget.common_shifts.items()]
        for kind, cause, shift_mas2 in shifts:
            yield {
                "target": star.name,
                "kind": kind,
                "cause": cause,
                "loading_mas": shift_mas2 / (2 * fit.diameter_mas),
                "diameter_err_mas": fit.diameter_err_mas,
            }


STAR_LOADINGS = ResultTable(
    _loadings,
    {"target": TEXT, "kind": TEXT, "cause": TEXT, "loading_mas": MAS, "diameter_err_mas": MAS},
)


def pairs_file(rows: Sequence[Row], loadings: bytes, last: Publication) -> Content:
    """star_covariance.ecsv. With the `last` run's loadings, it is that run's file."""
    name = f"{PAIRS}.ecsv"

    def write(path: Path) -> None:
        if last.checksum_of(name) and last.checksum_of(f"{LOADINGS}.ecsv") == checksum(loadings):
            with contextlib.suppress(DamageError):
                last.check(name)
                source = last.path(name).resolve()
                try:
                    os.link(source, path)
                except OSError:
                    shutil.copyfile(source, path)
                return
        with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as stream:
            stream.writelines(StarCovariance(rows).table_text())

    return write


def size_notes(n_stars: int, catalog: Catalog) -> list[Notice]:
    if catalog.outputs != "full" or n_stars < _MANY_STARS:
        return []
    advice = f"With 'outputs: lean' only {LOADINGS}.ecsv is written, and Store expands it."
    return [Note(f"{PAIRS}.ecsv", f"it has a row for each pair of {n_stars} stars", advice)]
