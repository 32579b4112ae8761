"""The checks of a star that was fitted in memory. They are a run's, and are made on first use."""

import functools
from dataclasses import dataclass
from typing import Any

from corrpipe.calibration.closure import asymmetry
from corrpipe.core.notice import Notice
from corrpipe.core.threads import one_blas_thread
from corrpipe.fitting.models import DEFAULT_MODEL
from corrpipe.fitting.problem import Problem
from corrpipe.fitting.shape.checks import Shape
from corrpipe.library.data import Data
from corrpipe.results.fit_warnings import darkening_warning, fit_warnings
from corrpipe.results.records import CLOSURE_CHANCE, StarRecords
from corrpipe.results.shape import shape_cells, star_shape_warnings
from corrpipe.results.splits import disagreements
from corrpipe.results.star_cautions import CAUTIONS, cautions_of
from corrpipe.stages.fit import FIT, FitRecord
from corrpipe.stages.nights import NIGHTS, NightsRecord, check_splits
from corrpipe.stages.shape import check_fitted


@dataclass(frozen=True, eq=False)
class StarChecks:
    data: Data
    problem: Problem
    record: FitRecord
    shape_checks: tuple[str, ...]
    input_warnings: list[Notice]

    @functools.cached_property
    def _splits(self) -> NightsRecord:
        with one_blas_thread():
            return check_splits(self.problem, self.record)

    @functools.cached_property
    def _shape(self) -> Shape | None:
        if not self.shape_checks:
            return None
        with one_blas_thread():
            checked = check_fitted(self.problem, self.record, self.data._closure)
        return checked.shape.only(self.shape_checks)

    def cautions(self) -> tuple[str, ...]:
        """What a run's calibration would find comes with the data."""
        by_stage = {FIT.name: self.record, NIGHTS.name: self._splits}
        records = StarRecords(by_stage, "", [], shape=self._shape)
        words = {*cautions_of(records, DEFAULT_MODEL).split(), *self.data._cautions}
        if asymmetry(self.data._closure)[1] < CLOSURE_CHANCE:
            words.add("asymmetric")
        return tuple(word for word in CAUTIONS if word in words)

    def warnings(self) -> list[Notice]:
        record, target = self.record, self.data.target
        assert record.details
        said = list(darkening_warning(record))
        said += fit_warnings(record.fits[DEFAULT_MODEL], record.details)
        said += [(message, "") for message in disagreements(self._splits).values()]
        warnings = self.input_warnings + [Notice(target, *item) for item in said]
        if self._shape:
            warnings += star_shape_warnings(target, self._shape)
        return warnings

    def shape_row(self) -> dict[str, Any]:
        return shape_cells(self._shape) if self._shape else {}
