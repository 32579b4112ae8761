"""The catalogue's keys for SYS/ML: its priors, and the wavelength error common to all nights."""

import os
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from corrpipe.catalog.yaml_nodes import Node, load_yaml
from corrpipe.core.notice import quoted
from corrpipe.fitting.sysml.priors import Prior, Systematics
from corrpipe.fitting.sysml.terms import HIDDEN

_TERMS = {term.name: term for term in HIDDEN}
_NARROWEST_FACTOR, _WIDEST_FACTOR = 1.05, 10.0


def _prior(instrument: str, name: str, node: Node) -> Prior:
    term = _TERMS[name]
    entries = node.mapping(("median", "factor")) if node.is_mapping else {"median": node}
    median = node.require(entries, "median").number(0, term.most, above=True)
    if median < 1e-10:
        raise entries["median"].error("must be at least 1e-10; that switches the term off")
    if "factor" not in entries:
        return Prior(instrument, name, median, term.factor)
    return Prior(
        instrument, name, median, entries["factor"].number(_NARROWEST_FACTOR, _WIDEST_FACTOR)
    )


def _by_instrument(node: Node, folder: Path) -> dict[str, Node]:
    """The priors as they stand in the catalogue, or in the file that it names."""
    if node.is_mapping or node.is_empty:
        return node.mapping()
    if not (path := folder / os.path.expanduser(node.text())).is_file():
        raise node.error(f"expected priors by instrument, or a file of them; there is no {path}")
    root = load_yaml(path)
    return root.require(root.mapping(("systematics",)), "systematics").mapping()


def read_systematics(
    entries: dict[str, Node], wavelength_error: float, folder: Path
) -> Systematics:
    """From the catalogue's top-level `entries`."""
    common = entries.get("wavelength_error_common")
    priors, seen = [], set()
    listed = _by_instrument(entries["systematics"], folder) if "systematics" in entries else {}
    for instrument, node in listed.items():
        if instrument.upper() in seen:
            raise node.error("this instrument is listed twice: case does not count")
        seen.add(instrument.upper())
        priors += [_prior(instrument, *item) for item in node.mapping(_TERMS).items()]
    return Systematics(common.number(0, 0.1) if common else wavelength_error, tuple(sorted(priors)))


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
