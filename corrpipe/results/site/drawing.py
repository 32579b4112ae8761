"""From a panel to its files.

matplotlib's layout engines measure every label several times, which costs more than the drawing.
So a figure is drawn once, inside margins that are too wide, and the white is then cut away.
"""

import functools
import io
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.transforms import Bbox

from corrpipe.core.arrays import Array
from corrpipe.core.threads import warnings_ignored

_DPI = 150
_SCREEN_DPI = 96
_LEFT_IN, _RIGHT_IN, _BOTTOM_IN, _TOP_IN = 3.6, 4.0, 2.6, 0.6
_MOST_CANVASES = 12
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


def _figure(size_in: tuple[float, float]) -> Figure:
    width, height = size_in[0] + _LEFT_IN + _RIGHT_IN, size_in[1] + _BOTTOM_IN + _TOP_IN
    figure = Figure((width, height), _DPI, facecolor="white")
    figure.set_layout_engine("none")
    figure.subplots_adjust(
        _LEFT_IN / width, _BOTTOM_IN / height, 1 - _RIGHT_IN / width, 1 - _TOP_IN / height
    )
    return figure


def _span(is_inked: Array) -> slice:
    first, last = np.flatnonzero(is_inked)[[0, -1]]
    return slice(max(first - _PADDING, 0), min(last + 1 + _PADDING, len(is_inked)))


def _pdf(figure: Figure, pixel_box: list[list[int]]) -> bytes:
    stream, box = io.BytesIO(), Bbox(np.array(pixel_box) / _DPI)
    figure.savefig(stream, format="pdf", dpi=300, bbox_inches=box, metadata={"CreationDate": None})
    return stream.getvalue()


class Easel:
    """Draws panels. It keeps the last few canvases, as each remembers the sizes of its labels."""

    def __init__(self) -> None:
        self._canvas = functools.lru_cache(_MOST_CANVASES)(lambda _: FigureCanvasAgg())

    def _pixels(self, figure: Figure, size_in: tuple[float, float]) -> Array:
        """(row, column, RGBA)."""
        canvas = self._canvas(size_in)
        canvas.figure = figure
        figure.set_canvas(canvas)
        for ax in figure.axes:
            # A title that is given its height is not fitted above the labels, which takes time.
            ax.set_title(ax.get_title(), y=1, fontsize=ax.title.get_fontsize())
        canvas.draw()
        return np.asarray(canvas.buffer_rgba())

    def draw(self, panel: Panel) -> Drawing | None:
        """None if the panel has nothing to show."""
        figure = _figure(panel.size_in)
        # Letters that the font lacks are drawn as boxes; the page has them right.
        with warnings_ignored():
            panel.draw(figure)
            if not any(ax.axison for ax in figure.axes):
                return None
            pixels = self._pixels(figure, panel.size_in)
            is_inked = pixels.view(np.uint32)[..., 0] != _WHITE
            rows, columns = _span(is_inked.any(axis=1)), _span(is_inked.any(axis=0))
            image, png = np.ascontiguousarray(pixels[rows, columns]), io.BytesIO()
            imsave(png, image, format="png", pil_kwargs={"compress_level": 3})
            files = {f"{panel.name}.png": png.getvalue()}
            if panel.has_pdf:
                low, high = len(pixels) - rows.stop, len(pixels) - rows.start
                box = [[columns.start, low], [columns.stop, high]]
                files[f"{panel.name}.pdf"] = _pdf(figure, box)
        height, width = (round(size * _SCREEN_DPI / _DPI) for size in image.shape[:2])
        return Drawing(files, width, height)
