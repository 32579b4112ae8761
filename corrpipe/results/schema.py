"""What the result tables share: how one is declared, and the columns of a fit."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from corrpipe.catalog.catalog import Catalog
from corrpipe.fitting.result import Fit
from corrpipe.formats.tables.ecsv import Schema, ecsv_text
from corrpipe.results.records import Records

Row = dict[str, Any]  # by column name
TEXT, NUMBER, COUNT, FLAG = (str, ""), (float, ""), (int, ""), (bool, "")
MAS, MAS2 = (float, "mas"), (float, "mas2")
DIAMETER: Schema = {"diameter_mas": MAS, "diameter_err_mas": MAS}
SQUARED: Schema = {"squared_mas2": MAS2, "squared_err_mas2": MAS2}


class ResultTable(NamedTuple):
    """The schema chooses among the cells of each row, and puts them in order."""

    rows: Callable[[Records, Catalog], Iterator[Row]]
    schema: Schema

    def text(self, rows: list[Row]) -> str:
        return ecsv_text(self.schema, (tuple(row[name] for name in self.schema) for row in rows))


def fit_cells(fit: Fit) -> Row:
    return {
        "diameter_mas": fit.diameter_mas,
        "diameter_err_mas": fit.diameter_err_mas,
        "upper_limit_mas": fit.upper_limit_mas,
        "squared_mas2": fit.squared_mas2,
        "squared_err_mas2": fit.squared_err_mas2,
        "chi2_r": fit.chi2_r,
        "n_points": fit.n_points,
        "status": fit.status,
    }
