"""What an observer checks in raw PIONIER data."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from corrpipe.core.errors import UsageError
from corrpipe.data.names import suggestion
from corrpipe.figures.checks import checked
from corrpipe.figures.style import BLUE, GREY, MARKERS, PALETTE, RED, axes, nothing, plain
from corrpipe.formats.raw.pionier import primary_header
from corrpipe.pionier.combiner import PAIRS
from corrpipe.pionier.exposure import classify
from corrpipe.pionier.reduction import Reduction
from corrpipe.store.artefact import Artefact
from corrpipe.store.fringe_files import read_scans
from corrpipe.store.reader import Store, remembered, store_state

_MOST_LABELS = 60
_SHOWN_PER_UM = 1.1


class _File(NamedTuple):
    scans: Reduction
    stations: dict[int, str]  # by beam, for those that are used

    @property
    def pairs(self) -> dict[int, str]:
        """The name of each pair that is used, by its place in PAIRS."""
        used = (k for k, beams in enumerate(PAIRS) if set(beams) <= self.stations.keys())
        return {k: plain("-".join(self.stations[beam] for beam in PAIRS[k])) for k in used}


def raw_entries(store: Store, night: str | None = None) -> list[dict[str, Any]]:
    """The fringe files that were reduced, in time order, as current.json lists them."""
    return [e for e in store_state(store).get("raw", []) if night in (None, e["night"])]


@remembered
def _keys(store: Store, _: str) -> dict[str, str]:
    return {entry["file"]: entry["scans"] for entry in raw_entries(store)}


def _read(store: Store, label: str) -> _File:
    keys = _keys(store, "")
    if label not in keys:
        raise UsageError(
            f"'{label}' is not a raw fringe file of the store{suggestion(label, keys)}"
        )
    reduced = read_scans(Artefact(store.path, "scans", keys[label]))
    exposure = classify(primary_header(reduced.header))
    return _File(reduced.scans, dict(zip(exposure.beams, exposure.stations, strict=True)))


def _read_alike(store: Store, files: str | Sequence[str]) -> list[_File]:
    found = [_read(store, label) for label in ([files] if isinstance(files, str) else files)]
    if len({(file.scans.spectrum.shape, *file.pairs.values()) for file in found}) != 1:
        raise UsageError("give one or more fringe files of the same set-up and stations")
    return found


@checked
def waterfall(store: Store, files: str | Sequence[str], ax: Axes | None = None) -> Axes:
    """The fringes' envelope along each scan, a column per pair; rejected scans are marked red.

    Parameters
    ----------
    store : Store
        A store that was made from raw files.
    files : str or list of str
        A fringe file as the catalogue names it, or several of one set-up.
    ax : Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> store = corrpipe.Store("raw/store")
    >>> file = min(store.star("RAW SCI").provenance()["files"])
    >>> ax = corrpipe.figures.waterfall(store, file)
    """
    ax, found = axes(ax), _read_alike(store, files)
    envelope = np.concatenate([file.scans.waterfall for file in found]).astype(float)
    rejected = ~np.concatenate([file.scans.kept for file in found])
    pairs, n_scans, marks = found[0].pairs, len(envelope), ListedColormap(["white", RED])
    style: dict[str, Any] = {"aspect": "auto", "origin": "lower", "vmin": 0}
    for column, pair in enumerate(pairs):
        top = np.percentile(envelope[:, pair], 99.5) or 1
        extent = column - 0.46, column + 0.4, 0, n_scans
        ax.imshow(envelope[:, pair], extent=extent, vmax=top, cmap="cividis", **style)
        extent = column + 0.4, column + 0.48, 0, n_scans
        ax.imshow(
            rejected[:, [pair]], marks, extent=extent, vmax=1, interpolation="nearest", **style
        )
    for boundary in np.cumsum([len(file.scans.kept) for file in found])[:-1]:
        ax.axhline(boundary, color="white", lw=0.8)
    labels = [f"{name}\n{found[0].scans.sweep_um[pair]:.0f} µm" for pair, name in pairs.items()]
    ax.set_xticks(range(len(pairs)), labels, fontsize="small")
    ax.set(xlim=(-0.5, len(pairs) - 0.5), ylim=(0, n_scans), xlabel="OPD", ylabel="scan")
    return ax


@checked
def power_spectra(store: Store, files: str | Sequence[str], ax: Axes | None = None) -> Axes:
    """Each pair's mean power, scaled to its peak, with the noise and the fringe band.

    Parameters
    ----------
    store : Store
        A store that was made from raw files.
    files : str or list of str
        A fringe file as the catalogue names it, or several of one set-up.
    ax : Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> store = corrpipe.Store("raw/store")
    >>> file = min(store.star("RAW SCI").provenance()["files"])
    >>> ax = corrpipe.figures.power_spectra(store, file)
    """
    ax, found = axes(ax), _read_alike(store, files)
    first, pairs = found[0].scans, found[0].pairs
    for row, pair in enumerate(pairs):
        spectrum = np.mean([file.scans.spectrum[pair] for file in found], axis=(0, 1))
        noise = np.mean([file.scans.noise[pair] for file in found], axis=(0, 1))
        wavenumber, band = (
            np.arange(len(noise)) / first.sweep_um[pair],
            first.band[pair].any(axis=0),
        )
        scale = 0.85 / (spectrum[band].max() or 1)
        shaded = wavenumber[band][[0, -1]]
        ax.fill_between(shaded, -row, 0.92 - row, color=BLUE, alpha=0.12, lw=0, label="fringe band")
        for values, colour, label in ((noise, GREY, "noise"), (spectrum, BLUE, "power")):
            ax.plot(wavenumber, (scale * values).clip(max=0.92) - row, colour, lw=0.9, label=label)
    handles, labels = ax.get_legend_handles_labels()
    ax.legend(handles[:3], labels[:3], loc="upper right", fontsize="x-small", frameon=False)
    ax.set_yticks(0.4 - np.arange(len(pairs)), list(pairs.values()), fontsize="small")
    ax.set(xlim=(0, _SHOWN_PER_UM), xlabel="wavenumber (1/µm)")
    return ax


class _Summary(NamedTuple):
    kept: dict[str, float]  # the share of scans, by pair
    flux_adu: dict[str, float]  # by station


@remembered
def _summaries(store: Store, night: str) -> list[_Summary]:
    summaries = []
    for entry in raw_entries(store, night):
        file = _read(store, entry["file"])
        kept, flux = file.scans.kept, file.scans.flux_adu
        flux = flux[flux.any(axis=1)].mean(axis=0)  # saturated scans have none
        shares = {name: float(kept[:, pair].mean()) for pair, name in file.pairs.items()}
        summaries.append(_Summary(shares, {plain(n): flux[b] for b, n in file.stations.items()}))
    return summaries


def _by_file(store: Store, night: str, field: str, ax: Axes) -> Axes:
    """A line per pair or station along the night's fringe files, which are labelled by star."""
    rows = [getattr(summary, field) for summary in _summaries(store, night)]
    if not rows:
        return nothing(ax, "no raw files")
    for k, name in enumerate(dict.fromkeys(name for row in rows for name in row)):
        values, marker = [row.get(name, np.nan) for row in rows], MARKERS[k % len(MARKERS)]
        ax.plot(values, color=PALETTE[k % len(PALETTE)], marker=marker, ms=3.5, lw=0.6, label=name)
    runs = [
        (t, len(list(run))) for t, run in groupby(e["target"] for e in raw_entries(store, night))
    ]
    edges = np.cumsum([0, *(count for _, count in runs)]) - 0.5
    for start, end in zip(edges[1::2], edges[2::2], strict=False):
        ax.axvspan(start, end, color=GREY, alpha=0.12, lw=0)
    shown = slice(None, None, 1 + len(runs) // _MOST_LABELS)
    names = [plain(target) for target, _ in runs][shown]
    middles = ((edges[1:] + edges[:-1]) / 2)[shown]
    ax.set_xticks(middles, names, fontsize="x-small", rotation=90 if len(runs) > 8 else 0)
    ax.set(xlim=edges[[0, -1]], xlabel="fringe files, in time order")
    ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), fontsize="x-small", frameon=False)
    return ax


@checked
def kept_scans(store: Store, night: str, ax: Axes | None = None) -> Axes:
    """The share of scans that each pair kept, file by file.

    Parameters
    ----------
    store : Store
        A store that was made from raw files.
    night : str
        The date on which the night began.
    ax : Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> store = corrpipe.Store("raw/store")
    >>> ax = corrpipe.figures.kept_scans(store, store.nights[0])
    """
    ax = _by_file(store, night, "kept", axes(ax))
    ax.set(ylim=(-0.03, 1.03), ylabel="share of scans kept")
    return ax


@checked
def fluxes(store: Store, night: str, ax: Axes | None = None) -> Axes:
    """Each telescope's mean flux, file by file.

    Parameters
    ----------
    store : Store
        A store that was made from raw files.
    night : str
        The date on which the night began.
    ax : Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> store = corrpipe.Store("raw/store")
    >>> ax = corrpipe.figures.fluxes(store, store.nights[0])
    """
    ax = _by_file(store, night, "flux_adu", axes(ax))
    values = [flux for summary in _summaries(store, night) for flux in summary.flux_adu.values()]
    wide = bool(values) and 0 < 10 * min(values) < max(values)
    ax.set(yscale="log" if wide else "linear", ylabel="flux (ADU per read and pixel)")
    return ax


@checked
def kappa_matrix(store: Store, file: str, ax: Axes | None = None) -> Axes:
    """The kappa matrix that served a file: a band per beam, with a row per channel.

    Parameters
    ----------
    store : Store
        A store that was made from raw files.
    file : str
        A fringe file as the catalogue names it.
    ax : Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> store = corrpipe.Store("raw/store")
    >>> file = min(store.star("RAW SCI").provenance()["files"])
    >>> ax = corrpipe.figures.kappa_matrix(store, file)
    """
    ax, found = axes(ax), _read(store, file)
    n_beams, n_windows, _ = found.scans.kappa.shape
    rows = np.ma.masked_equal(np.concatenate(found.scans.kappa.swapaxes(1, 2)), 0)
    extent = 0.5, n_windows + 0.5, n_beams - 0.5, -0.5
    image = ax.imshow(rows, aspect="auto", extent=extent, vmin=0, vmax=2, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label="κ")
    labels = [plain(f"{b + 1}: {found.stations.get(b, 'unused')}") for b in range(n_beams)]
    ax.set_yticks(range(n_beams), labels)
    ax.set(xlabel="window", ylabel="beam")
    return ax
