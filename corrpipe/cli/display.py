"""What the commands print."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from corrpipe.cli.notices import grouped, show_notices, show_warnings
from corrpipe.core.cautions import explained
from corrpipe.core.notice import Notice, counted
from corrpipe.data.names import short_list
from corrpipe.results.run_result import shown_rows

if TYPE_CHECKING:
    from corrpipe import Change, RunResult, ScansResult, Status

Row = dict[str, Any]  # of a result table
_MOST_WARNINGS, _MOST_NOTES, _MOST_CHANGES, _MOST_NAMES = 60, 5, 20, 12
_COMPARED = ("VAR/PROP", "COV", "SYS")
_DERIVED = {
    "radius (R☉)": ("radius_rsun", "radius_err_rsun", ".4f"),
    "Teff (K)": ("teff_k", "teff_err_k", ".0f"),
    "luminosity (L☉)": ("luminosity_lsun", "luminosity_err_lsun", ".4f"),
}


def _columns(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _table(rows: Sequence[dict[str, str]]) -> str:
    """Without the columns that are empty throughout."""
    titles = [title for title in rows[0] if any(row[title] for row in rows)]
    return _columns([titles, *([row[title] or "-" for title in titles] for row in rows)])


def _with_meanings(table: str, meanings: dict[str, str]) -> str:
    return "\n".join([table, *(f"  {word}: {meaning}" for word, meaning in meanings.items())])


def _measured(row: Row, value: str, error: str, form: str) -> str:
    number = row.get(value, math.nan)
    return "" if math.isnan(number) else f"{number:{form}} ± {row[error]:{form}}"


def _diameter(row: Row) -> str:
    if row["status"] == "ok":
        return _measured(row, "diameter_mas", "diameter_err_mas", ".4f")
    if row["status"] == "unresolved":
        return f"< {row['upper_limit_mas']:.4f}"
    return str(row["status"]).partition(":")[0]


def _disc(fit: Row, star: Row) -> str:
    from corrpipe.sources.darkening import readable  # it loads NumPy, which --help must not

    law = str(fit["source_model"])
    if star["limb_darkening_err"] > 0:
        coefficient = _measured(star, "limb_darkening", "limb_darkening_err", ".3f")
        return f"{law.partition(':')[0]} {coefficient}"
    return readable(law)


def _answer(fit: Row, star: Row) -> dict[str, str]:
    cells = {
        "star": fit["target"],
        "error model": fit["error_model"],
        "diameter (mas)": _diameter(fit),
        "cautions": fit["cautions"] or "-",
        "points": str(fit["n_points"]),
        "source": _disc(fit, star),
    }
    uniform = _measured(star, "uniform_disc_mas", "uniform_disc_err_mas", ".4f")
    cells["uniform disc (mas)"] = "" if fit["source_model"] == "uniform" else uniform
    return cells | {title: _measured(star, *columns) for title, columns in _DERIVED.items()}


def _comparison(rows: Sequence[Row], answers: dict[str, Row]) -> str:
    """A line per star, with its diameter under each model, and the cautions that it adds."""
    lines: dict[str, dict[str, str]] = {}
    for row in rows:
        name = row["target"]
        added = [w for w in row["cautions"].split() if w not in answers[name]["cautions"].split()]
        line = lines.setdefault(name, {"for comparison": name})
        line[row["error_model"]] = " ".join([_diameter(row), *added])
    return _table(list(lines.values()))


def _results(result: "RunResult") -> list[str]:
    """The diameters to quote, then those of up to three of the published error models."""
    rows = shown_rows(result, "results")
    if not rows:
        return []
    # The models are in a fixed order, with the default last.
    *others, quoted = dict.fromkeys(row["error_model"] for row in rows)
    answers = {row["target"]: row for row in rows if row["error_model"] == quoted}
    stars = {row["target"]: row for row in shown_rows(result, "stars")}
    meanings = explained(row["cautions"] for row in answers.values())
    table = _table([_answer(fit, stars[name]) for name, fit in answers.items()])
    blocks = [_with_meanings(table, meanings)]
    models = [model for model in others if model in _COMPARED] or others[: len(_COMPARED)]
    compared = [row for row in rows if row["error_model"] in models]
    if compared:
        added = explained(row["cautions"] for row in compared)
        added = {word: meaning for word, meaning in added.items() if word not in meanings}
        blocks.append(_with_meanings(_comparison(compared, answers), added))
    return blocks


def _roles(roles: Sequence[dict[str, str]]) -> list[str]:
    """Who calibrated and who was left out. A calibrator that lacks a diameter shows here."""
    names: dict[str, list[str]] = {}
    has_calibrators = any(role["role"] == "calibrator" for role in roles)
    for role in roles:
        if role["role"] != "science":
            title = "calibrators" if role["role"] == "calibrator" else role["role"]
            names.setdefault(title, []).append(role["star"])
        elif has_calibrators:
            names.setdefault(f"science ({role['reason']})", []).append(role["star"])
    return [f"{title}: {short_list(stars, _MOST_NAMES)}" for title, stars in names.items()]


def _show_dry_run(result: "RunResult") -> None:
    """It writes no run.json, so it leaves nothing out."""
    if result.roles:
        roles = [[role["star"], role["role"], role["reason"]] for role in result.roles]
        print(_columns([["star", "role", "reason"], *roles]), end="\n\n", flush=True)
    show_notices("warning", result.warnings)
    show_notices("note", result.notes)
    show_notices("failed", result.failures)
    print(result.explanation)


def _show_notices(result: "RunResult", reword: Callable[[Notice], Notice]) -> None:
    stars = {role["star"] for role in result.roles if role["role"] != "calibrator"}
    calibrators = {role["star"] for role in result.roles} - stars
    show_warnings([*map(reword, result.warnings)], stars, calibrators, _MOST_WARNINGS)
    show_notices("note", grouped([*map(reword, result.notes)]), _MOST_NOTES)
    show_notices("failed", [*map(reword, result.failures)])


def _show_changes(changes: Sequence["Change"]) -> None:
    for change in changes[:_MOST_CHANGES]:
        print(f"changed: {change}")
    if len(changes) > _MOST_CHANGES:
        print(f"see changes.ecsv for {counted(len(changes) - _MOST_CHANGES, 'more star')}")


def show_run(
    result: "RunResult", reword: Callable[[Notice], Notice] = lambda notice: notice
) -> None:
    """The answer, then what to act on, then what changed. `reword` suits advice to the command."""
    if result.explanation:
        _show_dry_run(result)
        return
    survey = [f"self-test: {result.self_test}"] if result.self_test else []
    survey += _roles(result.roles)
    gap = "\n\n" if len(shown_rows(result, "stars")) > 1 else "\n"
    for block in filter(None, [*_results(result), "\n".join(survey)]):
        print(block, end=gap, flush=True)
    _show_notices(result, reword)
    _show_changes(result.changes)
    counts = (
        f"{stage} {counts['computed']} computed, {counts['reused']} reused"
        for stage, counts in result.stages.items()
        if stage in ("bootstrap", "fit")
    )
    print(f"{'; '.join(counts)}; results are in {result.store / 'results.ecsv'}")


def show_status(status: "Status") -> None:
    print(f"last finished run: {status.finished or 'none'}")
    if status.writer:
        print(f"running now: {status.writer}")
    print(counted(len(status.observations_by_night), "night"))
    for night, count in sorted(status.observations_by_night.items()):
        print(f"  {night}  {counted(count, 'observation')}")
    for role, names in (("star", status.stars), ("calibrator", status.calibrators)):
        print(counted(len(names), role) + (f": {', '.join(names)}" if names else ""))
    print(
        counted(len(status.failures), "failure"),
        *(f"  {failure}" for failure in status.failures),
        sep="\n",
    )
    print(
        f"disk use: {status.disk_bytes / 1e6:,.1f} MB, "
        f"of which 'clean' would free {status.unused_bytes / 1e6:,.1f} MB"
    )


def show_scans(result: "ScansResult", output: str) -> None:
    show_notices("warning", result.warnings)
    show_notices("failed", result.failures)
    print(f"wrote {counted(len(result.files), 'per-scan OIFITS file')} in {output}")
