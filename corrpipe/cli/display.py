"""What the commands print."""

import math
import sys
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from corrpipe.core.cautions import explained
from corrpipe.results.run_result import shown_rows

if TYPE_CHECKING:
    from corrpipe import Notice, RunResult, ScansResult, Status

Row = dict[str, Any]  # of a result table
_MOST_WARNINGS, _MOST_NOTES = 60, 5
_MOST_STARS_IN_FULL = 3
_COMPARED = ("VAR/PROP", "COV", "SYS")
_DERIVED = {
    "radius (R☉)": ("radius_rsun", "radius_err_rsun", ".4f"),
    "Teff (K)": ("teff_k", "teff_err_k", ".0f"),
    "luminosity (L☉)": ("luminosity_lsun", "luminosity_err_lsun", ".4f"),
}


def _columns(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _diameter(row: Row) -> str:
    if row["status"] == "ok":
        return f"{row['diameter_mas']:.4f} ± {row['diameter_err_mas']:.4f}"
    return f"< {row['upper_limit_mas']:.4f}" if row["status"] == "unresolved" else "no fit"


def _fit_table(rows: Sequence[Row], details: bool) -> str:
    table = [["star", "error model", "diameter (mas)", "cautions", "χ²r", "σ_sys"]]
    table[0] += ["points", "errors", "status"] if details else ["status"]
    for row in rows:
        fitted = row["status"] in ("ok", "unresolved")
        has_systematics = fitted and row["error_model"].startswith("SYS")
        table.append(
            [
                *(row["target"], row["error_model"], _diameter(row), row["cautions"] or "-"),
                f"{row['chi2_r']:.2f}" if fitted else "",
                f"{row['sigma_sys']:.1%}" if has_systematics else "",
                *((str(row["n_points"]), row["errors_from"]) if details else ()),
                row["status"],
            ]
        )
    return _columns(table)


def _comparison(rows: Sequence[Row]) -> str:
    """A line per star, with its diameter under each model of these rows."""
    lines: dict[str, list[str]] = {}
    for row in rows:
        cell = f"{_diameter(row)} {row['cautions']}".strip()
        lines.setdefault(row["target"], [row["target"]]).append(cell)
    return _columns([["star", *dict.fromkeys(row["error_model"] for row in rows)], *lines.values()])


def _stars(rows: Sequence[Row]) -> list[str]:
    """The limb darkening, radius, temperature and luminosity of the stars that have any."""

    def cell(row: Row, value: str, error: str, form: str) -> str:
        number, spread = row[value], row[error]
        return "-" if math.isnan(number) else f"{number:{form}} ± {spread:{form}}"

    table = []
    for row in rows:
        law, cells = row["source_model"], [cell(row, *columns) for columns in _DERIVED.values()]
        if row["limb_darkening_err"] > 0:
            coefficient = cell(row, "limb_darkening", "limb_darkening_err", ".3f")
            law = f"{law.partition(':')[0]} {coefficient}"
        if set(cells) != {"-"} or (law != "uniform" and row["status"] == "ok"):
            table.append([row["target"], *cells, law])
    return [_columns([["star", *_DERIVED, "limb darkening"], *table])] if table else []


def _results(result: "RunResult") -> list[str]:
    """The default model and its cautions; then every other for a few stars, or three for more."""
    rows = shown_rows(result, "results")
    # The models are in a fixed order, with the default last.
    headline = [row for row in rows if row["error_model"] == rows[-1]["error_model"]]
    in_full = len(headline) <= _MOST_STARS_IN_FULL
    others = [
        row
        for row in rows
        if row["error_model"] != rows[-1]["error_model"]
        and (in_full or row["error_model"] in _COMPARED)
    ]

    def with_notes(table: str, words: dict[str, str]) -> str:
        return "\n".join([table, *(f"  {word}: {meaning}" for word, meaning in words.items())])

    first, second = (explained(row["cautions"] for row in part) for part in (headline, others))
    blocks = [with_notes(_fit_table(headline, details=True), first)] if rows else []
    blocks += _stars(shown_rows(result, "stars"))
    if others:
        table = _fit_table(others, details=False) if in_full else _comparison(others)
        new = {word: meaning for word, meaning in second.items() if word not in first}
        blocks.append(with_notes(f"For comparison, the published models:\n{table}", new))
    return blocks


def _notices(kind: str, notices: Sequence["Notice"], most: int | None = None) -> None:
    """Print up to `most`, each with its advice unless that has been given."""
    given = {""}
    for notice in notices[:most]:
        print(f"{kind}: {notice}", file=sys.stderr)
        if notice.advice not in given:
            given.add(notice.advice)
            print(textwrap.indent(notice.advice, "    "), file=sys.stderr)
    if most is not None and len(notices) > most:
        print(f"{len(notices) - most} more {kind}s are in run.json", file=sys.stderr)


def show_run(result: "RunResult") -> None:
    blocks = [] if result.explanation else _results(result)
    if result.self_test:
        blocks.append(f"self-test: {result.self_test}")
    if result.roles:
        roles = [[role["star"], role["role"], role["reason"]] for role in result.roles]
        blocks.append(_columns([["star", "role", "reason"], *roles]))
    for block in blocks:
        print(block, end="\n\n", flush=True)
    # A dry run writes no run.json, so it shows everything.
    _notices("note", result.notes, None if result.explanation else _MOST_NOTES)
    _notices("warning", result.warnings, None if result.explanation else _MOST_WARNINGS)
    _notices("failed", result.failures)
    if result.explanation:
        print(result.explanation)
        return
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
    print(f"{len(status.observations_by_night)} nights")
    for night, count in sorted(status.observations_by_night.items()):
        print(f"  {night}  {count} observations")
    for role, names in (("stars", status.stars), ("calibrators", status.calibrators)):
        print(f"{len(names)} {role}" + (f": {', '.join(names)}" if names else ""))
    print(
        f"{len(status.failures)} failures",
        *(f"  {failure}" for failure in status.failures),
        sep="\n",
    )
    print(
        f"disk use: {status.disk_bytes / 1e6:,.1f} MB, "
        f"of which 'clean' would free {status.unused_bytes / 1e6:,.1f} MB"
    )


def show_scans(result: "ScansResult", output: str) -> None:
    _notices("warning", result.warnings)
    _notices("failed", result.failures)
    print(f"wrote {len(result.files)} per-scan OIFITS files in {output}")
