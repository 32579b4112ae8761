"""`init`: a catalogue drafted from a folder of files."""

import glob
import os
import re
import shlex
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from corrpipe.catalog.yaml_nodes import PLACEHOLDER
from corrpipe.commands.inventory import FolderContents, FoundStar, take_inventory
from corrpipe.core import arguments
from corrpipe.core.arguments import PathLike
from corrpipe.core.errors import UsageError
from corrpipe.core.notice import counted, quoted
from corrpipe.data.names import clean_name, short_list
from corrpipe.data.sky import UNDATED
from corrpipe.formats.files import write_atomically

CATALOG_NAME = "data_catalog.yaml"


class Draft(NamedTuple):
    path: Path
    account: str  # what was found, and what to do next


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
        yield f"# {night}: {counted(count, 'raw file')} ({kind})"
    for (night, setup), count in sorted(setups.items()):
        yield _comment(f"{night}: {counted(count, 'observation')}; {setup}")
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
        if table.target == PLACEHOLDER:
            yield f"    target: {PLACEHOLDER}  # the star's name, which no column gives"
        elif table.target:
            yield f"    target: {quoted(table.target)}  # from the file's name"
        if table.remark:
            yield f"    columns: {PLACEHOLDER}  {_comment(table.remark)}"


def _blank(star: FoundStar, keys: Sequence[str], value: str = "") -> str:
    """A star's entry without its numbers. Only one that is surely needed has the placeholder."""
    keys = [*keys, "ra_deg", "dec_deg"] if star.needs_position else keys
    return f"{quoted(star.name)}: {{{', '.join(f'{key}: {value}' for key in keys)}}}"


def _star_lines(stars: Sequence[FoundStar]) -> Iterator[str]:
    size = "diameter_mas", "error_mas"
    yield "calibrators:  # with their uniform-disc diameters; every other star is fitted"
    for star in (star for star in stars if star.role):
        if star.role == "science":
            yield f"  {_comment(f'{star.name}: science, as its data are calibrated')}"
        elif star.diameter:
            yield f"  {_comment(f'{star.name}: calibrator ({star.diameter})')}"
            if star.needs_position:
                yield f"  # {_blank(star, ())}  # if that table has no position"
        else:
            yield f"  {_blank(star, size, PLACEHOLDER)}  # its header marks it as a calibrator"
    unknown = [star for star in stars if not star.role]
    if unknown:
        yield "  # The files do not say which of these stars are calibrators. For each calibrator,"
        yield "  # remove the # and give its numbers. Leave the science stars as they are."
    for star in unknown:
        yield f"  # {_blank(star, size)}  # {counted(star.observations, 'observation')}"
    unplaced = [star for star in unknown if star.needs_position]
    if unplaced:
        yield from ("", "targets:")
        yield "  # PAVO's files hold no positions. For each science star, remove the # and give its"
        yield "  # J2000 coordinates in degrees."
        yield from (f"  # {_blank(star, ())}" for star in unplaced)


def _setting_lines(inventory: FolderContents) -> Iterator[str]:
    yield "outputs: lean  # 'full' stores more, and changes no number"
    yield "bootstraps: 5000"
    yield "transfer_function:"
    yield "  time_scale_h: 0.8  # shorter on unstable nights"
    if all(holding.pavo for holding in inventory.holdings):
        yield "wavelength_error: 0.005  # PAVO's"
    else:
        yield "wavelength_error: 0.0035  # PIONIER's; set your instrument's"


def _draft_lines(
    inventory: FolderContents, stars: Sequence[FoundStar], base: Path
) -> Iterator[str]:
    yield "# A draft. Check the kind of each group of files, and the role of each star."
    yield "#"
    yield from _summary_lines(inventory, base)
    yield from ("", *_data_lines(inventory, base), "", *_star_lines(stars), "")
    if inventory.calibrator_tables:
        yield "calibrator_tables:"
        yield from (f"  - {quoted(label)}" for label in inventory.calibrator_tables)
        yield ""
    yield from _setting_lines(inventory)


def _findings(inventory: FolderContents, stars: Sequence[FoundStar]) -> Iterator[str]:
    holdings = inventory.holdings
    kinds = Counter(holding.kind or "unknown" for holding in holdings)
    found = ", ".join(f"{counted(count, 'file')} of kind {kind}" for kind, count in kinds.items())
    nights = {night for holding in holdings for night in holding.nights} - {UNDATED}
    yield f"Found {found}" + (f", from {counted(len(nights), 'night')}." if nights else ".")
    titles = {"science": "science stars", "calibrator": "calibrators", "": "stars of unknown role"}
    for role, title in titles.items():
        names = [star.name for star in stars if star.role == role]
        if names:
            yield f"  {title}: {short_list(names, 12)}"
    named = [holding.label for holding in holdings if holding.target not in ("", PLACEHOLDER)]
    if named:
        yield f"  tables whose star is taken from the file's name: {short_list(named)}"
    if inventory.calibrator_tables:
        yield f"  tables of calibrators: {short_list(inventory.calibrator_tables)}"
    if inventory.skipped:
        yield f"  not used: {counted(len(inventory.skipped), 'file')}; the draft says why"


def _edits(inventory: FolderContents, stars: Sequence[FoundStar]) -> Iterator[str]:
    """What only the user can add to the draft."""
    files = {
        "Give the 'kind' of {}: averaged if it still needs calibrating, else calibrated.": [
            holding.label for holding in inventory.holdings if not holding.kind
        ],
        "Name the star of {}, under 'target'.": [
            holding.label for holding in inventory.holdings if holding.target == PLACEHOLDER
        ],
        "Name the 'columns' of {}.": [
            h.label for h in inventory.holdings if h.kind == "table" and h.remark
        ],
        "Give the diameter of {}, under 'calibrators'.": [
            star.name for star in stars if star.role == "calibrator" and not star.diameter
        ],
    }
    yield from (step.format(short_list(names)) for step, names in files.items() if names)
    if not all(star.role for star in stars):
        yield "Under 'calibrators', fill in the line of each star that you know to be a calibrator."
    if any(star.needs_position and not star.role for star in stars):
        yield "Under 'targets', give the position of each science star."


def _account(inventory: FolderContents, stars: Sequence[FoundStar], path: Path) -> str:
    edits = [f"  - {edit}" for edit in _edits(inventory, stars)]
    command = shlex.join(["corrpipe", "run", str(path), "--store", "store"])
    return "\n".join(
        [
            *_findings(inventory, stars),
            f"Wrote {path}. " + ("Edit it next:" if edits else "It needs no more values."),
            *edits,
            "Then check the roles with a dry run, and run it:",
            f"  {command} --dry-run",
            f"  {command}",
        ]
    )


def write_draft(folder: PathLike, *, output: PathLike | None = None) -> Draft:
    """`init`, with the account that the command prints."""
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
    stars = inventory.stars()
    text = "\n".join(_draft_lines(inventory, stars, base)) + "\n"
    write_atomically(path, text.encode(errors="backslashreplace"))
    return Draft(path, _account(inventory, stars, path))


def init(folder: PathLike, *, output: PathLike | None = None) -> Path:
    """Draft a commented catalogue from a folder of files.

    A value that is needed, and that the files do not give, is marked FILL_IN, and `run` refuses
    the draft until it is given. Stars that may be calibrators are listed in comments.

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
    return write_draft(folder, output=output).path
