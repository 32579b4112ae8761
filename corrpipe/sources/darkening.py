"""A star's limb darkening: a law for each band, whose coefficients may be uncertain or fitted."""

import contextlib
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from corrpipe.core.arrays import Array
from corrpipe.core.errors import DataError
from corrpipe.sources.discs import Disc, DiscsByBand, Parameter, SourceModel
from corrpipe.sources.laws import LAWS, check_count, law_named
from corrpipe.sources.profile import PROFILE, Profile

# A channel this close to a band, as a ratio of wavelengths, counts as in it.
BAND_MARGIN = 1.1
# A fit may stray past what stars have, so that its posterior stays Gaussian near the limits.
_COMPUTABLE = (-1.0, 2.0)
FIT = "fit"


@dataclass(frozen=True)
class Band:
    """A disc for a range of wavelengths, or for all.

    A coefficient that is `fitted`, or has one of `errors` above 0, is a parameter of the fit.
    """

    disc: Disc
    range_um: tuple[float, float] | None = None
    errors: tuple[float, ...] = ()
    fitted: tuple[bool, ...] = ()

    @classmethod
    def of(
        cls,
        law: str,
        values: Sequence[float | None],
        errors: Sequence[float] = (),
        range_um: tuple[float, float] | None = None,
    ) -> Self:
        """A band in which each of `values` that is None is fitted, under the law's wide prior."""
        errors = errors or [0.0] * len(values)
        priors = [
            (typical, LAWS[law].spread) if value is None else (value, error)
            for typical, value, error in zip(LAWS[law].typical, values, errors, strict=True)
        ]
        return cls(
            Disc(law, tuple(value for value, _ in priors)),
            range_um,
            tuple(error for _, error in priors),
            tuple(value is None for value in values),
        )

    @classmethod
    def of_profile(cls, profile: Profile, range_um: tuple[float, float] | None = None) -> Self:
        return cls(Disc(PROFILE, (), profile), range_um)

    @classmethod
    def stated(
        cls,
        law: str,
        values: list[float | None],
        errors: Sequence[float] = (),
        range_um: tuple[float, float] | None = None,
    ) -> Self:
        """As `of`, from a user's values: one None fits them all, and a uniform disc may have 0."""
        if law == "uniform" and values == [0]:
            values = []
        elif law != "uniform" and values == [None]:
            values = [None] * len(LAWS[law].symbols)
        check_count(law, len(values))
        return cls.of(law, values, errors if any(errors) else (), range_um)

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read 'quadratic:0.1,0.3', 'power:fit' or 'linear:0.68+-0.02@0.6-0.9'; else ValueError."""
        disc, _, span = text.partition("@")
        range_um = parse_range_um(span) if span else None
        name, _, listed = disc.replace("±", "+-").replace("+/-", "+-").lower().partition(":")
        law = law_named(name.strip())
        if law == PROFILE:
            raise ValueError("a profile needs its file, as in profile:satlas.dat,6,0.972")
        values: list[float | None] = []
        errors = []
        for part in listed.split(",") if listed.strip() else ():
            value, sign, error = part.strip().partition("+-")
            try:
                values.append(None if value == FIT and not sign else float(value))
                errors.append(float(error) if sign else 0.0)
            except ValueError:
                raise ValueError(
                    f"'{disc}' is not LAW:VALUE, as in power:0.1404 or power:fit"
                ) from None
        if not all(0 <= error <= 1 for error in errors):
            raise ValueError(f"in '{disc}', an error must be from 0 to 1")
        return cls.stated(law, values, errors, range_um)

    @property
    def where(self) -> str:
        """A clause for after the name of one of its coefficients."""
        return " at {:g}-{:g} um".format(*self.range_um) if self.range_um else ""

    def __str__(self) -> str:
        if self.range_um is None:
            return str(self.disc)
        return f"{self.disc}@{self.range_um[0]:g}-{self.range_um[1]:g}um"


def parse_range_um(span: str) -> tuple[float, float]:
    shortest, _, longest = span.strip().removesuffix("um").partition("-")
    with contextlib.suppress(ValueError):
        if 0 <= float(shortest) < float(longest) <= 1000:
            return float(shortest), float(longest)
    raise ValueError(f"'{span}' is not a range in µm, as in 1.5-1.8")


class SharedCause(NamedTuple):
    """An uncertain number that moves the coefficients of all bands at once, as Teff does."""

    name: str
    value: float
    error: float
    slopes: tuple[float, ...]  # ∂coefficient/∂value, through the bands in order


class Coefficient(NamedTuple):
    """One coefficient of one band, as a table reports it."""

    band: Band
    symbol: str
    value: float
    error: float
    correlation: float  # with the diameter
    fitted: bool

    @property
    def is_unconstrained(self) -> bool:
        """Whether the data left a fitted coefficient over a third of its prior's width."""
        return self.fitted and self.error > LAWS[self.band.disc.law].spread / 3


@dataclass(frozen=True)
class LimbDarkening:
    """The `Source` that a catalogue describes. Its coefficients are linear in its parameters."""

    bands: tuple[Band, ...] = (Band(Disc()),)
    shared: tuple[SharedCause, ...] = ()

    @classmethod
    def parse(cls, text: str, known: Sequence[Band] = ()) -> Self:
        """Read what `str` writes: 'power:0.14', or 'linear:0.68@0.6-0.9um; linear:0.32@2-2.4um'.

        Text only names a profile, so its band must be among the `known`.
        """
        profiles = {str(band): band for band in known if band.disc.profile}
        bands = tuple(profiles.get(part.strip()) or Band.parse(part) for part in text.split(";"))
        if any(any(band.errors) for band in bands):
            raise ValueError(f"'{text}' has coefficients that are not fixed")
        return cls(bands)

    def __str__(self) -> str:
        return "; ".join(map(str, self.bands))

    @property
    def is_uniform(self) -> bool:
        return all(band.disc.law == "uniform" for band in self.bands)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        parameters, _ = _linear_map(self)
        return parameters

    def band_of(self, wavelength_um: Sequence[float] | Array) -> Array:
        """The index of each wavelength's band, or −1 if it has none."""
        if self.bands[0].range_um is None:
            return np.zeros(len(wavelength_um), dtype=int)
        shortest, longest = np.array([band.range_um for band in self.bands]).T
        here = np.nan_to_num(np.array(wavelength_um, dtype=float), nan=1e9)[:, None]
        outside = np.maximum(shortest / here, here / longest)
        return np.where(outside.min(axis=1) <= BAND_MARGIN, outside.argmin(axis=1), -1)

    def _discs(self, values: Sequence[float] | Array | None) -> list[Disc]:
        if values is None or not len(values):
            return [band.disc for band in self.bands]
        parameters, slopes = _linear_map(self)
        shifts = iter((np.subtract(values, [p.value for p in parameters]) @ slopes).tolist())
        return [
            replace(band.disc, coefficients=tuple(c + next(shifts) for c in band.disc.coefficients))
            for band in self.bands
        ]

    def at(self, wavelength_m: Array, values: Sequence[float] | Array | None = None) -> SourceModel:
        """The disc of each point, for these values of `parameters` (default: the priors')."""
        discs = self._discs(values)
        if self.bands[0].range_um is None:
            return discs[0]
        band = self.band_of(wavelength_m * 1e6)
        if (band < 0).any():
            raise DataError(uncovered(1e6 * wavelength_m[band.argmin()]))
        return discs[band[0]] if len(band) and (band == band[0]).all() else DiscsByBand(discs, band)

    def held(self, values: Sequence[float] | Array | None = None) -> "LimbDarkening":
        """The source with no parameters left, fixed at `values` (default: the priors')."""
        pairs = zip(self.bands, self._discs(values), strict=True)
        return LimbDarkening(
            tuple(
                Band(d, b.range_um, (0.0,) * len(b.errors), (False,) * len(b.fitted))
                for b, d in pairs
            )
        )

    def coefficients(self, values: Sequence[float], covariance: Array) -> list[Coefficient]:
        """Every coefficient, for these values of `parameters`.

        `covariance` is that of θ², and then of the parameters.
        """
        _, slopes = _linear_map(self)
        errors = np.sqrt(np.einsum("pc,pq,qc->c", slopes, covariance[1:, 1:], slopes))
        scale = np.where(errors > 0, errors * np.sqrt(covariance[0, 0]), np.inf)
        spreads = zip(errors.tolist(), (covariance[0, 1:] @ slopes / scale).tolist(), strict=True)
        found = []
        for band, disc in zip(self.bands, self._discs(values), strict=True):
            symbols = () if disc.profile else LAWS[disc.law].symbols
            for symbol, value, fitted in zip(symbols, disc.coefficients, band.fitted, strict=True):
                error, correlation = next(spreads)
                found.append(Coefficient(band, symbol, value, error, correlation, fitted))
        return found


def readable(source_model: str) -> str:
    """A table's `source_model` for people: 'linear 0.687 (0.55–0.79 µm)', or 'uniform disc'."""
    labels = []
    for part in source_model.split(";"):
        disc, _, span = part.strip().partition("@")
        law, _, listed = disc.partition(":")
        label = {"uniform": "uniform disc", "profile": "model atmosphere"}.get(law)
        values = (f"{round(float(value), 3) + 0:g}" for value in listed.split(",") if value)
        label = label or f"{law} {', '.join(values)}".strip()
        labels.append(
            f"{label} ({span.removesuffix('um').replace('-', '–')} µm)" if span else label
        )
    return "; ".join(labels)


def uncovered(wavelength_um: float) -> str:
    """The message for a point that lies in none of a star's bands."""
    if math.isnan(wavelength_um):
        return "its limb darkening is by band, but a table gives no wavelengths; set wavelength_um"
    return (
        f"no band of its limb_darkening covers the data at {wavelength_um:.3g} µm; "
        "add a band, or exclude those wavelengths"
    )


@functools.lru_cache(maxsize=64)
def _linear_map(source: LimbDarkening) -> tuple[tuple[Parameter, ...], Array]:
    """The parameters, and the (parameter, coefficient) matrix of slopes."""
    size = sum(len(band.disc.coefficients) for band in source.bands)
    parameters = []
    rows = []
    units = iter(np.eye(size))
    for band in (band for band in source.bands if not band.disc.profile):
        law = LAWS[band.disc.law]
        highest = max(_COMPUTABLE[1], law.limits[1] + 1 if law.limits else 0)
        for symbol, value, error, fitted in zip(
            law.symbols, band.disc.coefficients, band.errors, band.fitted, strict=True
        ):
            unit = next(units)
            if error > 0:
                name = f"limb darkening {symbol}{band.where}"
                limits = min(_COMPUTABLE[0], value - 1), max(highest, value + 1)
                parameters.append(Parameter(name, value, error, *limits, fitted))
                rows.append(unit)
    for name, value, error, slopes in source.shared:
        reach = 1 / max(map(abs, slopes))
        name = f"limb darkening from {name}"
        parameters.append(Parameter(name, value, error, value - reach, value + reach, False))
        rows.append(np.array(slopes))
    return tuple(parameters), np.array(rows).reshape(len(rows), size)
