"""What the commands print."""

import csv
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from corrpipe import Notice, RunResult, ScansResult, Status

_MOST_WARNINGS = 60
_MOST_STARS_IN_FULL = 3
_COMPARED = ("VAR/PROP", "COV", "SYS")


def _columns(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _diameter(row: dict[str, str]) -> str:
    if row["status"] == "ok":
        return f"{float(row['diameter_mas']):.4f} ± {float(row['diameter_err_mas']):.4f}"
    return f"< {float(row['upper_limit_mas']):.4f}" if row["status"] == "unresolved" else "no fit"


def _results(store: Path) -> str:
    """Every model for a few stars; for more, the default beside three published ones."""
    lines = (store / "results.ecsv").read_text(encoding="utf-8").splitlines()
    rows = list(csv.DictReader((line for line in lines if line[0] != "#"), delimiter=" "))
    if not rows:
        return ""
    models = list(dict.fromkeys(row["error_model"] for row in rows))
    fits = {(row["target"], row["error_model"]): row for row in rows}
    in_full = len(rows) <= _MOST_STARS_IN_FULL * len(models)
    others = [] if in_full else [name for name in _COMPARED if name in models[:-1]]
    table = [
        [
            "star",
            "error model",
            "diameter (mas)",
            "χ²r",
            "σ_sys",
            "points",
            *others,
            "errors",
            "status",
        ]
    ]
    for row in (row for row in rows if in_full or row["error_model"] == models[-1]):
        fitted = row["status"] in ("ok", "unresolved")
        has_systematics = fitted and row["error_model"].startswith("SYS")
        table.append(
            [
                *(row["target"], row["error_model"], _diameter(row)),
                f"{float(row['chi2_r']):.2f}" if fitted else "",
                f"{float(row['sigma_sys']):.1%}" if has_systematics else "",
                row["n_points"],
                *(_diameter(fits[row["target"], name]) for name in others),
                *(row["errors_from"], row["status"]),
            ]
        )
    return _columns(table)


def _notices(kind: str, notices: Sequence["Notice"]) -> None:
    for notice in notices:
        print(f"{kind}: {notice}", file=sys.stderr)


def show_run(result: "RunResult") -> None:
    if result.roles:
        roles = [[role["star"], role["role"], role["reason"]] for role in result.roles]
        print(_columns([["star", "role", "reason"], *roles]), end="\n\n", flush=True)
    shown = result.warnings if result.explanation else result.warnings[:_MOST_WARNINGS]
    _notices("warning", shown)
    if len(result.warnings) > len(shown):
        print(f"{len(result.warnings) - len(shown)} more warnings are in run.json", file=sys.stderr)
    _notices("failed", result.failures)
    if result.explanation:
        print(result.explanation)
        return
    counts = (
        f"{stage} {counts['computed']} computed, {counts['reused']} reused"
        for stage, counts in result.stages.items()
        if stage in ("bootstrap", "fit")
    )
    print(f"{'; '.join(counts)}; results are in {result.store / 'results.ecsv'}\n")
    print(_results(result.store))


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
