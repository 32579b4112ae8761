"""`init`: a catalogue drafted from a folder of files."""

import glob
import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

from corrpipe.catalog.yaml_nodes import PLACEHOLDER
from corrpipe.commands.inventory import FolderContents, take_inventory
from corrpipe.core import arguments
from corrpipe.core.arguments import PathLike
from corrpipe.core.errors import UsageError
from corrpipe.core.notice import quoted
from corrpipe.data.names import clean_name, name_key
from corrpipe.formats.files import write_atomically
from corrpipe.formats.readers import star_named_by

CATALOG_NAME = "data_catalog.yaml"


def _globs(labels: list[str], base: Path) -> list[str]:
    """A pattern per folder and ending, where that picks exactly these files."""
    left, patterns = labels, []
    for ending in (r"\.[^.]*$", r"_[^_]*$"):
        groups = defaultdict(list)
        for path in map(Path, left):
            end = "".join(re.findall(ending, path.name))
            groups[str(Path(glob.escape(str(path.parent)), f"*{glob.escape(end)}"))].append(
                str(path)
            )
        left = []
        for pattern, members in groups.items():
            found = sorted(map(os.path.normpath, glob.glob(pattern, root_dir=base)))
            if found == sorted(members) and len(members) > 1:
                patterns.append(pattern)
            else:
                left += members
    return patterns + left


def _comment(text: str) -> str:
    return f"# {clean_name(text)}"


def _summary_lines(inventory: FolderContents, base: Path) -> Iterator[str]:
    setups: Counter[tuple[str, str]] = Counter()
    for info in (info for holding in inventory.holdings for info in holding.observations):
        described = [info.mode.instrument, "-".join(sorted(info.stations))]
        described += [f"{keyword}={value}" for keyword, value in info.mode.settings]
        setups[info.mode.night, ", ".join(described)] += 1
    for exposure in (holding.pavo for holding in inventory.holdings if holding.pavo):
        setups[exposure.night, f"PAVO, {exposure.stations}"] += 1
    raw = Counter((h.exposure.night, h.exposure.kind) for h in inventory.holdings if h.exposure)
    yield "# Nights and set-ups:"
    for (night, kind), count in sorted(raw.items()):
        yield f"# {night}: {count} raw files ({kind})"
    for (night, setup), count in sorted(setups.items()):
        yield _comment(f"{night}: {count} observations; {setup}")
    by_reason = defaultdict(list)
    for label, reason in inventory.skipped.items():
        by_reason[reason[:160]].append(label)
    for reason, labels in by_reason.items():
        yield from (_comment(f"Not used: {pattern}: {reason}") for pattern in _globs(labels, base))


def _data_lines(inventory: FolderContents, base: Path) -> Iterator[str]:
    by_kind = defaultdict(list)
    for holding in inventory.holdings:
        if holding.kind != "table":
            by_kind[holding.kind, holding.remark].append(holding.label)
    yield "data:"
    for (kind, evidence), labels in by_kind.items():
        yield "  - files:"
        yield from (f"      - {quoted(pattern)}" for pattern in _globs(labels, base))
        hint = evidence if kind else f"averaged or calibrated: {evidence}"
        yield f"    kind: {kind or PLACEHOLDER}  # {hint}"
        if kind == "pavo":
            yield "    wavelength_range_um: [0.6, 0.8]  # observers leave out the longer channels"
    for table in (holding for holding in inventory.holdings if holding.kind == "table"):
        yield f"  - files: {quoted(table.label)}"
        yield "    kind: table"
        star = star_named_by(Path(table.label))
        yield f"    target: {quoted(star)}  # the star, if no column names it"
        if table.remark:
            yield f"    columns: {PLACEHOLDER}  {_comment(table.remark)}"


def _star_lines(inventory: FolderContents) -> Iterator[str]:
    names: dict[str, str] = {}
    uncalibrated, marked, roles = set[str](), set[str](), dict[str, str]()
    for holding in inventory.holdings:
        stars = {name_key(visit.star): visit.star for visit in holding.visits}
        names = stars | names
        uncalibrated |= set() if holding.is_calibrated else stars.keys()
        marked |= holding.marked | {name_key(stated.name) for stated in holding.diameters}
        for stated in (stated for stated in holding.diameters if stated.error_mas > 0):
            roles[name_key(stated.name)] = f"{stated.diameter_mas:.4g} mas in {stated.source}"
    unplaced = {name_key(h.pavo.visit.star) for h in inventory.holdings if h.pavo}
    position = f"ra_deg: {PLACEHOLDER}, dec_deg: {PLACEHOLDER}"
    if unplaced:
        yield "# PAVO's files give no positions. Fill in each star once, as a calibrator or as a"
        yield "# target, with its J2000 coordinates in degrees, unless a table has them."
    yield "calibrators:  # uniform-disc diameters; every other star is fitted"
    for key, name in sorted(names.items()):
        for label, table in inventory.calibrator_tables.items():
            if table.lists(key):
                roles.setdefault(key, f"it is in {label}")
        values = f"diameter_mas: {PLACEHOLDER}, error_mas: {PLACEHOLDER}"
        if key in unplaced:
            values += f", {position}"
        blank = f"{quoted(name)}: {{{values}}}"
        if key not in uncalibrated:
            yield f"  {_comment(f'{name}: science, as its data are calibrated')}"
        elif key in roles:
            yield f"  {_comment(f'{name}: calibrator ({roles[key]})')}"
            if key in unplaced:
                yield f"  # {quoted(name)}: {{{position}}}  # if that table has no position"
        elif key in marked:
            yield f"  {blank}  # its header marks it as a calibrator"
        else:
            yield f"  # {blank}  # science, unless you fill this in"
    if unplaced:
        yield from ("", "targets:")
        yield from (f"  # {quoted(names[key])}: {{{position}}}" for key in sorted(unplaced))


def init(folder: PathLike, *, output: PathLike | None = None) -> Path:
    """Draft a commented catalogue from a folder of files.

    What the headers do not say is marked FILL_IN, and `run` refuses the draft until that is done.

    Parameters
    ----------
    folder : path
        Where the data files are.
    output : path, optional
        The catalogue to write; by default, ``data_catalog.yaml`` in the folder.

    Returns
    -------
    Path
        The catalogue.

    Raises
    ------
    UsageError
        If the folder holds no data, or the output exists.

    Examples
    --------
    >>> draft = corrpipe.init("nights", output="draft.yaml")
    >>> "kind: scans" in draft.read_text(encoding="utf-8")
    True
    """
    root = arguments.path("folder", folder)
    path = arguments.path("output", output) if output else root / CATALOG_NAME
    if not root.is_dir():
        raise UsageError(f"{root} is not a folder")
    if path.exists():
        raise UsageError(f"{path} exists and is left as it is; choose another output")
    base = path.resolve().parent
    inventory = take_inventory(root.resolve(), base)
    if not inventory.holdings:
        causes = "".join(
            f"\n  {label}: {why}" for label, why in list(inventory.skipped.items())[:10]
        )
        raise UsageError(f"{root} holds no raw file, OIFITS file or table of V²{causes}")

    lines = [
        f"# A draft. Replace every {PLACEHOLDER}, and check each kind and each star's role.",
        "#",
    ]
    lines += _summary_lines(inventory, base)
    lines += ["", *_data_lines(inventory, base), "", *_star_lines(inventory)]
    if inventory.calibrator_tables:
        lines += [
            "",
            "calibrator_tables:",
            *(f"  - {quoted(label)}" for label in inventory.calibrator_tables),
        ]
    lines += [
        "",
        "bootstraps: 5000",
        "transfer_function:",
        "  time_scale_h: 0.8  # shorter on unstable nights",
    ]
    if all(holding.pavo for holding in inventory.holdings):
        lines.append("wavelength_error: 0.005  # PAVO's")
    else:
        lines.append("wavelength_error: 0.0035  # PIONIER's; set your instrument's")
    write_atomically(path, ("\n".join(lines) + "\n").encode(errors="backslashreplace"))
    return path
