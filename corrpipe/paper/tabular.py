"""A LaTeX table that needs no package, with its notes, and numbers with their errors."""

import math
import re
import string
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from corrpipe.core.cautions import explained
from corrpipe.paper.spelling import in_latex

EMPTY = "--"
_LINES_PER_PAGE = 44
_CHARACTER_EM, _NOTES_EM = 0.5, (24, 40)


@dataclass
class Column:
    """All in LaTeX. `alignment` is l, r, or p{width} for text that wraps."""

    title: str
    unit: str
    alignment: str
    cells: Sequence[str]

    @property
    def is_empty(self) -> bool:
        return all(cell in ("", EMPTY) for cell in self.cells)

    def _wrapping_em(self) -> float:
        return float(self.alignment[2:-3]) if self.alignment.startswith("p") else math.inf

    @property
    def width_em(self) -> float:
        longest = max(map(_width_em, (self.title, self.unit, *self.cells)))
        return min(longest, self._wrapping_em())

    def lines_of(self, row: int) -> int:
        return max(math.ceil(_width_em(self.cells[row]) / self._wrapping_em()), 1)

    def wrapped(self, cell: str) -> str:
        # A narrow paragraph cannot be justified. \raggedright would redefine the \\ that follows.
        may_wrap = _width_em(cell) > 0.75 * self._wrapping_em()
        return rf"\rightskip=0pt plus 1fil {cell}" if may_wrap else cell


def _width_em(latex: str) -> float:
    """Roughly: a command counts as one character."""
    return _CHARACTER_EM * len(re.sub(r"[${}^_]", "", re.sub(r"\\[a-zA-Z]+", "x", latex)))


@dataclass
class Layout:
    """A table's columns and notes. Columns that hold nothing are left out, except the first."""

    columns: list[Column]
    notes: list[str] = field(default_factory=list)

    def _pages(self) -> list[list[int]]:
        """A tabular cannot break across pages, so a long table becomes several."""
        pages: list[list[int]] = [[]]
        lines = 0
        for row in range(len(self.columns[0].cells)):
            if lines >= _LINES_PER_PAGE:
                pages.append([])
                lines = 0
            pages[-1].append(row)
            lines += max(column.lines_of(row) for column in self.columns)
        return pages

    def latex(self) -> str:
        first, *others = self.columns
        columns = [first, *(column for column in others if not column.is_empty)]
        head = [" & ".join(column.title for column in columns) + " &"]
        if any(column.unit for column in columns):
            head.append(" & ".join(column.unit for column in columns))
        narrowest, widest = _NOTES_EM
        notes_em = min(max(sum(column.width_em + 1 for column in columns), narrowest), widest)
        note_cell = rf"\multicolumn{{{len(columns) + 1}}}{{@{{}}p{{{notes_em:.0f}em}}@{{}}}}"
        notes = [rf"{note_cell}{{\rightskip=0pt plus 1fil {note}}} \\" for note in self.notes]
        # The last, empty column takes up any width that the notes add.
        alignment = "@{}" + "".join(column.alignment for column in columns) + "@{}l@{}"
        pages, tabulars = self._pages(), []
        for page in pages:
            body = [" & ".join(c.wrapped(c.cells[row]) for c in columns) for row in page]
            lines = [rf"\noindent\begin{{tabular}}{{{alignment}}}", r"\hline"]
            lines += [*(rf"{row} \\" for row in head), r"\hline"]
            lines += [*(rf"{row} \\" for row in body), r"\hline"]
            lines += notes if page is pages[-1] else []
            tabulars.append("\n".join([*lines, r"\end{tabular}%"]))
        joined = "\n\\par\\bigskip\n".join(tabulars)
        return f"{{\\footnotesize\\setlength{{\\tabcolsep}}{{4pt}}%\n{joined}\n}}%\n"


class Marks:
    """A letter for each caution that a table holds, and the notes that explain the letters."""

    def __init__(self, cells: Iterable[str]) -> None:
        meanings = explained(cells)
        self._letters = dict(zip(meanings, string.ascii_letters, strict=False))
        self.notes = [
            rf"{self.of({word})} \texttt{{{in_latex(word)}}}: {in_latex(meaning)}."
            for word, meaning in meanings.items()
        ]

    def of(self, words: set[str]) -> str:
        letters = ",".join(letter for word, letter in self._letters.items() if word in words)
        return rf"$^\mathrm{{{letters}}}$" if letters else ""


def in_brackets(value: float, error: float) -> str:
    """0.794(12): two digits of the error, in units of the value's last digit."""
    decimals = max(0, 1 - math.floor(math.log10(error))) if error > 0 else 3
    return f"{value:.{decimals}f}({round(error * 10**decimals):02d})"


def plus_minus(value: float, error: float) -> str:
    """To the second digit of the error, or to the nearest unit."""
    if math.isnan(value):
        return EMPTY
    if not 0 < error < math.inf:
        return f"${value:.4g}$"
    decimals = max(0, 1 - math.floor(math.log10(error)))
    return rf"${value:.{decimals}f} \pm {error:.{decimals}f}$"


def upper_limit(limit_mas: float) -> str:
    return EMPTY if math.isnan(limit_mas) else f"$<{limit_mas:.3f}$"
