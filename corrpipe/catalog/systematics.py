"""The catalogue's keys for the errors that no file states, and for the priors of SYS/ML."""

import os
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from corrpipe.catalog.yaml_nodes import Node, load_yaml
from corrpipe.core.notice import quoted
from corrpipe.fitting.sysml.priors import (
    BY_INSTRUMENT,
    EVERY_INSTRUMENT,
    ByInstrument,
    Prior,
    Systematics,
)
from corrpipe.fitting.sysml.terms import WITH_PRIORS

SYSTEMATICS_KEYS = (*BY_INSTRUMENT, "calibrator_error_common", "systematics")
_NARROWEST_FACTOR, _WIDEST_FACTOR = 1.05, 10.0


def _prior(instrument: str, name: str, node: Node) -> Prior:
    term = WITH_PRIORS[name]
    entries = node.mapping(("median", "factor")) if node.is_mapping else {"median": node}
    median = node.require(entries, "median").number(0, term.most, above=True)
    if median < 1e-10:
        raise entries["median"].error("must be at least 1e-10; that switches the term off")
    if "factor" not in entries:
        return Prior(instrument, name, median, term.factor)
    return Prior(
        instrument, name, median, entries["factor"].number(_NARROWEST_FACTOR, _WIDEST_FACTOR)
    )


def _instruments(node: Node) -> dict[str, Node]:
    seen = set()
    for instrument, own in node.mapping().items():
        if instrument.upper() in seen:
            raise own.error("this instrument is listed twice: case does not count")
        seen.add(instrument.upper())
    return node.mapping()


def _listed_priors(node: Node, folder: Path) -> dict[str, Node]:
    """The priors as they stand in the catalogue, or in the file that it names."""
    if node.is_mapping or node.is_empty:
        return _instruments(node)
    path = folder / os.path.expanduser(node.text())
    if not path.is_file():
        raise node.error(f"expected priors by instrument, or a file of them; there is no {path}")
    root = load_yaml(path)
    node.inputs.append(path)
    return _instruments(root.require(root.mapping(("systematics",)), "systematics"))


def _error(node: Node | None, unlisted: ByInstrument, most: float) -> ByInstrument:
    """One number, or a number by instrument. Other instruments have the `unlisted` values."""
    if node is None:
        return unlisted
    if not node.is_mapping:
        return ByInstrument(node.number(0, most))
    values = {name.upper(): own.number(0, most) for name, own in _instruments(node).items()}
    if EVERY_INSTRUMENT.upper() in values:
        unlisted = ByInstrument(values.pop(EVERY_INSTRUMENT.upper()))
    return ByInstrument(unlisted.default, tuple(sorted((dict(unlisted.own) | values).items())))


def read_systematics(entries: dict[str, Node], folder: Path) -> Systematics:
    """From the catalogue's top-level `entries`."""
    listed = _listed_priors(entries["systematics"], folder) if "systematics" in entries else {}
    priors = [
        _prior(instrument, *item)
        for instrument, node in listed.items()
        for item in node.mapping(WITH_PRIORS).items()
    ]
    wavelength = _error(entries.get("wavelength_error"), Systematics.wavelength_error, 0.1)
    calibrators = entries.get("calibrator_error_common")
    return Systematics(
        wavelength,
        _error(entries.get("wavelength_error_common"), wavelength, 0.1),
        _error(entries.get("scale_error"), Systematics.scale_error, 0.5),
        calibrators.number(0, 0.5) if calibrators else 0.0,
        tuple(sorted(priors)),
    )


def systematics_text(priors: Iterable[Prior], comments: Iterable[str]) -> str:
    """The `systematics` key as YAML, under some lines of comment."""
    by_instrument = defaultdict(list)
    for prior in priors:
        # YAML 1.1 reads an exponent only after a decimal point.
        median = f"{prior.median:.2e}" if prior.median < 1e-3 else f"{prior.median:.3g}"
        line = f"    {prior.term}: {{median: {median}, factor: {prior.factor:.2f}}}"
        by_instrument[prior.instrument].append(line)
    lines = [*(f"# {' '.join(comment.split())}" for comment in comments), "systematics:"]
    for instrument, own in by_instrument.items():
        lines += [f"  {quoted(instrument)}:", *own]
    return "\n".join(lines) + "\n"
