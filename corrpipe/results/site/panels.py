"""Which figures each page shows, and how large they are. One with nothing to show is dropped."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from corrpipe import figures
from corrpipe.figures import style
from corrpipe.figures.diameters import MOST_CASE_LABELS
from corrpipe.figures.night import calibrator_points
from corrpipe.figures.parts import MOST_LABELS, split_rows
from corrpipe.figures.stored import star_rows, star_visibilities
from corrpipe.results.site.drawing import Panel
from corrpipe.store.reader import Store

_MOST_CORRELATED_STARS = 300
_SQUARE = (3.9, 3.1)  # a matrix and its colour bar


def _single(
    arguments: tuple[Any, ...], function: Callable[..., Any], caption: str, **more: Any
) -> Panel:
    def draw(figure: Figure) -> None:
        function(*arguments, figure.subplots())

    return Panel(function.__name__, caption, draw, **more)


def _lines(count: float) -> tuple[float, float]:
    """The size of a panel that has so many lines."""
    return 3.5, min(max(round(0.19 * count + 0.5), 2), 0.17 * MOST_LABELS)


def survey_panels(store: Store) -> list[Panel]:
    single, count = partial(_single, (store,)), len(store.targets)
    panels = [
        single(
            figures.self_test,
            "Each calibrator on each night, fitted as a science star against the others.",
            size_in=(4.6, 2.4),
        )
    ]
    if count > 1:
        panels += [
            single(figures.precision, "Each star's relative error against its resolution."),
            single(
                figures.model_offsets,
                "The other error models against SYS/ML, with a point per star. The band is ±2σ.",
            ),
        ]
    if 1 < count <= _MOST_CORRELATED_STARS:
        caption = "Correlations between the diameters, from shared calibrators and wavelengths."
        panels.append(single(figures.star_correlations, caption, size_in=_SQUARE))
    return panels


def star_panels(store: Store, name: str) -> list[Panel]:
    single = partial(_single, (store, name))
    groups, results = split_rows(store, name), star_rows(store, "results", name)
    cases = {row["left_out"] for row in star_rows(store, "jackknife", name)}
    panels = [
        single(
            figures.star_fit,
            "Top: the V² that were fitted, and the disc in each band with its 1σ range. A dashed "
            "curve is the disc at an instrument's mean fitted offset. Middle: the data less the "
            "disc. The dashes are the offsets that the fit ascribes to the calibration of each "
            "instrument, night and baseline. Bottom: what those offsets leave. Error bars hold all "
            "the errors that the fit allows for, so neighbours are correlated. At the bottom, and "
            "where residuals are in σ, only the noise counts.",
            size_in=(6.4, 5.0),
            has_pdf=True,
        ),
        single(
            figures.jackknife,
            "The diameter with one baseline or calibrator left out.",
            size_in=_lines(min(len(cases), 1.3 * MOST_CASE_LABELS)),
        ),
        single(
            figures.companion_map,
            "The search for a companion: how strongly the data call for one at each place.",
            size_in=_SQUARE,
        ),
        Panel(
            "residuals",
            "The data less the disc by baseline, over the errors of the scans or the files.",
            lambda figure: style.legend_beside(figures.residuals(store, name, figure.subplots())),
            (3.9, 3.0),
        ),
        single(figures.closure_phases, "Closure phases. A centred disc gives 0° or 180°."),
        single(figures.uv_coverage, "The (u, v) coverage.", size_in=(3.0, 3.0)),
        single(figures.error_budget, "Where the error comes from.", size_in=(3.0, 2.7)),
        single(
            figures.fit_correlations,
            "Correlations between the V² in the covariance that the fit used, in order of "
            "instrument, night, baseline and time.",
            size_in=_SQUARE,
        ),
        single(figures.bootstrap_distribution, "The diameter of each bootstrap."),
    ]
    if groups:
        caption = (
            "Each part of the data, fitted alone. The grey band is the whole star's diameter, and "
            "a triangle is an upper limit."
        )
        lines = sum(len(rows) + 1 for rows in groups.values())
        panels.append(single(figures.splits, caption, size_in=_lines(lines)))
    if len(results) > 1:
        caption = "The diameter under each error model."
        panels.append(single(figures.error_models, caption, size_in=(3.9, 3.0)))
    if not star_visibilities(store, name).points.exact().all():
        caption = "Correlations that the bootstraps give, before any systematics."
        panels.append(single(figures.correlation_matrix, caption, size_in=_SQUARE))
    return panels


def night_panels(store: Store, night: str) -> list[Panel]:
    last_labels: list[str] = []

    def draw(setup: str, pair: str, figure: Figure) -> None:
        ax = figures.transfer_function(store, night, pair, figure.subplots(), setup=setup)
        legend, labels = ax.get_legend(), ax.get_legend_handles_labels()[1]
        if legend and labels == last_labels:  # legends are slow to draw
            legend.remove()
        last_labels[:] = labels

    baselines = {
        baseline
        for points in calibrator_points(store, night).values()
        for baseline in np.unique(points[["setup", "stations"]]).tolist()
    }
    return [
        Panel(f"transfer-{k}", f"{pair}, set-up {setup}.", partial(draw, setup, pair), (3.9, 2.4))
        for k, (setup, pair) in enumerate(sorted(baselines))
    ]
