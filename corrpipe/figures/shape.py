"""The map of a star's search for a companion."""

import numpy as np
from matplotlib.axes import Axes

from corrpipe.figures import style
from corrpipe.figures.checks import checked
from corrpipe.store.reader import Store, rows_of, star_internals
from corrpipe.store.search_map import read_search_map


@checked
def companion_map(store: Store, target: str, ax: Axes | None = None) -> Axes:
    """Draw how strongly the data call for a companion at each place around a star.

    North is up and east is to the left. The colours are the first-order significance, before the
    hidden variances are fitted again, so a companion's peak is lower than its final significance.
    A companion that was found is circled.

    Parameters
    ----------
    store : Store
    target : str
    ax : Axes, optional
        By default, those of a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from corrpipe.figures.shape import companion_map
    >>> companion_map(corrpipe.Store("store"), "SCI 01").get_xlabel()
    'east (mas)'
    """
    ax, star = style.axes(ax), store.star(target)
    rows = [row for row in rows_of(store, "shape", star.name) if row["role"] == "science"]
    if not rows:
        return style.nothing(ax, "no search for a companion was run")
    row = rows[0]
    if row["companion"] not in ("found", "none"):
        return style.nothing(ax, row["companion"].replace("$", r"\$"))
    axis_mas, significance = read_search_map(star_internals(star)[0]["shape"])
    edge = axis_mas[-1] + (axis_mas[1] - axis_mas[0]) / 2
    image = ax.imshow(
        significance.T,
        origin="lower",
        extent=(-edge, edge, -edge, edge),
        cmap="cividis",
        vmin=0,
        vmax=max(row["threshold_sigma"], np.nanmax(significance)),
    )
    ax.figure.colorbar(image, ax=ax, label="significance (σ)")
    if row["companion"] == "found":
        place = row["companion_east_mas"], row["companion_north_mas"]
        ax.plot(*place, marker="o", ms=14, mfc="none", mec=style.RED, mew=1.5)
        title = f"a companion of {row['companion_flux']:.2%}, at {row['companion_sigma']:.1f}σ"
    else:
        title = f"no companion within {row['limit_mag']:.1f} mag of the star"
    ax.set_title(title, fontsize="medium")
    ax.set(xlabel="east (mas)", ylabel="north (mas)", xlim=(edge, -edge), ylim=(-edge, edge))
    return ax
