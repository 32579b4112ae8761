"""`table`: results as CSV, or as LaTeX laid out like Tables 1 and 4 of Lachaume et al. 2019."""

import csv
import io
import itertools
import math
import re
import string
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from corrpipe.core import arguments
from corrpipe.core.arguments import PathLike
from corrpipe.core.cautions import UNCHECKED, explained
from corrpipe.core.errors import UsageError
from corrpipe.formats.files import write_atomically
from corrpipe.sources.fundamental import QUANTITIES
from corrpipe.store.reader import Store

_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After \\, LaTeX reads [ and * as its arguments.
    "[": "{[}",
    "*": "{*}",
}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho"
_GREEK += " varsigma sigma tau upsilon phi chi psi omega"
_LATEX |= {chr(0x3B1 + k): "o" if n == "o" else f"$\\{n}$" for k, n in enumerate(_GREEK.split())}
_LATEX |= {digit: f"$^{k}$" for k, digit in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")}
_PAPER_MODELS = ("VAR/PROP", "VAR", "COV", "COV/BL", "SYS", "SYS/ML")
_STAR_TITLES = {
    "radius_rsun": ("$R$", r"($R_\odot$)"),
    "teff_k": (r"$T_\mathrm{eff}$", "(K)"),
    "luminosity_lsun": ("$L$", r"($L_\odot$)"),
}


def _latex(text: str) -> str:
    return "".join(_LATEX.get(c, c) for c in str(text))


def _csv_cell(value: Any) -> Any:
    if isinstance(value, str):
        # A spreadsheet would run these as formulas.
        return f"'{value}" if re.match(r"\s*[=+\-@]", value) else str(value)
    return "" if value != value else value.item()


def _csv(table: Any) -> str:
    stream = io.StringIO()
    writer = csv.writer(stream)
    writer.writerow(table.colnames)
    writer.writerows([_csv_cell(value) for value in row] for row in table.iterrows())
    return stream.getvalue()


def _tabular(
    alignment: str,
    head: Sequence[Sequence[str]],
    body: Sequence[Sequence[str]],
    notes: Sequence[str] = (),
) -> str:
    foot = [[rf"\multicolumn{{{len(alignment)}}}{{l}}{{\footnotesize {note}}}"] for note in notes]
    top, rows, below = ([" & ".join(row) + r" \\" for row in part] for part in (head, body, foot))
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", *top, r"\hline", *rows, r"\hline"]
    return "\n".join([*lines, *below, r"\end{tabular}", ""])


class _Marks:
    """A letter for each caution that a table holds, and the notes that explain the letters."""

    def __init__(self, cells: Iterable[str]) -> None:
        meanings = explained(cells)
        self._letters = dict(zip(meanings, string.ascii_lowercase, strict=False))
        self.notes = [
            rf"{self.of({word})} \texttt{{{_latex(word)}}}: {_latex(meaning)}."
            for word, meaning in meanings.items()
        ]

    def of(self, words: set[str]) -> str:
        letters = ",".join(letter for word, letter in self._letters.items() if word in words)
        return rf"$^\mathrm{{{letters}}}$" if letters else ""


def _with_error(value: float, error: float) -> str:
    """0.794(12): the error in units of the last digit, with at least three decimals."""
    decimals = max(3, 1 - math.floor(math.log10(error))) if error > 0 else 3
    return f"{value:.{decimals}f}({round(error * 10**decimals):02d})"


def _results_latex(table: Any) -> str:
    present = list(dict.fromkeys(table["error_model"]))
    models = [name for name in _PAPER_MODELS if name in present] or present
    widths = [3 if name.startswith("SYS") else 2 for name in models]
    head = [
        [
            "Star",
            *(rf"\multicolumn{{{w}}}{{c}}{{{m}}}" for m, w in zip(models, widths, strict=True)),
        ],
        [
            "",
            *(
                t
                for w in widths
                for t in (r"$\vartheta$", r"$\chi^2_r$", r"$\sigma^\mathrm{sys}$")[:w]
            ),
        ],
        ["", *(unit for w in widths for unit in ("(mas)", "", r"(\%)")[:w])],
    ]
    rows = {
        (row["target"], row["error_model"]): row for row in table if row["error_model"] in models
    }
    cautions = {key: row.get("cautions", "") for key, row in rows.items()}
    marks, body = _Marks(cautions.values()), []
    for star in dict.fromkeys(table["target"]):
        words = {model: set(cautions[star, model].split()) for model in models}
        # What holds under every model marks the star's name, and the rest its diameters.
        common = set.intersection(*words.values())
        body.append([_latex(star) + marks.of(common)])
        for model, width in zip(models, widths, strict=True):
            row, cells = rows[star, model], ["--"] * 3
            if row["status"] in ("ok", "unresolved"):
                cells = [
                    f"$<{row['upper_limit_mas']:.3f}$",
                    f"{row['chi2_r']:.2f}",
                    f"{100 * row['sigma_sys']:.1f}",
                ]
            if row["status"] == "ok":
                cells[0] = _with_error(row["diameter_mas"], row["diameter_err_mas"])
            cells[0] += marks.of(words[model] - common)
            body[-1] += cells[:width]
    text = _tabular("l" + "r" * sum(widths), head, body, marks.notes)
    return text if "cautions" in table.colnames else f"{text}% {UNCHECKED}\n"


def _weights_latex(table: Any) -> str:
    head = [
        [
            "Science target",
            "Calibrator",
            r"$\vartheta_\mathrm{cal}$ (mas)",
            "Night",
            "Weight",
            "Share",
        ]
    ]
    body, last = [], (None, None)
    for row in table[table["weight"] >= 0.005]:
        cells = [_latex(row["target"]), _latex(row["calibrator"])]
        cells.append(rf"${row['diameter_mas']:.3f} \pm {row['diameter_err_mas']:.3f}$")
        repeated = (
            3 if (row["target"], row["calibrator"]) == last else int(row["target"] == last[0])
        )
        body.append(
            [
                *[""] * repeated,
                *cells[repeated:],
                row["night"],
                f"{row['weight']:.2f}",
                f"{row['share']:.2f}",
            ]
        )
        last = row["target"], row["calibrator"]
    return _tabular("llrlrr", head, body)


def _plus_minus(value: float, error: float) -> str:
    """To the second digit of the error, or to the nearest unit."""
    if math.isnan(value):
        return "--"
    if not error > 0:
        return f"${value:.4g}$"
    decimals = max(0, 1 - math.floor(math.log10(error)))
    return rf"${value:.{decimals}f} \pm {error:.{decimals}f}$"


def _darkening_cell(rows: Any) -> str:
    """A line for each band, with its law and coefficients."""
    lines = []
    for _, group in itertools.groupby(rows, lambda row: str(row["shortest_um"])):
        band = list(group)
        shortest, longest, law = (band[0][c] for c in ("shortest_um", "longest_um", "law"))
        values = ", ".join(_plus_minus(row["value"], row["error"]) for row in band)
        where = "" if math.isnan(shortest) else rf" ({shortest:g}--{longest:g}\,$\mu$m)"
        lines.append(f"{law} {values}{where}")
    if len(lines) < 2:
        return "".join(lines) or "none"
    return r"\begin{tabular}[t]{@{}l@{}}" + r" \\ ".join(lines) + r"\end{tabular}"


def _stars_latex(table: Any, darkening: Any) -> str:
    shown = [name for name in _STAR_TITLES if (table[name] > 0).any()]
    titles, units = ([_STAR_TITLES[name][k] for name in shown] for k in (0, 1))
    head = [["Star", r"$\vartheta$", "Limb darkening", *titles], ["", "(mas)", "", *units]]
    marks, body = _Marks(table["cautions"]), []
    for row in table:
        cells = [
            _plus_minus(row[name], row[QUANTITIES[name].error_column])
            for name in ("diameter_mas", *shown)
        ]
        if row["status"] == "unresolved":
            cells[0] = "unresolved"
        law = _darkening_cell(darkening[darkening["target"] == row["target"]])
        name = _latex(row["target"]) + marks.of(set(row["cautions"].split()))
        fitted = row["status"] in ("ok", "unresolved")
        body.append([name, cells[0], law if fitted else "--", *cells[1:]])
    return _tabular("lrl" + "r" * len(shown), head, body, marks.notes)


def write_table(store: PathLike, output: PathLike, *, name: str = "results") -> Path:
    r"""Write a result table for a paper.

    Parameters
    ----------
    store : path
        The store's folder.
    output : path
        A ``.csv`` file, or a ``.tex`` file for `results`, `stars` or `weights`.
    name : str, default "results"
        The table, as for `Store.table`.

    Returns
    -------
    Path
        The file written.

    Raises
    ------
    UsageError
        If there is no such table, or it cannot be written in that format.

    Examples
    --------
    >>> path = corrpipe.write_table("store", "stars.tex", name="stars")
    >>> print(path.read_text().splitlines()[0])
    \begin{tabular}{lrl}
    """
    path, opened = arguments.path("output", output), Store(store)
    table = opened.table(name)
    latex: dict[str, Callable[[Any], str]] = {
        "results": _results_latex,
        "stars": lambda stars: _stars_latex(stars, opened.table("limb_darkening")),
        "weights": _weights_latex,
    }
    if path.suffix.lower() == ".csv":
        text = _csv(table)
        # Excel needs the byte-order mark to read anything but ASCII.
        content = text.encode("ascii" if text.isascii() else "utf-8-sig")
    elif path.suffix.lower() == ".tex" and name in latex:
        content = latex[name](table).encode()
    else:
        raise UsageError(f"{path}: the output must end in .csv, or in .tex for {', '.join(latex)}")
    write_atomically(path, content)
    return path
