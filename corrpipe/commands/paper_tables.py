"""`table`: results as CSV, or as LaTeX laid out like Tables 1 and 4 of Lachaume et al. 2019."""

import csv
import io
import math
import os
import re
import string
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from corrpipe.core.cautions import UNCHECKED, explained
from corrpipe.core.errors import UsageError
from corrpipe.formats.files import write_atomically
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


def write_table(
    store: str | os.PathLike[str], output: str | os.PathLike[str], *, name: str = "results"
) -> Path:
    """Write a result table to a ``.csv`` file, or `results` or `weights` to a ``.tex`` file."""
    path, latex = Path(output), {"results": _results_latex, "weights": _weights_latex}
    table = Store(store).table(name)
    if path.suffix.lower() == ".csv":
        text = _csv(table)
        # Excel needs the byte-order mark to read anything but ASCII.
        content = text.encode("ascii" if text.isascii() else "utf-8-sig")
    elif path.suffix.lower() == ".tex" and name in latex:
        content = latex[name](table).encode()
    else:
        raise UsageError(f"{path}: the output must end in .csv, or in .tex for results and weights")
    write_atomically(path, content)
    return path
