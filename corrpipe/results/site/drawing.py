"""From a panel to its files.

matplotlib's layout engines measure every label several times, which costs more than the drawing.
So a figure is drawn once, inside margins that are too wide, and the white is then cut away.
"""

import io
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.transforms import Bbox

from corrpipe.core.threads import shared_by_threads, warnings_ignored

_DPI = 150
_SCREEN_DPI = 96
_LEFT_IN, _RIGHT_IN, _BOTTOM_IN, _TOP_IN = 3.6, 4.0, 2.6, 0.6
_PADDING = 8  # pixels
_WHITE = 0xFFFFFFFF


@dataclass(frozen=True)
class Panel:
    name: str
    caption: str
    draw: Callable[[Figure], Any]
    size_in: tuple[float, float] = (3.9, 3.0)  # of its axes, without their labels
    has_pdf: bool = False


class Drawing(NamedTuple):
    files: dict[str, bytes]
    width: int  # on a screen, in pixels
    height: int


@shared_by_threads
def _settings() -> AbstractContextManager[object]:
    """Journals refuse the Type 3 fonts that are matplotlib's default."""
    return matplotlib.rc_context({"pdf.fonttype": 42})


def _figure(size_in: tuple[float, float]) -> Figure:
    width, height = size_in[0] + _LEFT_IN + _RIGHT_IN, size_in[1] + _BOTTOM_IN + _TOP_IN
    figure = Figure((width, height), _DPI, facecolor="white", layout="none")
    figure.subplots_adjust(
        _LEFT_IN / width, _BOTTOM_IN / height, 1 - _RIGHT_IN / width, 1 - _TOP_IN / height
    )
    return figure


def _span(is_inked: Any) -> slice:
    first, last = np.flatnonzero(is_inked)[[0, -1]]
    return slice(max(first - _PADDING, 0), min(last + 1 + _PADDING, len(is_inked)))


def draw(panel: Panel) -> Drawing | None:
    """None if the panel has nothing to show."""
    figure = _figure(panel.size_in)
    # Letters that the font lacks are drawn as boxes; the page has them right.
    with _settings(), warnings_ignored():
        panel.draw(figure)
        if not any(ax.axison for ax in figure.axes):
            return None
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        pixels = np.asarray(canvas.buffer_rgba())
        is_inked = pixels.view(np.uint32)[..., 0] != _WHITE
        rows, columns = _span(is_inked.any(axis=1)), _span(is_inked.any(axis=0))
        image = np.ascontiguousarray(pixels[rows, columns])
        png = io.BytesIO()
        imsave(png, image, format="png", pil_kwargs={"compress_level": 3})
        files = {f"{panel.name}.png": png.getvalue()}
        if panel.has_pdf:
            low, high = len(pixels) - rows.stop, len(pixels) - rows.start
            box = Bbox(np.array([[columns.start, low], [columns.stop, high]]) / _DPI)
            pdf = io.BytesIO()
            undated = {"CreationDate": None}
            figure.savefig(pdf, format="pdf", dpi=300, bbox_inches=box, metadata=undated)
            files[f"{panel.name}.pdf"] = pdf.getvalue()
    height, width = (round(size * _SCREEN_DPI / _DPI) for size in image.shape[:2])
    return Drawing(files, width, height)
