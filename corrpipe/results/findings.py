"""Warnings about stars and calibrators, each with what to do next."""

import math
from collections.abc import Iterator

from corrpipe.catalog.catalog import Catalog
from corrpipe.core.notice import Notice, exclusion_advice, quoted
from corrpipe.data.names import some
from corrpipe.fitting.models import DEFAULT_MODEL
from corrpipe.fitting.result import UNRESOLVED_SIGMAS, Fit
from corrpipe.results.records import CLOSURE_CHANCE, Finished, Records

_DISAGREEMENT_SIGMAS = 2.0
# Pairs of χ²r and baseline offsets that, together, are more than calibration explains.
_NOT_A_DISC = ((10.0, 0.0), (2.0, 0.10), (0.0, 0.25))
_FEW_BASELINES = 3


def _counts(counts: dict[str, int]) -> str:
    return f"{sum(counts.values())} points ({some(f'{k}: {n}' for k, n in counts.items())})"


def _calibration(star: Finished, catalog: Catalog) -> Iterator[tuple[str, str]]:
    facts = star.records["calibrate"]
    if facts["uncalibrated"]:
        yield (
            f"{_counts(facts['uncalibrated'])} have no usable calibrator and are left out",
            "A calibrator must share the night, the stations and the instrument settings.",
        )
    if facts["closure_lost"]:
        yield f"{facts['closure_lost']} closure phases have no calibrator and are left out", ""
    for fact, what in (
        ("far", "are far from every calibrator"),
        ("unbracketed", "are not bracketed by calibrators"),
    ):
        if facts[fact]:
            yield (
                f"{_counts(facts[fact])} {what}",
                exclusion_advice(
                    "Look at that night's transfer function. If it drifts, leave the night out",
                    star=star.name,
                    night=next(iter(facts[fact])),
                ),
            )
    if facts["binned_by"] > 1:
        yield (
            f"channels were binned by {facts['binned_by']} to stay within "
            f"{catalog.bin_above_points} points",
            "Choose for yourself with 'bin_channels' or 'wavelength_range_um'.",
        )
    if facts["n_bootstraps"] < facts["most_bootstraps"]:
        yield (
            f"only {facts['n_bootstraps']} bootstraps are used, as a pboot file has no more",
            f"Set 'bootstraps: {facts['n_bootstraps']}' to match.",
        )
    if facts["autocorrelated"]:
        correlation = min(facts["autocorrelation"], 0.95)
        length = math.ceil(2 * (1 + correlation) / (1 - correlation))
        if catalog.resampling.block_length < length / 2:
            yield (
                f"the scans of {facts['autocorrelated']} observations of it or its calibrators are "
                f"autocorrelated (about {correlation:.2f}), so their bootstrap errors are too "
                "small",
                f"{DEFAULT_MODEL} allows for that. For the other models, set 'block_length: "
                f"{length}'.",
            )
    if facts["closure_chance"] < CLOSURE_CHANCE:
        yield (
            f"its closure phases ({facts['closure_rms_deg']:.1f}° rms) rule out a centred disc",
            "Check its calibrators' closure phases; then look for a companion before quoting a "
            "diameter.",
        )
    if len(facts["baselines"]) < _FEW_BASELINES:
        yield (
            f"too few baselines to measure σ_sys: {len(facts['baselines'])} can be told apart",
            "Its error may lack the calibration's systematics; allow for them yourself.",
        )


def _not_a_disc(star: Finished) -> Iterator[tuple[str, str]]:
    record = star.records["fit"]
    chi2_r, offsets = record["plain_chi2_r"], math.inf
    evidence = f"χ²r is {chi2_r:.1f} without systematics"
    if "budget" in record:
        hidden = record["budget"]["hidden"]
        offsets = math.hypot(*(hidden[name] for name in ("baseline", "drift", "pair", "common")))
        evidence += f", and the baselines are off by {offsets:.1%} (σ_sys {hidden['baseline']:.1%})"
    if any(chi2_r > chi2 and offsets >= size for chi2, size in _NOT_A_DISC):
        yield (
            f"it may not be a disc: {evidence}",
            "Look at its residuals for a companion, dust, limb darkening or a bad calibrator.",
        )


def _fit(star: Finished, catalog: Catalog) -> Iterator[tuple[str, str]]:
    default, record = star.fit(DEFAULT_MODEL), star.records["fit"]
    fits = {name: star.fit(name) for name in catalog.error_models}
    reasons: dict[str, list[str]] = {}
    for name, fit in fits.items():
        if fit.reason:
            reasons.setdefault(fit.reason, []).append(name)
    for reason, names in reasons.items():
        yield f"no fit under {', '.join(names)}: {reason}", ""
    if not math.isnan(record["rival_mas2"]):
        yield (
            f"a diameter of {math.sqrt(max(record['rival_mas2'], 0)):.3f} mas, on another lobe, "
            "fits about as well",
            "Add shorter baselines, or check against an expected diameter.",
        )
    yield from _not_a_disc(star)
    if default.reason:
        return
    differing = [
        f"{name} ({(fit.squared_mas2 - default.squared_mas2) / default.squared_err_mas2:+.1f}σ)"
        for name, fit in fits.items()
        if abs(fit.squared_mas2 - default.squared_mas2)
        > _DISAGREEMENT_SIGMAS * default.squared_err_mas2
    ]
    if differing:
        yield (
            f"{', '.join(differing)} differ{'s' * (len(differing) == 1)} from {DEFAULT_MODEL} "
            "by over 2σ",
            f"Quote {DEFAULT_MODEL}. The published correlated models carry Peelle's bias, and the "
            "uncorrelated ones overweight the best-sampled baselines: see docs/error-models.md.",
        )
    if default.squared_mas2 < -UNRESOLVED_SIGMAS * default.squared_err_mas2:
        yield (
            "its V² are significantly above 1, so its upper limit cannot be trusted",
            "A calibrator is probably larger than its adopted diameter.",
        )


def _jackknife(star: Finished) -> Iterator[tuple[str, str]]:
    record = star.records["jackknife"]
    if "untested" in record:
        yield f"its baselines could not be tested: {record['untested']}", ""
    for number, offset in record["flagged"].items():
        baseline = star.records["calibrate"]["baselines"][int(number)]
        setup = star.subject.job.setups[baseline["setup"]]
        conditions = {"star": star.name, "baseline": baseline["stations"], "night": setup.night}
        conditions |= {"setup": setup.short_key} if setup.short_key in baseline["label"] else {}
        yield (
            f"baseline {baseline['label']} is flagged: its V² is off by {offset:+.1%}",
            exclusion_advice(
                "If the night's log or transfer function confirms it, leave it out", **conditions
            ),
        )


def _calibrator(key: str, records: Records) -> Iterator[tuple[str, str]]:
    name, verdict = records.names[key], records.verdicts[key]
    check, adopted = records.calibrators[key].records["check"], records.diameters[key]
    advice = exclusion_advice("leave it out", calibrator=name)
    if verdict.wrong_diameter:
        fit = Fit(**check["fit"])
        measured = (
            f"{fit.diameter_mas:.3f} ± {fit.diameter_err_mas:.3f}"
            if fit.status == "ok"
            else f"under {fit.upper_limit_mas:.3f}"
        )
        yield (
            "this calibrator disagrees with the others by "
            f"{abs(check['deviation_sigma']):.1f}σ: they give "
            f"it {measured} mas, not {adopted.diameter_mas:g} ± {adopted.error_mas:g}",
            f"Check the diameter of {quoted(name)} and of its neighbours, or {advice}",
        )
    if verdict.asymmetric:
        yield (
            f"this calibrator's closure phases ({check['closure_rms_deg']:.1f}° rms against the "
            "others) rule out a centred disc",
            f"It may be a binary: {advice}",
        )


def findings(records: Records, catalog: Catalog) -> list[Notice]:
    notices = []
    for star in records.stars.values():
        found = [
            *(_calibration(star, catalog) if "calibrate" in star.records else ()),
            *(_fit(star, catalog) if "fit" in star.records else ()),
            *(_jackknife(star) if "jackknife" in star.records else ()),
        ]
        for index in star.records.get("calibrate", {}).get("influential", []):
            key = star.subject.job.calibrators[index].key
            if key in records.verdicts and records.verdicts[key].flagged:
                advice = exclusion_advice(
                    "See its jackknife, and leave it out", calibrator=records.names[key]
                )
                found.append((f"its calibrator {records.names[key]} is flagged", advice))
        notices += [Notice(star.name, *item) for item in found]
    for key in records.verdicts:
        notices += [Notice(records.names[key], *item) for item in _calibrator(key, records)]
    return notices
