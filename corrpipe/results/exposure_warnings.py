"""Warnings that name single exposures, each with the rule that excludes it."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from corrpipe.calibration.suspects import Suspect
from corrpipe.core.notice import Notice, rules_advice
from corrpipe.data.names import short_list
from corrpipe.data.points import UNKNOWN_STATIONS
from corrpipe.data.sky import DAY_S
from corrpipe.data.utc import time_range, utc_of
from corrpipe.fitting.sysml.outliers import Outlier
from corrpipe.results.records import Finished, Records
from corrpipe.stages.check import CHECK
from corrpipe.survey.entry import Entry

Rule = dict[str, Any]
_MOST_NAMED = 8  # in a message; the advice has the rules for all
_ROUNDING = 1e-5  # of a wavelength, as a rule gives it


def _time_range(entries: Sequence[Entry]) -> dict[str, str]:
    times = [entry.info.mjd for entry in entries]
    return time_range(min(times), max(times))


def _outlier_rule(star: Finished, outlier: Outlier) -> Rule | None:
    """The rule that costs the fewest sound points; None if the file says too little for one."""
    entries = [star.subject.entries[number] for number in outlier.observations]
    info = entries[0].info
    if math.isnan(info.mjd):
        return None
    rule: Rule = {"star": star.name, "time": _time_range(entries)}
    same_time = [e for e in star.subject.own if abs(e.info.mjd - info.mjd) * DAY_S < 2]
    if any(other.setup != entries[0].setup for other in same_time):
        rule["setup"] = entries[0].setup.short_key
    rows = sum(len(entry.pairs) for entry in same_time if entry.setup == entries[0].setup)
    named = outlier.stations != UNKNOWN_STATIONS
    fewer_rows_than_channels = rows < info.mode.n_channels
    if outlier.kind == "point" and outlier.wavelength_m > 0 and fewer_rows_than_channels:
        microns = 1e6 * outlier.wavelength_m
        ends = [round(microns * (1 + sign * _ROUNDING), 6) for sign in (-1, 1)]
        return rule | {"wavelength_um": ends}
    if outlier.kind == "observation" or rows == 1:
        return rule
    return rule | {"baseline": outlier.stations} if named else None


def _outlier_text(star: Finished, outlier: Outlier) -> str:
    entry = star.subject.entries[outlier.observations[0]]
    words = ["the exposure" if outlier.kind == "observation" else "V²"]
    if outlier.kind != "observation":
        named = outlier.stations != UNKNOWN_STATIONS
        words.append(f"on {outlier.stations}" if named else f"at {outlier.frequency / 1e6:.2f} Mλ")
    if outlier.kind == "point" and outlier.wavelength_m > 0:
        words.append(f"at {1e6 * outlier.wavelength_m:.4g} µm")
    dated = math.isfinite(entry.info.mjd)
    words.append(f"of {utc_of(entry.info.mjd)}" if dated else f"in {entry.file.label}")
    return f"{' '.join(words)} is off by {outlier.offset_v2:+.2g} ({outlier.sigmas:.0f}σ)"


def outlier_warnings(star: Finished) -> Iterator[tuple[str, str]]:
    """A message and its advice, if some of the star's own data are outliers."""
    details = star.details()
    outliers = details.outliers if details else []
    if not outliers:
        return
    rules = [_outlier_rule(star, outlier) for outlier in outliers]
    advice = ""
    if None in rules:
        advice = "Without a time and stations no rule can pick a row, so flag it in its file. "
    if any(rules):
        reason = "If the data or the night's log confirm it, leave them out"
        advice += rules_advice(reason, [rule for rule in rules if rule])
    listed = "; ".join(_outlier_text(star, outlier) for outlier in outliers)
    yield f"it has outliers: {listed}", advice.strip()


def _exposures_at_fault(
    name: str, found: Sequence[tuple[Entry, Suspect]], own: Sequence[Entry]
) -> tuple[str, list[Rule]]:
    """The times of some suspects among a calibrator's `own` observations, and their rules."""
    by_time = defaultdict(list)
    for entry, suspect in found:
        by_time[utc_of(entry.info.mjd)].append((entry, suspect))
    texts: list[str] = []
    rules: list[Rule] = []
    for time, group in sorted(by_time.items()):
        pairs = sorted({suspect.stations for _, suspect in group})
        observed = {pair for entry in own if utc_of(entry.info.mjd) == time for pair in entry.pairs}
        rule: Rule = {"calibrator": name, "time": _time_range([entry for entry, _ in group])}
        whole = observed <= set(pairs)
        rules += [rule] if whole else [rule | {"baseline": pair} for pair in pairs]
        details = [] if whole else [short_list(pairs)]
        if group[0][1].cause == "outlier":
            details.append(f"{min(suspect.ratio for _, suspect in group):.2f} times the usual")
        texts.append(f"{time} ({', '.join(details)})" if details else time)
    return short_list(texts, _MOST_NAMED), rules


def _near_null(name: str, found: Sequence[tuple[Entry, Suspect]]) -> tuple[str, str]:
    places = sorted({(entry.setup.night, suspect.stations) for entry, suspect in found})
    rules = [{"calibrator": name, "night": night, "baseline": pair} for night, pair in places]
    return (
        f"it is near or past its first null on {short_list(sorted({pair for _, pair in places}))}, "
        "where its diameter cannot give the transfer function",
        rules_advice("Leave those baselines of it out", rules),
    )


def suspect_warnings(records: Records) -> Iterator[Notice]:
    """A warning for each calibrator and cause, which names the stars that it may have moved."""
    found: dict[tuple[str, str], dict[tuple[Entry, str], Suspect]] = defaultdict(dict)
    moved: dict[tuple[str, str], set[str]] = defaultdict(set)
    for calibrator in records.calibrators.values():
        check = calibrator.record(CHECK)
        for suspect in check.lost_exposures if check else ():
            entry = calibrator.subject.entries[suspect.observation]
            found[entry.star, suspect.cause][entry, suspect.stations] = suspect
    for star in records.stars.values():
        for suspect in star.weighty_suspects():
            entry = star.subject.entries[suspect.observation]
            found[entry.star, suspect.cause].setdefault((entry, suspect.stations), suspect)
            moved[entry.star, suspect.cause].add(star.name)

    for (key, cause), suspects in sorted(found.items()):
        name, own = records.names[key], [(e, suspect) for (e, _), suspect in suspects.items()]
        if cause == "near_null":
            message, advice = _near_null(name, own)
        else:
            times, rules = _exposures_at_fault(name, own, records.calibrators[key].subject.own)
            what = "its fringes were lost or stand out" if cause == "outlier" else "it has V² ≤ 0"
            message = f"{what} at {times}"
            advice = rules_advice("Unless the stars lost as much at those times, drop them", rules)
        stars = sorted(moved[key, cause])
        if stars:
            message += f"; that weighs on {short_list(stars)}"
        yield Notice(name, message, advice)
