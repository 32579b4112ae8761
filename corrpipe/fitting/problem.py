"""One star's fitting problem: what all its error models share."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from corrpipe.calibration.star_data import StarData
from corrpipe.core.arrays import Array, members
from corrpipe.fitting.result import NoFitError
from corrpipe.fitting.search import Start, global_search
from corrpipe.sources.discs import SourceModel, phase_squared

T = TypeVar("T")


class Problem:
    """A star's data, the source model and the relative wavelength error.

    If the data lack a calibrator, `whole` is the problem with it, whose answers are first guesses.
    `solutions` holds the small arrays that the full fit leaves for its jackknives.
    """

    def __init__(
        self,
        data: StarData,
        source: SourceModel,
        wavelength_error: float,
        whole: "Problem | None" = None,
    ) -> None:
        self.whole = whole
        self.data, self.source, self.wavelength_error = data, source, wavelength_error
        self.points = data.sample.points
        self.scale = phase_squared(self.points.frequency)
        self.baseline = self.points.baselines()
        self.baselines = members(self.baseline)
        self.solutions: dict[str, Array] = {}
        self._memory: dict[Hashable, Any] = {}

    @functools.cached_property
    def start(self) -> Start:
        return global_search(self.source, self.scale, self.points.value, self.data.variances)

    def solution(self, name: str, solve: Callable[[], Array]) -> Array:
        """A small result of the full fit. It is stored with the fit, so jackknives never refit."""
        if name not in self.solutions:
            self.solutions[name] = solve()
        return self.solutions[name]

    def shared(self, function: Callable[..., T], *arguments: Hashable) -> T:
        """`function(self, *arguments)`, computed once for all the models that need it."""
        key = (function, arguments)
        if key not in self._memory:
            try:
                self._memory[key] = function(self, *arguments)
            except NoFitError as error:
                # A copy, because a traceback would keep the failed attempt's matrices alive.
                self._memory[key] = NoFitError(str(error))
        if isinstance(self._memory[key], NoFitError):
            raise NoFitError(str(self._memory[key]))
        return self._memory[key]
