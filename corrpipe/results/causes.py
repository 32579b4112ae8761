"""Why a star is not as in the last run. A run and its dry run both ask here.

Each run records a *basis* for each star: short hashes of what its result rests on, night by night.
They are of the files' bytes and not of the artefacts' keys, which follow the code too, so that a
new night is still told from a new release.
"""

import functools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from corrpipe.catalog.rules import Exclusion, Scope
from corrpipe.core.code import code_key
from corrpipe.core.keys import content_key
from corrpipe.data.names import short_list
from corrpipe.engine.graph import STAGES
from corrpipe.engine.plan import Plan
from corrpipe.formats.readers import reader_module
from corrpipe.results.last_run import LastRun
from corrpipe.results.settings import settings_of
from corrpipe.stages.fit import FIT
from corrpipe.stages.indexing import INDEX_CODE
from corrpipe.stages.subject import Subject
from corrpipe.survey.entry import Entry
from corrpipe.version import __version__

Basis = dict[str, Any]
_OF_EVERY_STAR = ("seed", "bootstraps", "block_length", "smearing", "bin_above_points")
_OF_OUTPUTS = ("error_models", "jackknives", "shape_checks", "outputs")  # no diameter follows them
_OWN_SETTINGS = {
    "limb darkening": "its limb darkening changed",
    "allowed": "its list of calibrators changed",
    "properties": "its parallax, flux or atmosphere was revised",
}
_OF_A_NIGHT = {
    "reading": "how {} is read or selected changed",
    "transfer": "the transfer function's settings changed for {}",
}


def _short(*parts: Any) -> str:
    return content_key(*parts)[:8]


def _nights(dates: Sequence[str]) -> str:
    return f"{'night' if len(dates) == 1 else 'nights'} {short_list(sorted(dates), 4)}"


def _diameters(values: Sequence[Sequence[float]]) -> str:
    return " and ".join(f"{diameter:g} ± {error:g}" for diameter, error in values)


class Causes:
    """Compares a plan with the `last` run."""

    def __init__(self, plan: Plan, last: LastRun) -> None:
        self._catalog, self._plan, self._last = plan.survey.catalog, plan, last
        self._settings = settings_of(self._catalog)
        self._contents = {file.label: record.sha256 for file, record in plan.files}
        self._bases: dict[int, Basis] = {}
        self._reading_key = functools.cache(_short)
        self._observed: dict[str, dict[str, list[Entry]]] = defaultdict(lambda: defaultdict(list))
        by_setup = defaultdict(list)
        for entry in plan.survey.entries:
            self._observed[entry.star][entry.setup.night].append(entry)
            by_setup[entry.setup.key].append(entry)
        self._taken = {setup: self._data_key(entries) for setup, entries in by_setup.items()}
        self._offered = {
            setup: self._data_key([entry for entry in entries if entry.is_calibrator])
            for setup, entries in by_setup.items()
        }

    def _identity(self, entry: Entry) -> tuple[str, int]:
        return self._contents[entry.file.label], entry.place

    def _data_key(self, entries: Sequence[Entry]) -> str:
        return _short(sorted(map(self._identity, entries)))

    @functools.cached_property
    def survey_basis(self) -> Basis:
        """What the stars share, besides the settings."""
        kinds = {file.options.kind for file, _ in self._plan.files}
        code = {stage.name: stage.key() for stage in STAGES} | {"index": INDEX_CODE}
        rules = {
            _short(vars(rule) | {"place": "", "reason": "", "text": ""}): {
                "text": f"{rule.text} ({rule.reason})" if rule.reason else rule.text,
                "stars": [self._catalog.star_key(n) for n in (rule.star, rule.calibrator) if n],
                "nights": rule.scope.nights,
                "file": rule.file,
            }
            for rule in self._catalog.exclusions
        }
        readers = {f"{kind} reader": code_key(reader_module(kind)) for kind in sorted(kinds)}
        return {"code": code | readers, "rules": rules}

    def _night_bases(self, star: str, subject: Subject | None) -> dict[str, dict[str, str]]:
        """Keys of the data: the star's `own`, all that were `taken` in its set-ups, those that
        calibrators `offered` there, and those `used` once the rules were applied.
        """
        used, files, nights = defaultdict(list), defaultdict(list), {}
        for member, e in zip(subject.job.members, subject.entries, strict=True) if subject else ():
            cuts = member.without_pairs, member.without_um, member.largest_v2_error
            applied = [calibrator.key for calibrator in member.calibrated_with]
            used[e.setup.night].append((self._identity(e), e.is_calibrator, cuts, applied))
            files[e.setup.night].append(e.file)
        for night, entries in self._observed.get(star, {}).items():
            setups = {entry.setup.key: entry.setup.interpolation for entry in entries}
            read = {self._reading_key(file.options, file.selection) for file in files[night]}
            nights[night] = {
                "own": self._data_key(entries),
                "taken": _short(sorted(self._taken[key] for key in setups)),
                "offered": _short(sorted(self._offered[key] for key in setups)),
                "used": _short(sorted(map(repr, used[night]))) if used[night] else "",
                "reading": _short(sorted(read)),
                "transfer": _short(sorted(set(map(repr, setups.values())))),
            }
        return nights

    def basis(self, subject: Subject) -> Basis:
        if id(subject) not in self._bases:
            job, catalog = subject.job, self._catalog
            diameters: dict[str, set[tuple[float, float]]] = defaultdict(set)
            for used in {*job.calibrators, *(c for m in job.members for c in m.calibrated_with)}:
                diameters[used.key].update(used.by_setup or [(used.diameter_mas, used.error_mas)])
            settings: dict[str, Any] = {}
            if FIT.name in subject.tasks:
                errors = catalog.systematics.only({setup.instrument for setup in job.setups})
                settings = errors.settings() | {
                    "limb darkening": subject.source,
                    "allowed": sorted(catalog.calibrators_of(job.star) or ()),
                    "properties": replace(
                        catalog.properties_of(job.star), expected_diameter_mas=None
                    ),
                }
            self._bases[id(subject)] = {
                "nights": self._night_bases(job.star, subject),
                "calibrators": {
                    key: [list(pair) for pair in sorted(pairs)]
                    for key, pairs in sorted(diameters.items())
                },
                "settings": {name: _short(value) for name, value in settings.items()},
                "kinds": sorted({entry.file.options.kind for entry in subject.entries}),
                "keys": _short([member.key for member in job.members]),
            }
        return self._bases[id(subject)]

    @functools.cached_property
    def _edited_rules(self) -> list[tuple[str, dict[str, Any]]]:
        old, new = self._last.state.get("basis", {}).get("rules"), self.survey_basis["rules"]
        if old is None:
            return []
        added = [("added", rule) for key, rule in new.items() if key not in old]
        return added + [("removed", rule) for key, rule in old.items() if key not in new]

    def _rules(self, stars: set[str], nights: Sequence[str], files: set[str]) -> list[str]:
        """The edited rules that can bear on these stars' data of these nights and files."""
        found = defaultdict(list)
        for edit, rule in self._edited_rules:
            spans, by_file = rule["nights"], Exclusion("", Scope(), rule["file"])
            in_time = not spans or any(a <= night <= b for a, b in spans for night in nights)
            if in_time and stars >= {*rule["stars"]} and any(map(by_file.matches_file, files)):
                found[edit].append(rule["text"])
        return [f"exclude rule {edit}: {short_list(texts, 3)}" for edit, texts in found.items()]

    def _lost_files(self, before: dict[str, Any]) -> list[str]:
        lost = defaultdict(list)
        for label in filter(self._last.fates.__contains__, before["files"]):
            lost[self._last.fates[label]].append(label)
        return [f"{short_list(labels, 2)} {fate}" for fate, labels in lost.items()]

    def _data(self, star: str, old: Basis, new: Basis, files: set[str]) -> Iterator[str]:
        """Which nights came, went or changed, and the rules that may have done it."""
        found, touched, unexplained = defaultdict(list), [], []
        for night in sorted(old["nights"].keys() | new["nights"].keys()):
            was, now = old["nights"].get(night, {}), new["nights"].get(night, {})
            differing = {part for part in (*was, *now) if was.get(part) != now.get(part)}
            if was.get("used") and now.get("used"):
                for part in sorted(differing & _OF_A_NIGHT.keys()):
                    found[_OF_A_NIGHT[part]].append(night)
            if was.get("used", "") == now.get("used", ""):
                continue
            touched.append(night)
            if not (was and now):
                found["{} added" if now else "{} removed"].append(night)
            elif "own" in differing:
                found["its observations of {} changed"].append(night)
            elif differing >= {"taken", "offered"}:  # a rule or a role changes only the second
                found["the calibrators' observations of {} changed"].append(night)
            elif not differing & _OF_A_NIGHT.keys():
                unexplained.append(night)
        stars = {star, *old["calibrators"], *new["calibrators"]}
        rules = self._rules(stars, touched, files) if touched else []
        same_list = old["settings"].get("allowed") == new["settings"].get("allowed")
        if unexplained and not rules and same_list:
            found["other observations or calibrators are used for {}"] = unexplained
        yield from (text.format(_nights(nights)) for text, nights in found.items())
        yield from rules

    def _calibrators(self, old: Basis, new: Basis) -> Iterator[str]:
        for key, now in new["calibrators"].items():
            was = old["calibrators"].get(key, now)
            # A night in another band brings or takes a diameter without revising any.
            if any(value not in now for value in was) and any(value not in was for value in now):
                name = self._plan.survey.roles.names.get(key, key)
                yield f"calibrator {name} revised from {_diameters(was)} to {_diameters(now)} mas"

    def _edited(self, names: Sequence[str]) -> Iterator[str]:
        for name in names:
            now = self._settings[name]
            was = self._last.state["settings"].get(name, now)
            if content_key(was) != content_key(now):
                is_short = all(isinstance(value, int | float | str) for value in (was, now))
                yield f"{name} changed" + (f" from {was} to {now}" if is_short else "")

    def _code(self, parts: Sequence[str]) -> list[str]:
        old, new = self._last.state.get("basis", {}).get("code"), self.survey_basis["code"]
        if old and all(old.get(part, new[part]) == new[part] for part in parts):
            return []
        was = self._last.version
        if was in ("", __version__):
            return ["new code, in corrpipe or its libraries"]
        return [f"new code, from corrpipe {was} to {__version__}"]

    def _of_a_newcomer(self, star: str, subject: Subject) -> list[str]:
        new, files = self.basis(subject), {entry.file.label for entry in subject.own}
        if not self._last.state:
            return ["new"]
        known = self._known_contents
        added = {e.setup.night for e in subject.own if self._contents[e.file.label] not in known}
        causes = [f"{_nights(list(added))} added"] if added else []
        causes += self._rules({star}, list(new["nights"]), files)
        if star in self._last.entries("calibrators") and star not in self._plan.calibrators:
            causes.append("it is no longer a calibrator")
        return ["new", *causes]

    @functools.cached_property
    def _known_contents(self) -> set[str]:
        return set(self._last.state["files"].values())

    def of_a_loss(self, star: str, before: dict[str, Any]) -> list[str]:
        """Why a star of the last run is not in this one."""
        causes = self._lost_files(before)
        causes += self._rules({star}, before["nights"], set(before["files"]))
        if star in self._plan.calibrators:
            causes.append("it is now a calibrator")
        return causes or ["no data that are used have its name"]

    def of(self, subject: Subject, before: dict[str, Any] | None) -> list[str]:
        """What may move a result. `before` is its entry in the last run's state."""
        star = subject.job.star
        if before is None:
            return self._of_a_newcomer(star, subject)
        new, old = self.basis(subject), before.get("basis")
        if old is None:
            now, was = {entry.setup.night for entry in subject.own}, set(before["nights"])
            causes = [f"{_nights(list(now - was))} added"] if now - was else []
            causes += [f"{_nights(list(was - now))} removed"] if was - now else []
            causes += [*self._lost_files(before), *self._edited(_OF_EVERY_STAR), *self._code(())]
            return [*causes, "the last run's release recorded no other cause"]
        files = {*before["files"], *(entry.file.label for entry in subject.entries)}
        causes = [*self._data(star, old, new, files), *self._lost_files(before)]
        causes += self._calibrators(old, new)
        own = [name for name, key in new["settings"].items() if old["settings"].get(name) != key]
        causes += [_OWN_SETTINGS[name] for name in own if name in _OWN_SETTINGS]
        causes += self._edited([*_OF_EVERY_STAR, *(n for n in own if n not in _OWN_SETTINGS)])
        deciding = [stage.name for stage in STAGES[: STAGES.index(FIT) + 1]]
        causes += self._code([*deciding, "index", *(f"{kind} reader" for kind in new["kinds"])])
        if not causes and old["keys"] != new["keys"]:
            causes.append("the files that its raw frames are reduced with changed")
        if before["failure"]:
            causes.append("it failed last time")
        return causes

    def of_other_work(self, subject: Subject) -> list[str]:
        """What redoes some of a star's stages, though no diameter follows it."""
        if not self._last.state:
            return []
        errors = () if FIT.name in subject.tasks else self._catalog.systematics.settings()
        return [*self._edited([*errors, *_OF_OUTPUTS]), *self._code(list(subject.tasks))]
