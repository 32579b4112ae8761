"""Which figures each page shows, and how large they are."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from matplotlib.figure import Figure

from corrpipe import figures
from corrpipe.figures.night import calibrator_points
from corrpipe.figures.style import rows_of
from corrpipe.store.reader import Store


@dataclass(frozen=True)
class Panel:
    name: str
    caption: str
    draw: Callable[[Figure], Any]
    size_in: tuple[float, float] = (5.6, 4.0)

    @property
    def wide(self) -> bool:
        return self.size_in[0] > 8


def _single(function: Callable[..., Any], caption: str, *arguments: Any) -> Panel:
    return Panel(function.__name__, caption, lambda figure: function(*arguments, figure.subplots()))


def survey_panels(store: Store) -> list[Panel]:
    captions: dict[Callable[..., Any], str] = {
        figures.model_offsets: "The published models against SYS/ML, per star. The band is ±2σ.",
        figures.diameter_comparison: "The same differences as a share of the diameter.",
        figures.precision: "Relative error against resolution.",
        figures.star_correlations: "Correlations between stars, from shared calibration.",
    }
    return [_single(function, caption, store) for function, caption in captions.items()]


def star_panels(store: Store, name: str) -> list[Panel]:
    def data(figure: Figure) -> None:
        top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 1))
        figures.visibilities(store, name, top).set_xlabel("")
        figures.residuals(store, name, bottom)

    def diameters(figure: Figure) -> None:
        left, right = figure.subplots(1, 2, sharex=True)
        figures.error_models(store, name, left)
        figures.jackknife(store, name, right)

    cases = len(set(rows_of(store, "jackknife", name)["left_out"]))
    captions: dict[Callable[..., Any], str] = {
        figures.correlation_matrix: "Correlations between the points, before systematics.",
        figures.bootstrap_distribution: "The diameter of each bootstrap.",
        figures.error_budget: "The SYS/ML error budget.",
        figures.uv_coverage: "uv coverage.",
        figures.closure_phases: "Closure phases. A centred disc gives 0° or 180°.",
        figures.calibrator_weights: "The calibrators' weights.",
    }
    if "nights" in store.star(name).provenance()["stages"]:
        captions[figures.nights] = "Each night fitted alone. The grey band is the whole star."
    return [
        Panel(
            "visibilities",
            "Calibrated V² by baseline, with the fitted discs and the residuals. SYS/ML's disc is "
            "smeared over a channel. It is drawn without the offsets that it allows each night and "
            "baseline, so the points may all lie to one side.",
            data,
            (11.4, 5.6),
        ),
        Panel(
            "diameters",
            "Left: every error model. Right: one baseline or calibrator left out. The grey band is "
            "the result at the top of this page, and a triangle is an upper limit.",
            diameters,
            (11.4, min(max(4, 0.2 * cases + 1), 10)),
        ),
        *(_single(function, caption, store, name) for function, caption in captions.items()),
    ]


def night_panels(store: Store, night: str) -> list[Panel]:
    def draw(setup: str, pair: str, figure: Figure) -> None:
        figures.transfer_function(store, night, pair, figure.subplots(), setup=setup)

    points = calibrator_points(store, night)
    baselines = sorted(set(points.iterrows("setup", "stations"))) if points else []
    return [
        Panel(f"transfer-{k}", f"{pair}, set-up {setup}.", partial(draw, setup, pair), (5.6, 3.2))
        for k, (setup, pair) in enumerate(baselines)
    ]
