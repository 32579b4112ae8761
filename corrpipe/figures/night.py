"""The transfer function through a night."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from corrpipe.calibration.transfer import FAR_CLOSENESS, Neighbours, interpolate_transfer
from corrpipe.core.arrays import Array
from corrpipe.core.errors import UsageError
from corrpipe.data.names import short_list
from corrpipe.data.points import Points
from corrpipe.data.setups import Interpolation, SetUp
from corrpipe.figures import style
from corrpipe.figures.checks import checked
from corrpipe.figures.stored import remembered_last
from corrpipe.store.artefact import Artefact
from corrpipe.store.groups import GroupReader
from corrpipe.store.reader import Store, remembered, setups_of, store_state

_MOST_LABELS = 14
_PLACE = ("stations", "channel", "mjd", "transfer")


class Night(NamedTuple):
    """What current.json lists of the stars, the calibrators and the set-ups of one night."""

    stars: list[dict[str, Any]]
    calibrators: list[dict[str, Any]]
    setups: list[dict[str, Any]]


@remembered
def _nights(store: Store, _: str) -> dict[str, Night]:
    state = store_state(store)
    nights: dict[str, Night] = defaultdict(lambda: Night([], [], []))
    for group in ("stars", "calibrators"):
        for entry in state[group].values():
            for night in entry["nights"]:
                getattr(nights[night], group).append(entry)
    for setup in state["setups"].values():
        nights[setup["night"]].setups.append(setup)
    return nights


def night_of(store: Store, night: str) -> Night:
    return _nights(store, "")[night]


def _points_of(artefact: Artefact, night: str, *more: str) -> Array | None:
    """A record array of the night's points that have a transfer function; None if none has."""
    group, setups = GroupReader(artefact), setups_of(artefact)
    if "transfer" not in group:
        return None
    setup = group.read("setup")
    columns = {name: group.read(name) for name in (*_PLACE, *more)}
    columns["setup"] = np.array([own.short_key for own in setups])[setup]
    here = np.array([own.night == night for own in setups])[setup]
    types = [(name, column.dtype) for name, column in columns.items()]
    return np.rec.fromarrays([column[here] for column in columns.values()], types)


@remembered_last
def calibrator_points(store: Store, night: str) -> dict[str, Array]:
    """By calibrator, in the order in which they were first observed, its points of a night."""
    found = {}
    for entry in night_of(store, night).calibrators:
        if "check" in entry["artefacts"]:
            artefact = Artefact(store.path, "check", entry["artefacts"]["check"])
            points = _points_of(artefact, night, "transfer_err", "wavelength_m")
            if points is not None and len(points):
                found[entry["name"]] = points
    return dict(sorted(found.items(), key=lambda item: item[1]["mjd"].min()))


@remembered_last
def science_points(store: Store, night: str) -> dict[str, Array]:
    """By star, the points that the night's calibrators served."""
    found = {}
    for entry in night_of(store, night).stars:
        if "calibrate" in entry["artefacts"]:
            artefact = Artefact(store.path, "calibrate", entry["artefacts"]["calibrate"])
            points = _points_of(artefact, night, "v2", "calibrated")
            if points is not None:
                found[entry["name"]] = points[~points["calibrated"]]
    return found


def _science(ax: Axes, stars: dict[str, Array], midnight: float, raw: bool) -> None:
    """A tick at each value of the transfer function that was used, and below it the raw V².

    `stars` has all of the night's, so that each keeps its marker from one baseline to the next.
    """
    tick_label: str | None = "value used"
    for k, (name, own) in enumerate(stars.items()):
        if not len(own):
            continue
        hours, used = 24 * (own["mjd"] - midnight), own["transfer"]
        ax.plot(hours, used, "|", color=style.BLACK, ms=7, label=tick_label)
        tick_label = None
        if raw:
            label = f"{style.plain(name)}, raw" if len(stars) <= _MOST_LABELS else None
            marker, v2 = style.MARKERS[k % len(style.MARKERS)], own["v2"] * used
            style.segments(ax, (hours, hours), (v2, used), color=style.GREY, lw=0.4, alpha=0.5)
            ax.plot(hours, v2, marker, color=style.BLACK, mfc="white", ms=3.5, mew=0.7, label=label)


def _interpolation(ax: Axes, points: Any, setup: dict[str, Any], mjd: Any, midnight: float) -> None:
    """The curve for a star at the calibrators' own position, where calibrators are near."""
    scales = Interpolation(**setup["interpolation"])
    pad_days = min(scales.time_scale_h, 1) / 48
    grid = np.linspace(min(mjd) - pad_days, max(mjd) + pad_days, 300)
    neighbours = Neighbours.find(
        Points.build(len(grid), mjd=grid),
        Points.build(len(points), mjd=np.asarray(points["mjd"])),
        [SetUp("", "", scales)],
    )
    measured, error = np.asarray(points["transfer"]), np.asarray(points["transfer_err"])
    curve = interpolate_transfer(neighbours, measured, error, scales.error_floor)
    near = curve.neighbours.total(curve.neighbours.closeness) > FAR_CLOSENESS
    value, hours = np.where(near, curve.value, np.nan), 24 * (grid - midnight)
    low, high = ax.get_ylim()
    ax.plot(hours, value, color=style.GREY, lw=1, label="interpolation")
    ax.fill_between(
        hours, value - curve.error, value + curve.error, color=style.GREY, alpha=0.25, lw=0
    )
    # Far from the calibrators the band grows without bound, and must not flatten them.
    room = (high - low) / 3
    ax.set_ylim(*np.clip(ax.get_ylim(), low - room, high + room))


def _chosen(points: Array, pair: str, setup: str | None, channel: int | None) -> Array:
    """Those of one baseline and channel: by default the first set-up's, and the best measured."""
    points = points[points["stations"] == pair]
    if len(points):
        points = points[points["setup"] == (setup or points["setup"][0])]
    if len(points) and channel is None:
        relative = np.abs(points["transfer_err"] / points["transfer"])
        channels = np.unique(points["channel"])
        channel = min(channels, key=lambda c: np.median(relative[points["channel"] == c]))
    return points[points["channel"] == channel]


@checked
def transfer_function(
    store: Store,
    night: str,
    stations: str,
    ax: Axes | None = None,
    *,
    setup: str | None = None,
    channel: int | None = None,
    raw_v2: bool = True,
) -> Axes:
    """One baseline's calibrators, their interpolation, and the science stars between them.

    Parameters
    ----------
    store : Store
        An open `Store`.
    night : str
        Its date, as in `Store.nights`.
    stations : str
        The pair, as in ``"A0-G1"``.
    ax : Axes, optional
        Where to draw; by default, on a new figure.
    setup : str, optional
        A set-up's short key; by default, the night's first with that pair.
    channel : int, optional
        A channel's number, from 0; by default, the best measured.
    raw_v2 : bool, default True
        Add the science stars' uncalibrated V².

    Returns
    -------
    Axes
        The axes drawn on.

    Raises
    ------
    UsageError
        If no calibrator has such points.

    Examples
    --------
    >>> store = corrpipe.Store("store")
    >>> point = store.star("SCI 01").points()[0]
    >>> ax = corrpipe.figures.transfer_function(store, point["night"], point["stations"])
    """
    calibrators, pair = calibrator_points(store, night), "-".join(sorted(stations.split("-")))
    everything = np.concatenate(list(calibrators.values())) if calibrators else None
    points = None if everything is None else _chosen(everything, pair, setup, channel)
    if points is None or not len(points):
        known = "none" if everything is None else short_list(np.unique(everything["stations"]))
        raise UsageError(f"no such calibrator points on {night}; its station pairs are: {known}")

    ax, midnight = style.axes(ax), np.floor(np.median(points["mjd"]))
    chosen = pair, points["setup"][0], points["channel"][0]
    for k, (name, own) in enumerate(calibrators.items()):
        own = _chosen(own, *chosen)
        if len(own):
            look: dict[str, Any] = {"color": style.PALETTE[k % 6], "ms": 3, "lw": 0.6}
            look["fmt"] = style.MARKERS[k // 6 % len(style.MARKERS)]
            look["label"] = style.plain(name) if len(calibrators) <= _MOST_LABELS else None
            ax.errorbar(24 * (own["mjd"] - midnight), own["transfer"], own["transfer_err"], **look)
    science = {name: _chosen(own, *chosen) for name, own in science_points(store, night).items()}
    _science(ax, science, midnight, raw_v2)
    times = np.concatenate([own["mjd"] for own in (points, *science.values())])
    described = next(s for s in night_of(store, night).setups if s["setup"] == chosen[1])
    _interpolation(ax, points, described, times, midnight)
    wavelength_um = float(points["wavelength_m"][0]) * 1e6
    ax.set_title(f"{style.plain(pair)}, {wavelength_um:.3f} µm", fontsize="medium")
    ax.set(
        xlabel="time (h UTC)",
        ylabel="transfer function, raw V²" if raw_v2 else "transfer function",
    )
    style.legend_beside(ax)
    return ax
