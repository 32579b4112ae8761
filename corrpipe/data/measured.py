"""What is known of a star besides its visibilities."""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self


class Measured(NamedTuple):
    """A value and its standard error."""

    value: float
    error: float = 0.0


@dataclass(frozen=True)
class StarProperties:
    """Stars of one `system` share the error of their parallax.

    `expected_diameter_mas` is only compared with the result: no fit sees it.
    """

    parallax_mas: Measured | None = None
    bolometric_flux_w_m2: Measured | None = None
    teff_k: Measured | None = None
    logg: Measured | None = None
    feh: Measured | None = None
    system: str | None = None
    expected_diameter_mas: Measured | None = None

    def completed_by(self, other: Self) -> Self:
        """These properties, with `other`'s where they are missing."""
        missing = (item.name for item in fields(self) if getattr(self, item.name) is None)
        return replace(self, **{name: getattr(other, name) for name in missing})


NEED_ERRORS = ("parallax_mas", "bolometric_flux_w_m2")
# No star lies outside these, so a value that does has the wrong unit. The lower end is open.
POSSIBLE = {
    "parallax_mas": (0.0, 1000.0),
    "bolometric_flux_w_m2": (0.0, 1e-6),
    "teff_k": (500.0, 300_000.0),
    "logg": (-3.0, 10.0),
    "feh": (-10.0, 3.0),
    "expected_diameter_mas": (0.0, 1000.0),
}
