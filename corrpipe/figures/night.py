"""The transfer function through a night."""

from typing import Any

import numpy as np
from astropy.table import Table, vstack
from matplotlib.axes import Axes

from corrpipe.calibration.transfer import FAR_CLOSENESS, Neighbours, interpolate_transfer
from corrpipe.core.errors import UsageError
from corrpipe.data.names import short_list
from corrpipe.data.points import Points
from corrpipe.data.setups import Interpolation, SetUp
from corrpipe.figures import style
from corrpipe.figures.checks import checked
from corrpipe.store.groups import GroupReader
from corrpipe.store.reader import Store, remembered, setups_of, star_internals, store_state

_MOST_LABELS = 14


@remembered
def calibrator_points(store: Store, night: str) -> Any:
    """Every calibrator point of a night, with the calibrator's name; None if there is none."""
    tables = []
    for entry in store_state(store)["calibrators"].values():
        if night in entry["nights"] and entry["artefacts"]:
            table = store.transfer_function(entry["name"])
            table["calibrator"] = entry["name"]
            tables.append(table[table["night"] == night])
    return vstack(tables) if tables else None


@remembered
def _science_points(store: Store, night: str) -> dict[str, Any]:
    """By star, the points that the night's calibrators served, with their raw V²."""
    tables = {}
    for entry in store_state(store)["stars"].values():
        if night in entry["nights"] and "calibrate" in entry["artefacts"]:
            artefact = star_internals(store.star(entry["name"]))[0]["calibrate"]
            group = GroupReader(artefact)
            if "transfer" in group:
                table = Table(
                    {n: group.read(n) for n in ("stations", "channel", "mjd", "transfer")}
                )
                keys = np.array([setup.short_key for setup in setups_of(artefact)])
                table["setup"] = keys[group.read("setup")]
                table["raw"] = group.read("v2") * table["transfer"]
                tables[entry["name"]] = table[~group.read("calibrated")]
    return tables


def _science(ax: Axes, tables: dict[str, Any], midnight: float, raw: bool) -> None:
    """A tick at each value of the transfer function that was used, and below it the raw V²."""
    for k, (name, own) in enumerate(tables.items()):
        hours, label = 24 * (np.asarray(own["mjd"]) - midnight), None if k else "value used"
        ax.plot(hours, own["transfer"], "|", color=style.BLACK, ms=7, label=label)
        if raw:
            label = f"{style.plain(name)}, raw" if len(tables) <= _MOST_LABELS else None
            marker = style.MARKERS[k % len(style.MARKERS)]
            ax.vlines(hours, own["raw"], own["transfer"], style.GREY, lw=0.4, alpha=0.5)
            ax.plot(
                hours,
                own["raw"],
                marker,
                color=style.BLACK,
                mfc="white",
                ms=3.5,
                mew=0.7,
                label=label,
            )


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
    everything = calibrator_points(store, night)
    pair = "-".join(sorted(stations.split("-")))
    points = everything and everything[everything["stations"] == pair]
    points = points and points[points["setup"] == (setup or points["setup"][0])]
    if points and channel is None:
        relative = np.abs(points["transfer_err"] / points["transfer"])
        channel = min(
            set(points["channel"]), key=lambda c: np.median(relative[points["channel"] == c])
        )
    points = points and points[points["channel"] == channel]
    if not points:
        known = short_list(sorted(set(everything["stations"]))) if everything else "none"
        raise UsageError(f"no such calibrator points on {night}; its station pairs are: {known}")

    ax, midnight, key = style.axes(ax), np.floor(np.median(points["mjd"])), points["setup"][0]
    names = list(dict.fromkeys(everything["calibrator"][np.argsort(everything["mjd"])]))
    for k, name in enumerate(names):
        own = points[points["calibrator"] == name]
        look: dict[str, Any] = {
            "color": style.PALETTE[k % 6],
            "fmt": style.MARKERS[k // 6 % len(style.MARKERS)],
        }
        label = style.plain(name) if len(names) <= _MOST_LABELS and len(own) else None
        hours = 24 * (np.asarray(own["mjd"]) - midnight)
        ax.errorbar(hours, own["transfer"], own["transfer_err"], ms=3, lw=0.6, label=label, **look)
    science = {}
    for name, table in _science_points(store, night).items():
        here = (table["setup"] == key) & (table["stations"] == pair) & (table["channel"] == channel)
        if here.any():
            science[name] = table[here]
    _science(ax, science, midnight, raw_v2)
    times = np.concatenate([table["mjd"] for table in (points, *science.values())])
    described = next(s for s in store_state(store)["setups"].values() if s["setup"] == key)
    _interpolation(ax, points, described, times, midnight)
    wavelength_um = float(points["wavelength_m"][0]) * 1e6
    ax.set_title(f"{style.plain(pair)}, {wavelength_um:.3f} µm", fontsize="medium")
    ax.set(
        xlabel="time (h UTC)",
        ylabel="transfer function, raw $V^2$" if raw_v2 else "transfer function",
    )
    style.legend_beside(ax)
    return ax
