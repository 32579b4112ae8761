"""What the catalogue's `exclude` rules take from each observation."""

import functools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from corrpipe.catalog.catalog import Catalog
from corrpipe.catalog.rules import Exclusion, FileRules
from corrpipe.core.notice import Notice
from corrpipe.data.observation import Mode
from corrpipe.survey.entry import Entry


class Cuts(NamedTuple):
    """What a star must not use of an observation."""

    pairs: tuple[str, ...]
    ranges_um: tuple[tuple[float, float], ...]
    largest_v2_error: float | None


class Exclusions:
    """The rules, each filed under its narrowest condition, so that an observation meets few."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._used: set[str] = set()  # places in the catalogue
        self._by_star: dict[str, list[Exclusion]] = defaultdict(list)
        self._by_time: list[Exclusion] = []
        self._by_scope: list[Exclusion] = []
        by_file = []
        for rule in catalog.exclusions:
            if rule.file:
                by_file.append(rule)
            elif rule.times_mjd:
                self._by_time.append(rule)
            elif (rule.star or rule.calibrator) and not rule.scope.nights:
                self._by_star[catalog.star_key(rule.star or rule.calibrator)].append(rule)
            else:
                self._by_scope.append(rule)
        self._of_file = functools.cache(FileRules(by_file).matching)
        self._of_day = functools.cache(self._rules_of_day)
        self._of_setup = functools.cache(self._rules_of_setup)
        self._named = {catalog.star_key(rule.star) for rule in catalog.exclusions if rule.star}

    def _rules_of_day(self, day: int) -> list[Exclusion]:
        return [
            rule
            for rule in self._by_time
            if any(first < day + 1 and last >= day for first, last in rule.times_mjd)
        ]

    def _rules_of_setup(self, mode: Mode, setup_key: str) -> list[Exclusion]:
        return [rule for rule in self._by_scope if rule.scope.covers(mode, setup_key)]

    def _applying(self, entry: Entry, star: str) -> Iterator[Exclusion]:
        """The rules that take something from an observation, when it serves `star`."""
        info, key_of = entry.info, self._catalog.star_key
        candidates = [*self._of_file(entry.file.label), *self._of_setup(info.mode, entry.setup.key)]
        candidates += self._of_day(math.floor(info.mjd)) if math.isfinite(info.mjd) else ()
        for name in {star, entry.star}:
            candidates += self._by_star.get(name, ())
        for rule in candidates:
            if rule.star and key_of(rule.star) not in (star, entry.star):
                continue
            if rule.calibrator and not (
                key_of(rule.calibrator) == entry.star and (entry.is_calibrator or rule.whole_star)
            ):
                continue
            if (
                rule.matches_time(info.mjd)
                and rule.scope.covers(info.mode, entry.setup.key)
                and rule.overlaps(info.mode, entry.file.selection.wavelength_scale)
            ):
                yield rule

    def has_own_rules(self, star: str) -> bool:
        return star in self._named

    def cuts(self, entry: Entry, star: str) -> Cuts | None:
        """None if `star` must use nothing of the observation."""
        pairs, ranges, errors = set(entry.repeated), set(), []
        window = entry.file.selection.wavelength_range_um
        if window:
            ranges = {(0.0, window[0]), (window[1], math.inf)}
        for rule in self._applying(entry, star):
            hit = {pair for pair in entry.pairs if rule.matches_pair(pair)}
            if not hit:
                continue
            self._used.add(rule.place)
            if rule.wavelength_um:
                ranges.add(rule.wavelength_um)
            elif rule.v2_error_above:
                errors.append(rule.v2_error_above)
            else:
                pairs |= hit
        if len(pairs) == len(entry.info.rows):
            return None
        return Cuts(tuple(sorted(pairs)), tuple(sorted(ranges)), min(errors, default=None))

    def leave_nothing(self, entry: Entry) -> bool:
        """Whether no star may use the observation. Its role need not be known yet."""
        return self.cuts(replace(entry, is_calibrator=True), "") is None

    def unused_rules(self) -> list[Notice]:
        """Warnings for the rules that no call of `cuts` has met, and that match no whole file."""
        used = self._used | {
            rule.place
            for file in self._catalog.files
            for rule in self._of_file(file.label)
            if rule.is_whole_file
        }
        return [
            Notice(rule.place, "matches no data", "Check its spelling.")
            for rule in self._catalog.exclusions
            if rule.place not in used
        ]
