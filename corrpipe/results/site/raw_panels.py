"""The figures of a night's raw frames."""

from collections.abc import Callable
from functools import partial
from itertools import groupby
from pathlib import PurePath
from typing import Any

from matplotlib.figure import Figure

from corrpipe.figures import raw
from corrpipe.results.site.drawing import Panel
from corrpipe.store.reader import Store

_WIDTH_IN, _MOST_FILES = 9.6, 10


def raw_panels(store: Store, night: str) -> list[Panel]:
    """The night as a whole, each kappa set, and each pointing. Their names begin with "raw"."""

    def single(function: Callable[..., Any], argument: str, figure: Figure) -> None:
        function(store, argument, figure.subplots())

    def pointing(files: list[str], figure: Figure) -> None:
        left, right = figure.subplots(1, 2, width_ratios=(3, 2), gridspec_kw={"wspace": 0.3})
        raw.waterfall(store, files, left)
        raw.power_spectra(store, files, right)

    entries = raw.raw_entries(store, night)
    if not entries:
        return []
    captions: dict[Callable[..., Any], str] = {
        raw.kept_scans: "The share of scans in which fringes were found.",
        raw.fluxes: "Each telescope's flux.",
    }
    panels = [
        Panel(f"raw-{f.__name__}", caption, partial(single, f, night), (_WIDTH_IN, 2.6))
        for f, caption in captions.items()
    ]
    for number, (first, file) in enumerate({e["kappa"]: e["file"] for e in entries}.items()):
        caption = f"The kappa matrix of the set that begins with {PurePath(first).name}."
        draw = partial(single, raw.kappa_matrix, file)
        panels.append(Panel(f"raw-kappa-{number}", caption, draw, (4.4, 2.6)))
    for (target, _), run in groupby(entries, lambda entry: (entry["target"], entry["setup"])):
        labels = [entry["file"] for entry in run]
        for files in (labels[k : k + _MOST_FILES] for k in range(0, len(labels), _MOST_FILES)):
            caption = (
                f"{target}, from {PurePath(files[0]).name}. Left: the fringes in every scan, with "
                "the rejected ones marked red. Right: the power spectra and the fringe band."
            )
            draw = partial(pointing, files)
            panels.append(Panel(f"raw-pointing-{len(panels)}", caption, draw, (_WIDTH_IN, 3.0)))
    return panels
