"""`table`: a result table as LaTeX, as CSV, or in the machine-readable form of CDS."""

import csv
import io
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from corrpipe.core import arguments
from corrpipe.core.arguments import PathLike
from corrpipe.core.errors import UsageError
from corrpipe.formats.files import write_atomically
from corrpipe.paper.layouts import LAYOUTS
from corrpipe.paper.machine_readable import machine_readable
from corrpipe.store.outputs import output_path
from corrpipe.store.reader import Store
from corrpipe.store.runs import Run

if TYPE_CHECKING:
    from astropy.table import Table


def _origin(run: Run) -> str:
    which = f"run {run.identifier}" if run.identifier else f"the run of {run.finished}"
    return f"Made by corrpipe {run.version}, {which}."


def _csv_cell(value: Any) -> Any:
    if isinstance(value, str):
        # A spreadsheet would run these as formulas.
        return f"'{value}" if re.match(r"\s*[=+\-@]", value) else str(value)
    return "" if value != value else value.item()


def _csv(table: "Table", run: Run) -> bytes:
    """CSV has no comments, so two last columns say where it came from."""
    stream = io.StringIO()
    writer = csv.writer(stream)
    writer.writerow([*table.colnames, "corrpipe_version", "run_id"])
    for row in table.iterrows():
        writer.writerow([*map(_csv_cell, row), run.version, run.identifier])
    text = stream.getvalue()
    # Excel needs the byte-order mark to read anything but ASCII.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def write_table(store: PathLike, output: PathLike, *, name: str = "results") -> Path:
    """Write a result table for a paper, marked with corrpipe's version and the run's identifier.

    Parameters
    ----------
    store : path
        The store's folder.
    output : path
        Its ending chooses the format: ``.csv``; ``.mrt``, the machine-readable table that CDS
        takes; or ``.tex``, for results, stars, observations, calibrators and weights.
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
    >>> from astropy.table import Table
    >>> path = corrpipe.write_table("store", "stars.mrt", name="stars")
    >>> Table.read(path, format="ascii.mrt")["target"].tolist()
    ['SCI 01', 'SCI 02']
    """
    opened = Store(store)
    path, name = output_path(opened, output), arguments.text("name", name)
    table, ending = opened.table(name), path.suffix.lower()
    if ending == ".csv":
        content = _csv(table, opened.run)
    elif ending == ".mrt":
        if not len(table):
            raise UsageError(f"{path}: the table '{name}' has no rows, which that format needs")
        content = machine_readable(table, name, _origin(opened.run)).encode()
    elif ending == ".tex" and name in LAYOUTS:
        layout = LAYOUTS[name](opened)
        layout.notes.append(_origin(opened.run))
        content = layout.latex().encode()
    else:
        raise UsageError(
            f"{path}: the output must end in .csv or .mrt, or in .tex for {', '.join(LAYOUTS)}"
        )
    write_atomically(path, content)
    return path
