"""Which columns and notes each table of a paper has."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

from corrpipe.core.cautions import UNCHECKED
from corrpipe.fitting.models import DEFAULT_MODEL
from corrpipe.paper.spelling import in_latex
from corrpipe.paper.tabular import (
    EMPTY,
    Column,
    Layout,
    Marks,
    in_brackets,
    plus_minus,
    upper_limit,
)
from corrpipe.sources.fundamental import QUANTITIES
from corrpipe.store.reader import Store, rows_of

Row = dict[str, Any]
_PAPER_MODELS = (DEFAULT_MODEL, "VAR/PROP", "VAR", "COV", "SYS")  # no more fit a page
_STELLAR_TITLES = {
    "radius_rsun": ("$R$", r"($R_\odot$)"),
    "teff_k": (r"$T_\mathrm{eff}$", "(K)"),
    "luminosity_lsun": ("$L$", r"($L_\odot$)"),
}
_LEAST_WEIGHT = 0.005
_LIMIT_NOTE = "Upper limits are for stars whose $\\theta^2$ is within $2\\sigma$ of zero."


def _rows(store: Store, name: str) -> list[Row]:
    store.table(name)  # refuses a table that the run did not write
    return rows_of(store, name)


def _texts(rows: Sequence[Row], column: str) -> list[str]:
    return [in_latex(row[column]) or EMPTY for row in rows]


def _first_of_runs(cells: Sequence[str], keys: Sequence[object]) -> list[str]:
    """Blank the cells whose key is that of the row above."""
    return [cell if not k or keys[k] != keys[k - 1] else "" for k, cell in enumerate(cells)]


def _diameter(row: Row, written: Callable[[float, float], str]) -> str:
    if row["status"] == "ok":
        return written(row["diameter_mas"], row["diameter_err_mas"])
    return upper_limit(row["upper_limit_mas"]) if row["status"] == "unresolved" else EMPTY


def _status_notes(rows: Sequence[Row]) -> list[str]:
    """What the limits mean, and why each star that lacks a result does."""
    notes = [_LIMIT_NOTE] if any(row["status"] == "unresolved" for row in rows) else []
    for row in rows:
        if row["status"] not in ("ok", "unresolved"):
            notes.append(in_latex(f"{row['target']}: {row['status']}."))
    return notes


def _results(store: Store) -> Layout:
    """The diameters under the main error models, after Table 4 of Lachaume et al. 2019."""
    table = _rows(store, "results")
    present = list(dict.fromkeys(row["error_model"] for row in table))
    preferred = [name for name in _PAPER_MODELS if name in present]
    models = list(dict.fromkeys(preferred + present))[: len(_PAPER_MODELS)]
    rows = {(r["target"], r["error_model"]): r for r in table if r["error_model"] in models}
    words = {key: set(row.get("cautions", "").split()) for key, row in rows.items()}
    marks = Marks(" ".join(own) for own in words.values())
    stars = list(dict.fromkeys(row["target"] for row in table))
    # What holds under every model marks the star's name, and the rest its diameters.
    common = {star: set.intersection(*(words[star, model] for model in models)) for star in stars}
    columns = [Column("Star", "", "l", [in_latex(s) + marks.of(common[s]) for s in stars])]
    for model in models:
        cells = [
            _diameter(rows[star, model], in_brackets) + marks.of(words[star, model] - common[star])
            for star in stars
        ]
        columns.append(Column(model, "(mas)", "r", cells))
    notes = ["Angular diameters by error model, with the error of the last digits in brackets."]
    notes += _status_notes([rows[star, models[0]] for star in stars])
    if any("cautions" not in row for row in table):
        notes.append(UNCHECKED)
    return Layout(columns, notes + marks.notes)


def _darkening(rows: Sequence[Row]) -> str:
    """Each band's law and coefficients."""
    bands = []
    for _, group in itertools.groupby(rows, lambda row: str(row["shortest_um"])):
        band = list(group)
        shortest, longest, law = (band[0][c] for c in ("shortest_um", "longest_um", "law"))
        values = ", ".join(plus_minus(row["value"], row["error"]) for row in band)
        where = "" if math.isnan(shortest) else rf" ({shortest:g}--{longest:g}\,$\mu$m)"
        bands.append(f"{in_latex(law)} {values}{where}")
    return "; ".join(bands)


def _stars(store: Store) -> Layout:
    """The default fit of each star, as a uniform and as a limb-darkened disc."""
    stars = _rows(store, "stars")
    uniform: list[str] = []
    darkened: list[str] = []
    laws: list[str] = []
    for star in stars:
        # Release 1.1.0 kept the limit in the results alone.
        for row in rows_of(store, "results", star["target"]):
            if row["error_model"] == DEFAULT_MODEL:
                star.setdefault("upper_limit_mas", row["upper_limit_mas"])
        star.setdefault("upper_limit_mas", math.nan)
        fitted = _diameter(star, plus_minus)
        if star["source_model"] == "uniform":
            uniform.append(fitted)
            darkened.append(EMPTY)
            laws.append(EMPTY)
        else:
            beside = (star.get(c, math.nan) for c in ("uniform_disc_mas", "uniform_disc_err_mas"))
            law = _darkening(rows_of(store, "limb_darkening", star["target"]))
            uniform.append(plus_minus(*beside))
            darkened.append(fitted)
            laws.append(law or "model atmosphere")
    marks = Marks(star["cautions"] for star in stars)
    names = [in_latex(s["target"]) + marks.of(set(s["cautions"].split())) for s in stars]
    columns = [
        Column("Star", "", "l", names),
        Column(r"$\theta_\mathrm{UD}$", "(mas)", "r", uniform),
        Column(r"$\theta_\mathrm{LD}$", "(mas)", "r", darkened),
        Column("Limb darkening", "", "p{8.5em}", laws),
    ]
    for name, (title, unit) in _STELLAR_TITLES.items():
        cells = [plus_minus(star[name], star[QUANTITIES[name].error_column]) for star in stars]
        columns.append(Column(title, unit, "r", cells))
    meaning = r"$\theta_\mathrm{UD}$ is the diameter of a uniform disc"
    if set(darkened) - {EMPTY}:
        meaning += r", and $\theta_\mathrm{LD}$ that of the limb-darkened one"
    notes = [f"{meaning}. The error model is {DEFAULT_MODEL}.", *_status_notes(stars)]
    return Layout(columns, notes + marks.notes)


def _conditions(rows: Sequence[Row], mean: str, scatter: str, decimals: int) -> list[str]:
    return [
        EMPTY
        if math.isnan(row[mean])
        else rf"${row[mean]:.{decimals}f} \pm {row[scatter]:.{decimals}f}$"
        for row in rows
    ]


def _observations(store: Store) -> Layout:
    """The log of observations, after Table 1 of Lachaume et al. 2019."""
    rows = _rows(store, "observations")
    stars = _texts(rows, "target")
    seeing = _conditions(rows, "seeing_arcsec", "seeing_scatter_arcsec", 2)
    tau0 = _conditions(rows, "tau0_ms", "tau0_scatter_ms", 1)
    columns = [
        Column("Star", "", "l", _first_of_runs(stars, stars)),
        Column("Night", "", "l", _texts(rows, "night")),
        Column("Instrument", "", "l", _texts(rows, "instrument")),
        Column("Stations", "", "p{6.5em}", _texts(rows, "stations")),
        Column("$N$", "", "r", [str(row["n_observations"]) for row in rows]),
        Column("Seeing", "(arcsec)", "r", seeing),
        Column(r"$\tau_0$", "(ms)", "r", tau0),
        Column("Calibrators", "", "p{10em}", _texts(rows, "calibrators")),
    ]
    note = "A night has the date on which it began. $N$ counts the star's observations."
    if set(seeing + tau0) - {EMPTY}:
        note += r" The seeing and the coherence time $\tau_0$ are their mean and scatter."
    return Layout(columns, [note])


def _calibrators(store: Store) -> Layout:
    rows = _rows(store, "calibrator_use")
    diameters = [plus_minus(row["diameter_mas"], row["diameter_err_mas"]) for row in rows]
    uses = [in_latex(": ".join(filter(None, (row["use"], row["remark"])))) for row in rows]
    columns = [
        Column("Calibrator", "", "l", _texts(rows, "calibrator")),
        Column(r"$\theta_\mathrm{UD}$", "(mas)", "r", diameters),
        Column("Use", "", "p{10em}", uses),
        Column("Stars served", "", "p{13em}", _texts(rows, "served")),
    ]
    note = r"$\theta_\mathrm{UD}$ is the adopted diameter of a uniform disc."
    return Layout(columns, [note if rows else "No calibrator is known."])


def _weights(store: Store) -> Layout:
    rows = [row for row in _rows(store, "weights") if row["weight"] >= _LEAST_WEIGHT]
    stars, calibrators = _texts(rows, "target"), _texts(rows, "calibrator")
    pairs = list(zip(stars, calibrators, strict=True))
    diameters = [rf"${r['diameter_mas']:.3f} \pm {r['diameter_err_mas']:.3f}$" for r in rows]
    columns = [
        Column("Science target", "", "l", _first_of_runs(stars, stars)),
        Column("Calibrator", "", "l", _first_of_runs(calibrators, pairs)),
        Column(r"$\theta_\mathrm{UD}$", "(mas)", "r", _first_of_runs(diameters, pairs)),
        Column("Night", "", "l", _texts(rows, "night")),
        Column("Weight", "", "r", [f"{row['weight']:.2f}" for row in rows]),
        Column("Share", "", "r", [f"{row['share']:.2f}" for row in rows]),
    ]
    note = (
        "The weight is 1 for a calibrator close in time and on the sky; those under "
        f"{_LEAST_WEIGHT} are left out. The share is its part in the transfer function."
    )
    return Layout(columns, [note if rows else "The data came calibrated."])


LAYOUTS: dict[str, Callable[[Store], Layout]] = {
    "results": _results,
    "stars": _stars,
    "observations": _observations,
    "calibrators": _calibrators,
    "calibrator_use": _calibrators,
    "weights": _weights,
}
