"""The catalogue's rules that pick out part of a survey: exclusions and overrides."""

import datetime
import fnmatch
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from corrpipe.catalog.options import read_range_um
from corrpipe.catalog.yaml_nodes import Node
from corrpipe.data.names import cased_key
from corrpipe.data.observation import Mode
from corrpipe.data.setups import Interpolation
from corrpipe.data.sky import DAY_S, JD_MINUS_MJD, UNDATED, date_of, mjd_of
from corrpipe.formats.oifits.headers import setting_text

INTERPOLATION_KEYS = ("time_scale_h", "angle_scale_deg", "error_floor")
_SCOPE_KEYS = ("night", "setup", "instrument", "settings")
# Each picks a part of an observation.
_PARTS = ("baseline", "telescope", "wavelength_um", "v2_error_above")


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


def _mjd(node: Node) -> float:
    """A time in ISO form, which is UTC unless it says otherwise, or as an MJD or a JD."""
    text = node.text()
    if re.fullmatch(r"\d{5}([.,]\d*)?|\d{7}([.,]\d*)?", text):
        days = node.number()
        return days - JD_MINUS_MJD if days > JD_MINUS_MJD else days
    try:
        # A bare date could mean its first or its last second, or the night that began then.
        if ":" not in text:
            raise ValueError
        time = datetime.datetime.fromisoformat(text)
    except ValueError:
        raise node.error(f"'{text}' is not a time like 2024-01-31T03:20, or an MJD") from None
    seconds = time.replace(tzinfo=time.tzinfo or datetime.UTC).timestamp()
    return mjd_of("1970-01-01") + seconds / DAY_S


def _time_range(node: Node) -> tuple[float, float]:
    ends = node.mapping(("from", "to"))
    if not ends:
        raise node.error("expected 'from', 'to' or both")
    first = _mjd(ends["from"]) if "from" in ends else -math.inf
    last = _mjd(ends["to"]) if "to" in ends else math.inf
    if first > last:
        raise node.error("'from' is after 'to'")
    return first, last


def header_keyword(text: str) -> str:
    return " ".join(text.upper().replace(".", " ").split()).removeprefix("HIERARCH ")


def instrument_matches(pattern: str, mode: Mode) -> bool:
    """Whether the pattern is the family, or is in INSNAME; GRAVITY_FT also finds SPECTRO_FT."""
    names = mode.instrument.upper(), f"GRAVITY_{mode.arm}" if mode.arm[:2] in ("SC", "FT") else ""
    wanted = pattern.upper()
    if wanted == mode.family:
        return True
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
            setup_key.startswith(self.setup)
            and (not self.nights or any(first <= mode.night <= last for first, last in self.nights))
            and (not self.instrument or instrument_matches(self.instrument, mode))
            and all(setting in mode.settings for setting in self.settings)
        )


def _conditions(
    node: Node, keys: tuple[str, ...], remarks: tuple[str, ...] = ()
) -> dict[str, Node]:
    """An empty condition would widen a rule to everything, so it is an error."""
    entries = node.mapping(keys + remarks)
    conditions = [value for key, value in entries.items() if key not in remarks]
    for value in conditions:
        if not value.items():
            raise value.error("expected a value")
    if not conditions:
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
    telescope: str = ""
    times_mjd: tuple[tuple[float, float], ...] = ()
    v2_error_above: float | None = None
    reason: str = field(default="", compare=False)  # for people; it decides nothing
    text: str = field(default="", compare=False)  # the conditions as written

    @classmethod
    def parse(cls, node: Node) -> "Exclusion":
        names = ("file", "star", "calibrator", "baseline", "telescope")
        keys = (*_SCOPE_KEYS, *names, "wavelength_um", "time", "v2_error_above")
        entries = _conditions(node, keys, remarks=("reason",))
        reason = entries.get("reason")
        file, star, calibrator, pair, telescope = (
            entries[k].text() if k in entries else "" for k in names
        )
        if pair and not re.fullmatch(r"[^\s-]+\s*-\s*[^\s-]+", pair):
            raise entries["baseline"].error(
                "expected two stations like A0-G1; the night has its own key"
            )
        if re.search(r"[\s,-]", telescope):
            raise entries["telescope"].error("expected one station, like A0 or S2")
        parts = [key for key in _PARTS if key in entries]
        if len(parts) > 1:
            raise node.error(f"{' and '.join(parts)} do not combine; give one or the other")
        limit = entries.get("v2_error_above")
        return cls(
            node.path,
            Scope.parse(entries),
            file.removeprefix("./"),
            cased_key(star),
            cased_key(calibrator),
            "-".join(sorted(name.strip() for name in pair.upper().split("-"))),
            read_range_um(entries["wavelength_um"]) if "wavelength_um" in entries else None,
            telescope.upper(),
            tuple(map(_time_range, entries["time"].items())) if "time" in entries else (),
            None if limit is None else limit.number(0, 1, above=True),
            "" if reason is None or reason.is_empty else " ".join(reason.text().split()),
            node.one_line(without=("reason",)),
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
            for name in (label, label.rpartition("/")[2])
        )

    def matches_pair(self, stations: str) -> bool:
        pair = stations.upper()
        return self.baseline in ("", pair) and self.telescope in ("", *pair.split("-"))

    def matches_time(self, mjd: float) -> bool:
        return not self.times_mjd or any(first <= mjd <= last for first, last in self.times_mjd)

    def overlaps(self, mode: Mode, scale: float) -> bool:
        shortest, longest = self.wavelength_um or (-math.inf, math.inf)
        return not (longest < scale * mode.shortest_um or shortest > scale * mode.longest_um)


class FileRules:
    """Rules that name files. Matching a pattern is slow, so its plain text is sought first."""

    def __init__(self, rules: Iterable[Exclusion]) -> None:
        self._rules = [
            (max(re.split(r"[*?]", rule.file.partition("[")[0]), key=len), rule) for rule in rules
        ]

    def matching(self, label: str) -> list[Exclusion]:
        return [rule for text, rule in self._rules if text in label and rule.matches_file(label)]
