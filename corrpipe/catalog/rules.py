"""The catalogue's rules that pick out part of a survey: exclusions and overrides."""

import fnmatch
import math
import re
from dataclasses import dataclass, replace
from pathlib import PurePosixPath

from corrpipe.catalog.yaml_nodes import Node
from corrpipe.data.names import name_key
from corrpipe.data.observation import Mode
from corrpipe.data.setups import Interpolation
from corrpipe.data.sky import UNDATED, date_of, mjd_of
from corrpipe.formats.headers import setting_text

INTERPOLATION_KEYS = ("time_scale_h", "angle_scale_deg", "error_floor")
_SCOPE_KEYS = ("night", "setup", "instrument", "settings")


def _night(node: Node) -> str:
    text = node.text()
    try:
        if text == UNDATED:
            return text
        return date_of(int(text) if re.fullmatch(r"\d{5}", text) else mjd_of(text))
    except ValueError:
        raise node.error(f"'{text}' is not a date like 2024-01-31, or a whole MJD") from None


def _nights(node: Node) -> tuple[str, str]:
    if not node.is_mapping:
        return _night(node), _night(node)
    ends = node.mapping(("from", "to"))
    first, last = (_night(node.require(ends, key)) for key in ("from", "to"))
    if first > last:
        raise node.error("'from' is after 'to'")
    return first, last


def header_keyword(text: str) -> str:
    return " ".join(text.upper().replace(".", " ").split()).removeprefix("HIERARCH ")


def wavelength_range_um(node: Node) -> tuple[float, float]:
    ends = [item.number(0, 1000) for item in node.items()]
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise node.error("expected [shortest, longest] in µm")
    return ends[0], ends[1]


def instrument_matches(pattern: str, mode: Mode) -> bool:
    """Whether the pattern is in INSNAME; GRAVITY_FT also finds the older SPECTRO_FT."""
    names = mode.instrument.upper(), f"GRAVITY_{mode.arm}" if mode.arm[:2] in ("SC", "FT") else ""
    wanted = pattern.upper()
    return any(wanted in name or fnmatch.fnmatchcase(name, wanted) for name in names)


@dataclass(frozen=True)
class Scope:
    """Some set-ups. Every condition that is given must hold."""

    nights: tuple[tuple[str, str], ...] = ()
    setup: str = ""
    instrument: str = ""
    settings: tuple[tuple[str, str], ...] = ()

    @classmethod
    def parse(cls, entries: dict[str, Node]) -> "Scope":
        settings = entries["settings"].mapping() if "settings" in entries else {}
        return cls(
            tuple(map(_nights, entries["night"].items())) if "night" in entries else (),
            entries["setup"].text().lower() if "setup" in entries else "",
            entries["instrument"].text() if "instrument" in entries else "",
            tuple((header_keyword(k), setting_text(v.text())) for k, v in settings.items()),
        )

    def covers(self, mode: Mode, setup_key: str) -> bool:
        return (
            (not self.nights or any(first <= mode.night <= last for first, last in self.nights))
            and setup_key.startswith(self.setup)
            and instrument_matches(self.instrument, mode)
            and all(setting in mode.settings for setting in self.settings)
        )


def _conditions(node: Node, keys: tuple[str, ...]) -> dict[str, Node]:
    """An empty condition would widen a rule to everything, so it is an error."""
    entries = node.mapping(keys)
    for value in entries.values():
        if not value.items():
            raise value.error("expected a value")
    if not entries:
        raise node.error(f"expected at least one of {', '.join(keys)}")
    return entries


def interpolation_values(entries: dict[str, Node]) -> dict[str, float]:
    return {
        key: entries[key].number(0, 1) if key == "error_floor" else entries[key].number(1e-6)
        for key in INTERPOLATION_KEYS
        if key in entries
    }


@dataclass(frozen=True)
class Override:
    place: str
    scope: Scope
    values: tuple[tuple[str, float], ...]

    @classmethod
    def parse(cls, node: Node) -> "Override":
        entries = _conditions(node, _SCOPE_KEYS + INTERPOLATION_KEYS)
        values = interpolation_values(entries)
        if not values:
            raise node.error(f"expected at least one of {', '.join(INTERPOLATION_KEYS)}")
        return cls(node.path, Scope.parse(entries), tuple(values.items()))

    def apply(self, interpolation: Interpolation) -> Interpolation:
        return replace(interpolation, **dict(self.values))


@dataclass(frozen=True)
class Exclusion:
    """Data to leave out. Every condition that is given must hold; names are name keys."""

    place: str
    scope: Scope
    file: str = ""
    star: str = ""
    calibrator: str = ""
    baseline: str = ""
    wavelength_um: tuple[float, float] | None = None

    @classmethod
    def parse(cls, node: Node) -> "Exclusion":
        names = ("file", "star", "calibrator", "baseline")
        entries = _conditions(node, (*_SCOPE_KEYS, *names, "wavelength_um"))
        file, star, calibrator, pair = (entries[k].text() if k in entries else "" for k in names)
        if pair and not re.fullmatch(r"[^\s-]+\s*-\s*[^\s-]+", pair):
            raise entries["baseline"].error(
                "expected two stations like A0-G1; the night has its own key"
            )
        if pair and "wavelength_um" in entries:
            raise node.error(
                "a wavelength range is excluded on all baselines; give one or the other"
            )
        return cls(
            node.path,
            Scope.parse(entries),
            file.removeprefix("./"),
            name_key(star),
            name_key(calibrator),
            "-".join(sorted(name.strip() for name in pair.upper().split("-"))),
            wavelength_range_um(entries["wavelength_um"]) if "wavelength_um" in entries else None,
        )

    @property
    def is_whole_file(self) -> bool:
        return self == Exclusion(self.place, Scope(), self.file)

    @property
    def whole_star(self) -> str:
        """The star or calibrator that this excludes everywhere, or ''."""
        rest = replace(self, star="", calibrator="")
        alone = rest == Exclusion(self.place, Scope()) and not (self.star and self.calibrator)
        return self.star or self.calibrator if alone else ""

    def matches_file(self, label: str) -> bool:
        return not self.file or any(
            name == self.file or fnmatch.fnmatchcase(name, self.file)
            for name in (label, PurePosixPath(label).name)
        )

    def overlaps(self, mode: Mode) -> bool:
        shortest, longest = self.wavelength_um or (-math.inf, math.inf)
        return not (longest < mode.shortest_um or shortest > mode.longest_um)
