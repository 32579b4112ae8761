"""Which of a file's tables share their channels, and which are separate spectrographs."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from corrpipe.data.observation import SAME_CHANNELS
from corrpipe.formats.oifits.rows import OifitsTable


def _by_channels(table: OifitsTable) -> tuple[int, float]:
    return len(table.wavelength_m), table.wavelength_m.sum()


def _same_channels(a: OifitsTable, b: OifitsTable, tolerance: float) -> bool:
    return len(a.wavelength_m) == len(b.wavelength_m) and bool(
        (np.abs(a.wavelength_m - b.wavelength_m) <= tolerance * a.wavelength_m).all()
    )


def _twins(tables: Sequence[OifitsTable]) -> set[str]:
    """INSNAMEs of spectrographs that see one pair in the same channels at once, differently.

    Each has a transfer function of its own.
    """
    if len({table.insname for table in tables}) < 2:
        return set()
    seen: dict[tuple[float, str, str], dict[str, tuple[OifitsTable, int]]] = defaultdict(dict)
    for table in tables:
        for row, (mjd, label) in enumerate(zip(table.mjd.tolist(), table.label, strict=True)):
            seen[mjd, table.labels[label], table.arm].setdefault(table.insname, (table, row))
    twins = set()
    for rows in (rows for rows in seen.values() if len(rows) > 1):
        alike: list[list[tuple[OifitsTable, int]]] = []
        for table, row in sorted(rows.values(), key=lambda item: _by_channels(item[0])):
            if not alike or not _same_channels(alike[-1][-1][0], table, SAME_CHANNELS):
                alike.append([])
            alike[-1].append((table, row))
        for group in alike:
            if len({table.value[row].tobytes() for table, row in group}) > 1:
                twins |= {table.insname for table, _ in group}
    return twins


def match_spectra(
    v2: list[OifitsTable], closure: list[OifitsTable]
) -> tuple[list[OifitsTable], list[OifitsTable]]:
    """The same tables, with one `spectrum` for equal channels, and an `arm` for each twin."""
    twins = _twins(v2)
    if not twins and len({table.spectrum for table in v2 + closure}) < 2:
        return v2, closure
    # Tables that a merging tool rewrote may differ in their last bits.
    distinct = sorted({t.spectrum: t for t in v2 + closure}.values(), key=_by_channels)
    spectra = {table.spectrum: table.spectrum for table in distinct}
    for before, after in itertools.pairwise(distinct):
        if _same_channels(before, after, 2e-6):
            spectra[after.spectrum] = spectra[before.spectrum]

    def unified(table: OifitsTable) -> OifitsTable:
        arm = table.insname if table.insname in twins else table.arm
        return replace(table, arm=arm, spectrum=spectra[table.spectrum])

    return list(map(unified, v2)), list(map(unified, closure))
