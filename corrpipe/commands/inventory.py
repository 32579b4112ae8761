"""What a folder holds, such as a pipeline's whole output, and which of it to reduce."""

import bisect
import os
from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from corrpipe.catalog.yaml_nodes import PLACEHOLDER
from corrpipe.core.errors import DataError
from corrpipe.data.names import is_designation, name_key
from corrpipe.data.observation import ObservationInfo, StatedDiameter
from corrpipe.data.sky import night_of
from corrpipe.formats import readers
from corrpipe.formats.fits import parse_fits, read_primary_header
from corrpipe.formats.instruments import Product, product_named
from corrpipe.formats.oifits.headers import marked_calibrators, stated_product
from corrpipe.formats.oifits.reader import propose_kind
from corrpipe.formats.raw import pavo
from corrpipe.formats.raw.pionier import is_raw_pionier
from corrpipe.formats.tables.calibrators import CalibratorTable, band_of
from corrpipe.formats.tables.columns import TableOptions, UnnamedColumnsError
from corrpipe.pionier.exposure import Exposure, classify
from corrpipe.store.layout import MARKER

_NO_DATA = (".yaml", ".yml", ".pdf", ".png", ".jpg", ".ps", ".eps", ".log", ".sof", ".paf", ".i")
# Of two reductions of one observation, the one that keeps more of the correlations comes first.
_PREFERRED = ("raw", "pavo", "scans", "pboot", "averaged", "calibrated")
# Pipelines date a calibrated product by the middle of the exposures that they averaged.
_SAME_VISIT_DAYS = 30 / 1440


class Visit(NamedTuple):
    star: str  # as the file spells it
    band: str
    mjd: float

    @classmethod
    def of(cls, info: ObservationInfo) -> "Visit":
        centre_um = (info.mode.shortest_um + info.mode.longest_um) / 2
        return cls(info.target, band_of(centre_um) if centre_um > 0 else "", info.mjd)


class PavoExposure(NamedTuple):
    """What a PAVO file says without its star's position."""

    visit: Visit
    night: str
    stations: str


@dataclass
class Holding:
    """A file of observations. `kind` is '' if it does not say whether they are calibrated."""

    label: str
    kind: str
    remark: str  # the evidence for the kind; for a table, what its titles leave open
    observations: list[ObservationInfo] = field(default_factory=list)
    diameters: list[StatedDiameter] = field(default_factory=list)
    marked: set[str] = field(default_factory=set)  # stars that its header calls calibrators
    exposure: Exposure | None = None  # of a raw file
    pavo: PavoExposure | None = None
    target: str = ""  # for a table whose rows name no star: its file's name, or the placeholder

    @property
    def visits(self) -> list[Visit]:
        if self.exposure is not None and self.exposure.kind == "fringes":
            return [Visit(self.exposure.target, "H", self.exposure.mjd)]
        if self.pavo is not None:
            return [self.pavo.visit]
        return [Visit.of(info) for info in self.observations if info.target != PLACEHOLDER]

    @property
    def nights(self) -> set[str]:
        if self.exposure is not None:
            return {self.exposure.night} if self.exposure.kind == "fringes" else set()
        return {self.pavo.night} if self.pavo else {info.mode.night for info in self.observations}

    @property
    def is_calibrated(self) -> bool:
        return self.kind in ("calibrated", "table")


@dataclass
class FoundStar:
    name: str
    observations: int = 0
    is_calibrated: bool = True  # in all its files
    is_marked: bool = False  # as a calibrator, by a header
    diameter: str = ""  # where one is given, with its error
    needs_position: bool = False

    @property
    def role(self) -> str:
        """'science', 'calibrator', or '' if nothing says."""
        if self.is_calibrated:
            return "science"
        return "calibrator" if self.diameter or self.is_marked else ""


@dataclass
class FolderContents:
    """Files are named relative to the catalogue."""

    holdings: list[Holding] = field(default_factory=list)
    calibrator_tables: dict[str, CalibratorTable] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)  # with the reason

    def stars(self) -> list[FoundStar]:
        """Each star of the files, with what they and the tables say of its role."""
        stars: dict[str, FoundStar] = {}
        for holding in self.holdings:
            for visit in holding.visits:
                star = stars.setdefault(name_key(visit.star), FoundStar(visit.star))
                star.observations += 1
                star.is_calibrated &= holding.is_calibrated
                star.needs_position |= holding.pavo is not None
        for holding in self.holdings:
            for key in holding.marked & stars.keys():
                stars[key].is_marked = True
            for stated in holding.diameters:
                star = stars.get(name_key(stated.name), FoundStar(stated.name))
                star.is_marked = True
                if stated.error_mas > 0:
                    star.diameter = f"{stated.diameter_mas:.4g} mas in {stated.source}"
        for key, star in stars.items():
            tables = (label for label, table in self.calibrator_tables.items() if table.lists(key))
            star.diameter = star.diameter or next((f"it is in {label}" for label in tables), "")
        return [stars[key] for key in sorted(stars)]

    def knows_calibrator(self, holding: Holding) -> bool:
        stars = {name_key(visit.star) for visit in holding.visits}
        listed = any(t.lists(star) for t in self.calibrator_tables.values() for star in stars)
        return bool(holding.marked or holding.diameters or listed)

    def set_aside(self, holdings: list[Holding], reason: str) -> None:
        self.skipped |= {holding.label: reason for holding in holdings}
        self.holdings = [h for h in self.holdings if h.label not in self.skipped]


def _files(folder: Path) -> list[Path]:
    found = []
    for parent, folders, names in os.walk(folder):
        folders[:] = [] if MARKER in names else sorted(f for f in folders if not f.startswith("."))
        if MARKER not in names:
            found += [
                Path(parent, n)
                for n in sorted(names)
                if not n.startswith(".") and not n.lower().endswith(_NO_DATA)
            ]
    return found


def _table(path: Path, label: str) -> Holding:
    stem = readers.star_named_by(path)
    target = stem if is_designation(name_key(stem)) else PLACEHOLDER
    options = readers.ReadOptions("table", (), TableOptions(PLACEHOLDER))
    try:
        found = readers.parse(readers.load(path, options), options)
    except UnnamedColumnsError as error:
        return Holding(label, "table", str(error), target=target)
    infos = [observation.info for observation in found.observations]
    if all(info.target != PLACEHOLDER for info in infos):
        return Holding(label, "table", "", infos)
    infos = [replace(i, target=target) if i.target == PLACEHOLDER else i for i in infos]
    return Holding(label, "table", "", infos, target=target)


def _raw(path: Path, label: str) -> Holding:
    exposure = classify(read_primary_header(path))
    is_calibrator = exposure.kind == "fringes" and exposure.is_calibrator
    marked = {name_key(exposure.target)} if is_calibrator else set()
    return Holding(label, "raw", "PIONIER's frames", marked=marked, exposure=exposure)


def _pavo(path: Path, label: str) -> Holding:
    frames = pavo.read_frames(readers.load(path, readers.ReadOptions("pavo")))
    star, mjd = pavo.star_in_name(path.name), float(frames.mjd.mean())
    if not star:
        raise DataError(pavo.UNNAMED)
    visit = Visit(star, band_of(1e6 * frames.wavelength_m[[0, -1]].mean()), mjd)
    night = night_of(mjd, pavo.CHARA.longitude_deg)
    exposure = PavoExposure(visit, night, "-".join(frames.stations))
    return Holding(label, "pavo", "PAVO's frames", pavo=exposure)


def _oifits(path: Path, label: str) -> Holding:
    content = readers.load(path, readers.ReadOptions("calibrated"))
    (kind, evidence), named = propose_kind(content), product_named(path.name)
    if named is Product.CALIBRATED and kind in ("", "averaged"):
        kind, evidence = "calibrated", "the pipeline's name for the file says so"
    elif named is Product.UNCALIBRATED and not kind:
        kind, evidence = "averaged", "the pipeline's name for the file says so"
    elif not kind and "calib" in path.name.lower().replace("calibrator", "").replace("uncalib", ""):
        kind, evidence = "calibrated", "the file name says so; check that"
    found = readers.parse(content, readers.ReadOptions(kind or "averaged"))
    if not found.observations:
        raise DataError(found.warnings[-1] if found.warnings else "it has no observations")
    infos = [observation.info for observation in found.observations]
    marked = {name_key(name) for name in marked_calibrators(parse_fits(content))}
    return Holding(label, kind, evidence, infos, found.diameters, marked)


def _examine(path: Path, label: str, inventory: FolderContents) -> None:
    if path.is_file() and is_raw_pionier(path):
        try:
            inventory.holdings.append(_raw(path, label))
        except DataError as error:
            inventory.skipped[label] = str(error)
        return
    if pavo.is_by_product(path.name):
        # An .ind file is read with its exposure.
        if ".ind" not in path.suffixes:
            inventory.skipped[label] = "PAVO's pipeline made it from the .pav files"
        return
    try:
        if pavo.is_pavo_name(path.name):
            inventory.holdings.append(_pavo(path, label))
            return
        if not readers.is_fits(path):
            inventory.holdings.append(_table(path, label))
            return
        # The header alone, since intermediate products are large.
        for product in (stated_product(read_primary_header(path)), product_named(path.name)):
            if product and not product.is_observation:
                inventory.skipped[label] = f"it is {product.value}"
                return
        inventory.holdings.append(_oifits(path, label))
    except DataError as error:
        try:
            inventory.calibrator_tables[label] = CalibratorTable(path)
        except DataError:
            inventory.skipped[label] = str(error)


def _covered(holdings: list[Holding], by: list[Holding]) -> list[Holding]:
    """Those whose every observation is also in `by`: the same star and band at about that time."""
    times: dict[tuple[str, str], list[float]] = defaultdict(list)
    for visit in (visit for holding in by for visit in holding.visits):
        bisect.insort(times[name_key(visit.star), visit.band], visit.mjd)

    def is_there(visit: Visit) -> bool:
        mjd = times[name_key(visit.star), visit.band]
        first = bisect.bisect(mjd, visit.mjd - _SAME_VISIT_DAYS)
        return first < len(mjd) and mjd[first] < visit.mjd + _SAME_VISIT_DAYS

    return [holding for holding in holdings if all(map(is_there, holding.visits))]


def _keep_one_reduction(inventory: FolderContents) -> None:
    """A pipeline leaves each observation raw and calibrated, alone and merged; it counts once."""

    def of_kinds(*kinds: str) -> list[Holding]:
        return [holding for holding in inventory.holdings if holding.kind in kinds]

    if not any(map(inventory.knows_calibrator, of_kinds(*_PREFERRED[:-1]))):
        twice = _covered(of_kinds("averaged"), of_kinds("calibrated"))
        inventory.set_aside(twice, "the folder has it calibrated, and no calibrator for it")
    for rank, kind in enumerate(_PREFERRED[1:], 1):
        twice = _covered(of_kinds(kind), of_kinds(*_PREFERRED[:rank]))
        inventory.set_aside(twice, "its observations are also in files that are less reduced")
    seen: set[tuple[str, str, str]] = set()
    copies = []
    for holding in sorted(of_kinds(*_PREFERRED[1:]), key=lambda h: -len(h.observations)):
        rows = {
            (name_key(info.target), info.mode.night, row.digest)
            for info in holding.observations
            for row in info.rows
        }
        if rows and rows <= seen and not holding.diameters:
            copies.append(holding)
        seen |= rows
    inventory.set_aside(copies, "its rows are also in another file")


def take_inventory(folder: Path, base: Path) -> FolderContents:
    """Look at every file under `folder`, and name it relative to `base`."""
    inventory = FolderContents()
    with np.errstate(all="ignore"):
        for path in _files(folder):
            _examine(path, os.path.relpath(path, base), inventory)
    _keep_one_reduction(inventory)
    return inventory
