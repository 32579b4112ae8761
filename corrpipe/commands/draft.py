"""`init`: a catalogue drafted from a folder of files."""

import glob
import os
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from corrpipe.catalog.yaml_nodes import PLACEHOLDER
from corrpipe.core.errors import DataError, UsageError
from corrpipe.core.notice import quoted
from corrpipe.data.names import clean_name, name_key
from corrpipe.data.observation import FileContent
from corrpipe.formats import readers
from corrpipe.formats.calibrator_table import CalibratorTable
from corrpipe.formats.files import write_atomically
from corrpipe.formats.fits import parse_fits
from corrpipe.formats.headers import marked_calibrators
from corrpipe.formats.oifits import propose_kind
from corrpipe.formats.visibility_table import TableOptions, UnnamedColumnsError
from corrpipe.store.layout import MARKER

CATALOG_NAME = "data_catalog.yaml"


@dataclass
class _Findings:
    """Files are named relative to the catalogue."""

    by_kind: dict[tuple[str, str], list[str]] = field(default_factory=lambda: defaultdict(list))
    tables: dict[str, str] = field(default_factory=dict)  # with what is unclear about each
    calibrator_tables: dict[str, CalibratorTable] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    setups: Counter[tuple[str, str]] = field(default_factory=Counter)
    names: dict[str, str] = field(default_factory=dict)
    uncalibrated: set[str] = field(default_factory=set)
    roles: dict[str, str] = field(default_factory=dict)  # why a star is a calibrator
    marked: set[str] = field(default_factory=set)

    def add(self, content: FileContent, calibrated: bool) -> None:
        for info in (observation.info for observation in content.observations):
            mode, key = info.mode, name_key(info.target)
            described = [mode.instrument, "-".join(sorted(info.stations))]
            described += [f"{keyword}={value}" for keyword, value in mode.settings]
            self.setups[mode.night, ", ".join(described)] += 1
            self.names.setdefault(key, info.target)
            if not calibrated:
                self.uncalibrated.add(key)
        for stated in content.diameters:
            if stated.error_mas > 0:
                self.roles[name_key(stated.name)] = (
                    f"{stated.diameter_mas:.4g} mas in {stated.source}"
                )
            else:
                self.marked.add(name_key(stated.name))


def _files(folder: Path) -> list[Path]:
    found = []
    for parent, folders, names in os.walk(folder):
        folders[:] = [] if MARKER in names else sorted(f for f in folders if not f.startswith("."))
        if MARKER not in names:
            found += [
                Path(parent, n)
                for n in sorted(names)
                if not n.startswith(".") and not n.endswith((".yaml", ".yml"))
            ]
    return found


def _examine(path: Path, label: str, findings: _Findings) -> None:
    if not readers.is_fits(path):
        options = readers.ReadOptions("table", (), TableOptions(path.stem))
        try:
            findings.add(readers.parse(readers.load(path, options), options), calibrated=True)
            findings.tables[label] = ""
        except UnnamedColumnsError as error:
            findings.tables[label] = str(error)
        return
    content = readers.load(path, readers.ReadOptions("calibrated"))
    kind, evidence = propose_kind(content)
    if not kind and "calib" in path.name.lower().replace("calibrator", "").replace("uncalib", ""):
        kind, evidence = "calibrated", "the file name says so; check that"
    found = readers.parse(content, readers.ReadOptions(kind or "averaged"))
    if not found.observations:
        raise DataError(found.notes[-1] if found.notes else "it has no observations")
    findings.add(found, calibrated=kind == "calibrated")
    findings.marked |= {name_key(name) for name in marked_calibrators(parse_fits(content))}
    findings.by_kind[kind, evidence].append(label)


def _globs(labels: list[str], base: Path) -> list[str]:
    """A pattern per folder and ending, where that picks exactly these files."""
    groups = defaultdict(list)
    for label in labels:
        path = Path(label)
        groups[os.path.join(glob.escape(str(path.parent)), f"*{glob.escape(path.suffix)}")].append(
            label
        )
    patterns = []
    for pattern, members in groups.items():
        exact = sorted(map(os.path.normpath, glob.glob(pattern, root_dir=base))) == sorted(members)
        patterns += [os.path.normpath(pattern)] if exact and len(members) > 1 else members
    return patterns


def _comment(text: str) -> str:
    return f"# {clean_name(text)}"


def _data_lines(findings: _Findings, base: Path) -> list[str]:
    lines = ["data:"]
    for (kind, evidence), labels in findings.by_kind.items():
        lines += ["  - files:", *(f"      - {quoted(pattern)}" for pattern in _globs(labels, base))]
        hint = evidence if kind else f"averaged or calibrated: {evidence}"
        lines.append(f"    kind: {kind or PLACEHOLDER}  # {hint}")
    for label, problem in findings.tables.items():
        lines += [f"  - files: {quoted(label)}", "    kind: table"]
        lines.append(f"    target: {quoted(Path(label).stem)}  # the star, if no column names it")
        lines += [f"    columns: {PLACEHOLDER}  {_comment(problem)}"] if problem else []
    return lines


def _star_lines(findings: _Findings) -> list[str]:
    lines = ["calibrators:  # uniform-disc diameters; every other star is fitted"]
    for key, name in sorted(findings.names.items()):
        for label, table in findings.calibrator_tables.items():
            if key in findings.uncalibrated and table.lists(key):
                findings.roles.setdefault(key, f"it is in {label}")
        blank = f"{quoted(name)}: {{diameter_mas: {PLACEHOLDER}, error_mas: {PLACEHOLDER}}}"
        if key not in findings.uncalibrated:
            lines.append(f"  {_comment(f'{name}: science, as its data are calibrated')}")
        elif key in findings.roles:
            lines.append(f"  {_comment(f'{name}: calibrator ({findings.roles[key]})')}")
        elif key in findings.marked:
            lines.append(f"  {blank}  # its header marks it as a calibrator")
        else:
            lines.append(f"  # {blank}  # science, unless you fill this in")
    return lines


def init(folder: str | os.PathLike[str], *, output: str | os.PathLike[str] | None = None) -> Path:
    """Draft a commented catalogue, by default ``data_catalog.yaml`` in the folder; return its path.

    What the headers do not say is marked FILL_IN, and `run` refuses the draft until that is done.
    """
    root = Path(folder)
    path = Path(output) if output else root / CATALOG_NAME
    if not root.is_dir():
        raise UsageError(f"{root} is not a folder")
    if path.exists():
        raise UsageError(f"{path} exists and is left as it is; choose another output")
    findings, base = _Findings(), path.resolve().parent
    for file in _files(root.resolve()):
        label = os.path.relpath(file, base)
        try:
            _examine(file, label, findings)
        except DataError as error:
            try:
                findings.calibrator_tables[label] = CalibratorTable(file)
            except DataError:
                findings.skipped[label] = str(error)
    if not findings.by_kind and not findings.tables:
        causes = "".join(
            f"\n  {label}: {why}" for label, why in list(findings.skipped.items())[:10]
        )
        raise UsageError(f"{root} holds no OIFITS file or table of visibilities{causes}")

    lines = [
        f"# A draft. Replace every {PLACEHOLDER}, and check each kind and each star's role.",
        "#",
    ]
    lines.append("# Nights and set-ups:")
    lines += [
        _comment(f"{night}: {count} observations; {setup}")
        for (night, setup), count in sorted(findings.setups.items())
    ]
    lines += [
        _comment(f"Not used: {label}: {why[:160]}") for label, why in findings.skipped.items()
    ]
    lines += ["", *_data_lines(findings, base), "", *_star_lines(findings)]
    if findings.calibrator_tables:
        lines += [
            "",
            "calibrator_tables:",
            *(f"  - {quoted(label)}" for label in findings.calibrator_tables),
        ]
    lines += [
        "",
        "bootstraps: 5000",
        "transfer_function:",
        "  time_scale_h: 0.8  # shorter on unstable nights",
    ]
    lines.append("wavelength_error: 0.0035  # PIONIER's; set your instrument's")
    write_atomically(path, ("\n".join(lines) + "\n").encode(errors="backslashreplace"))
    return path
