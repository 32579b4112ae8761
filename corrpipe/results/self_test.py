"""Whether the errors held on the run's own calibrators."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from corrpipe.catalog.catalog import Catalog
from corrpipe.core.notice import Notice
from corrpipe.fitting.result import FALSE_ALARM_RATE
from corrpipe.results.records import Records
from corrpipe.results.schema import (
    COUNT,
    MAS2,
    NUMBER,
    SQUARED,
    TEXT,
    ResultTable,
    Row,
    fit_cells,
)
from corrpipe.stages.check import CHECK

_HOLDING_PULL = 1.25  # rms


def _rows(records: Records, _: Catalog) -> Iterator[Row]:
    for calibrator in records.calibrators.values():
        check = calibrator.record(CHECK)
        for test in check.nights if check else ():
            yield {
                "calibrator": calibrator.name,
                "night": test.night,
                "instrument": test.instrument,
                "pull": test.pull,
                "adopted_mas2": test.adopted_mas2,
                **fit_cells(test.fit),
            }


SELF_TEST = ResultTable(
    _rows,
    {
        "calibrator": TEXT,
        "night": TEXT,
        "instrument": TEXT,
        "pull": NUMBER,
        **SQUARED,
        "adopted_mas2": MAS2,
        "n_points": COUNT,
    },
)


class SelfTest(NamedTuple):
    summary: str  # one line; empty for a run without calibrators
    warnings: list[Notice]


def judge_self_test(records: Records) -> SelfTest:
    if not records.calibrators:
        return SelfTest("", [])
    checks = filter(None, (calibrator.record(CHECK) for calibrator in records.calibrators.values()))
    pulls = np.array([test.pull for check in checks for test in check.nights])
    pulls = pulls[np.isfinite(pulls)]
    if not len(pulls):
        return SelfTest("the errors were not tested: no calibrator was seen near another", [])
    rms = math.sqrt(np.mean(pulls**2))
    found = (
        f"fitted as science stars, the calibrators miss their diameters by {rms:.2f}σ rms "
        f"({len(pulls)} tests, {(np.abs(pulls) > 3).sum()} over 3σ)"
    )
    if rms <= _HOLDING_PULL:
        return SelfTest(f"the errors held: {found}", [])
    # A night's calibrators are tested against each other, so two pulls count as one.
    freedom = max(len(pulls) / 2, 1)
    if special.chdtrc(freedom, freedom * rms**2) > FALSE_ALARM_RATE:
        return SelfTest(f"the errors may be too small, but the tests are few: {found}", [])
    summary = f"the errors did not hold: {found}"
    advice = (
        "See self_test.ecsv, and deal with any flagged calibrator. Then learn this survey's priors "
        "with 'corrpipe systematics'."
    )
    return SelfTest(summary, [Notice("the self-test", summary, advice)])
