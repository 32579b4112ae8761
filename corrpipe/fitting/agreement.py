"""Whether parts of a star's data, each fitted alone, give the same θ².

The parts' θ² have the covariance

    diag(s) R diag(s) + S Sᵀ.

S, (part, cause), is the shift of each θ² for +1σ in each cause of known size that they share, such
as a calibrator's diameter. s is the rest of each part's own error, and R the correlation that the
errors within a night give it. With W the inverse of that covariance, and P that with the mean
projected out, a part's *pull* is (Pθ²)ₖ/√Pₖₖ: its offset from the others' best estimate, in σ.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from corrpipe.core.arrays import Array, members
from corrpipe.fitting.result import FALSE_ALARM_RATE, Fit

# Keeps the covariance positive, should a part's error be all its calibrators'.
_LEAST_OWN_SHARE = 1e-3


@dataclass(frozen=True)
class PartFit:
    """A shift is the change of θ² in mas² for +1σ in a cause that parts may share.

    The `inner_shifts` are part of the error of `fit`, and the `outer_shifts` are not.
    """

    fit: Fit
    inner_shifts: list[float] = field(default_factory=list)
    outer_shifts: dict[str, float] = field(default_factory=dict)


def covariance_of(parts: Sequence[PartFit], correlation: Array) -> Array:
    """Of the parts' θ², in mas⁴. `correlation` is R."""
    causes = sorted({cause for part in parts for cause in part.outer_shifts})
    inner = np.array([part.inner_shifts for part in parts])
    outer = np.array([[part.outer_shifts.get(cause, 0.0) for cause in causes] for part in parts])
    variances = np.square([part.fit.squared_err_mas2 for part in parts])
    own = np.sqrt(np.maximum(variances - (inner**2).sum(axis=1), _LEAST_OWN_SHARE * variances))
    return np.outer(own, own) * correlation + inner @ inner.T + outer @ outer.T


def _pulls(squared: Array, covariance: Array) -> Array:
    weights = np.linalg.inv(covariance)
    sums = weights.sum(axis=1)
    projected = weights - np.outer(sums, sums) / sums.sum()
    return projected @ (squared - squared.mean()) / np.sqrt(projected.diagonal())


def _tests(count: int) -> int:
    return count if count > 2 else count - 1  # two parts have one pull between them


def largest_pull(tests: int) -> float:
    """The limit that the largest of so many pulls passes for FALSE_ALARM_RATE of sound stars."""
    return float(-special.ndtri((1 - (1 - FALSE_ALARM_RATE) ** (1 / tests)) / 2))


def judge(
    parts: Sequence[PartFit], families: Sequence[str], correlation: Array | None = None
) -> tuple[Array, Array]:
    """Each part's pull against the others of its family, or NaN; and whether it is flagged.

    A bad part drags the others' pulls, so the worst is set aside and the rest are judged again. A
    flagged part keeps the pull that flagged it, and the others have theirs against those that are
    left. Of a last pair, either may be at fault.
    """
    pulls, flagged = np.full(len(parts), np.nan), np.zeros(len(parts), dtype=bool)
    fitted = np.flatnonzero([not part.fit.reason for part in parts])
    if len(fitted) < 2:
        return pulls, flagged
    if correlation is None:
        correlation = np.eye(len(parts))
    squared = np.array([part.fit.squared_mas2 for part in parts])
    codes = np.unique(np.array(families)[fitted], return_inverse=True)[1]
    groups = [fitted[own] for own in members(codes)]
    all_tests = sum(_tests(len(group)) for group in groups)
    for left in groups:
        other_tests = all_tests - _tests(len(left))
        covariance = covariance_of([parts[k] for k in left], correlation[np.ix_(left, left)])
        while len(left) > 1:
            pulls[left] = _pulls(squared[left], covariance)
            sizes = np.abs(pulls[left])
            if sizes.max() < largest_pull(other_tests + _tests(len(left))):
                break
            kept = (np.arange(len(left)) != sizes.argmax()) & (len(left) > 2)
            flagged[left[~kept]] = True
            left, covariance = left[kept], covariance[np.ix_(kept, kept)]
    return pulls, flagged
