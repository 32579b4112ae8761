"""The limb-darkening laws. Each is a sum of powers of μ, so its visibility has a closed form."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from corrpipe.data.names import suggestion
from corrpipe.sources.profile import PROFILE

PowersOfMu = list[tuple[float, float]]
# Published coefficients are fits, whose intensities overshoot 0 and 1 a little.
_OVERSHOOT = 0.1
_STEEPEST = 4


@dataclass(frozen=True)
class Law:
    """`terms(*coefficients)` gives I(μ) = Σ a μ^α as the pairs (a, α).

    `symbols` name the coefficients as Claret's tables do. A fitted one has a Gaussian prior,
    about its `typical` value and `spread` wide. `limits` are those of a law's only coefficient.
    The `leading` coefficient darkens the limb about as the linear law's u does.
    """

    symbols: tuple[str, ...]
    terms: Callable[..., PowersOfMu]
    typical: tuple[float, ...] = ()
    spread: float = 0.4
    limits: tuple[float, float] | None = None
    leading: int = 0


LAWS = {
    "uniform": Law((), lambda: [(1, 0)]),
    "linear": Law(("u",), lambda u: [(1 - u, 0), (u, 1)], (0.45,), limits=(0, 1)),
    "power": Law(("alpha",), lambda alpha: [(1, alpha)], (0.35,), limits=(0, _STEEPEST)),
    "power-2": Law(("c", "alpha"), lambda c, alpha: [(1 - c, 0), (c, alpha)], (0.6, 0.6)),
    "quadratic": Law(
        ("a", "b"), lambda a, b: [(1 - a - b, 0), (a + 2 * b, 1), (-b, 2)], (0.3, 0.25)
    ),
    "square-root": Law(("c", "d"), lambda c, d: [(1 - c - d, 0), (d, 0.5), (c, 1)], (0.1, 0.55)),
    "four-term": Law(
        ("a1", "a2", "a3", "a4"),
        lambda *a: [(1 - sum(a), 0), *((a[k], (k + 1) / 2) for k in range(4))],
        (0.6, 0.1, 0.0, -0.05),
        leading=1,
    ),
}
_SPELLINGS = {name.replace("-", ""): name for name in (*LAWS, PROFILE)}
_SPELLINGS |= {"sqrt": "square-root", "4term": "four-term", "claret": "four-term"}


def law_named(text: str) -> str:
    """PROFILE or a key of LAWS, however it is spaced, hyphenated or cased; else ValueError."""
    plain = "".join(c for c in text.lower() if c not in " -_")
    if plain not in _SPELLINGS:
        names = *LAWS, PROFILE
        raise ValueError(
            f"'{text}' is not one of the limb-darkening laws {', '.join(names)}"
            + suggestion(text, names)
        )
    return _SPELLINGS[plain]


def check_count(name: str, count: int) -> None:
    """Raise ValueError unless the law takes so many coefficients."""
    symbols = LAWS[name].symbols
    if count != len(symbols):
        wanted = f"{len(symbols)} ({', '.join(symbols)})" if symbols else "none"
        raise ValueError(
            f"found {count} coefficient{'s' * (count != 1)}; the {name} law takes {wanted}"
        )


def impossibility(name: str, coefficients: Sequence[float]) -> str:
    """Why no star has these coefficients, or ''."""
    law = LAWS[name]
    if law.limits:
        (lowest, highest), (value,) = law.limits, coefficients
        if lowest <= value <= highest:
            return ""
        return f"the {name} law takes a coefficient from {lowest} to {highest}, not {value:g}"
    if any(not 0 <= power <= _STEEPEST for _, power in law.terms(*coefficients)):
        return f"the {name} law takes an exponent from 0 to {_STEEPEST}, not {coefficients[-1]:g}"
    mu = np.linspace(0, 1, 101)
    intensity = sum((a * mu**power for a, power in law.terms(*coefficients)), np.zeros(len(mu)))
    worst = int(np.abs(intensity - 0.5).argmax())
    if abs(intensity[worst] - 0.5) <= 0.5 + _OVERSHOOT:
        return ""
    return (
        f"with these coefficients the {name} law gives an intensity of {intensity[worst]:.2f} at "
        f"μ = {mu[worst]:g}; it must lie between 0 and the centre's 1"
    )
