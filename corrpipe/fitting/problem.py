"""One star's fitting problem: what all its error models share.

The task is to fit V²ᵢ ≈ V²(scaleᵢ·θ²) over the star's points i, where `scale` is (π B/λ)² per mas².
`baseline` is each point's baseline, and `baselines` lists the points of each. A `Problem` also
remembers what one error model has computed, for the others.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from corrpipe.calibration.star_data import StarData
from corrpipe.core.arrays import Array, members
from corrpipe.fitting.fringes import NO_FRINGES, lacks_fringes
from corrpipe.fitting.result import NoFitError
from corrpipe.fitting.search import global_search
from corrpipe.fitting.sysml.priors import Systematics
from corrpipe.sources.discs import Source, SourceModel, phase_squared

T = TypeVar("T")
_DEFAULT_SYSTEMATICS = Systematics()


class Problem:
    """A star's data, its source, and what is known of its systematics.

    If the data lack a calibrator, `whole` is the problem with it, whose answers are first guesses.
    `solutions` holds the small arrays that the full fit leaves for its jackknives.
    """

    def __init__(
        self,
        data: StarData,
        source: Source,
        systematics: Systematics = _DEFAULT_SYSTEMATICS,
        whole: "Problem | None" = None,
    ) -> None:
        self.whole, self.systematics = whole, systematics
        self.data, self.source = data, source
        self.points = data.sample.points
        self.scale = phase_squared(self.points.frequency)
        self.baseline = self.points.baselines()
        self.baselines = members(self.baseline)
        self.held: tuple[float, ...] | None = whole.held if whole else None
        self.solutions: dict[str, Array] = {}
        self._memory: dict[Hashable, Any] = {}

    @functools.cached_property
    def disc(self) -> SourceModel:
        """The source with its parameters at `held` or their priors, for the published models."""
        return self.source.at(self.points.wavelength_m, self.held)

    def require_fringes(self) -> None:
        """Any large enough disc fits noise about 0, so no model may give it a diameter."""
        # An exported file's errors hold its systematics, which say nothing of a detection.
        if self.points.has_systematics.all():
            return
        if lacks_fringes(self.data.noise, self.baseline):
            raise NoFitError(NO_FRINGES)

    @functools.cached_property
    def start(self) -> float:
        """The best θ² in mas² without correlations."""
        self.require_fringes()
        return global_search(self.disc, self.scale, self.points.value, self.data.variances)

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
