"""What the search for a companion and the test of flattening cost."""

import functools
import time
from collections.abc import Callable

from benchmarks.harness import (
    DATA,
    SCRATCH,
    Run,
    command,
    empty_store,
    in_seconds,
    median_runs,
    show,
    show_growth,
    sized,
)
from corrpipe.fitting.shape.checks import check_shape
from tests.fitting.shape.stars import observe, single_star
from validation.binaries import binary


def _cpu(function: Callable[[], object]) -> Run:
    started = time.process_time()
    function()
    return Run(time.process_time() - started, 0)


def shape() -> None:
    for what, flux in (("a single star", 0.0), ("a binary", 0.01)):
        truth = {"size": 1.0, "flux": flux, "east": 6.0, "north": -28.0}
        v2, closure = observe(0, binary, nights=sized(4, 1), times=sized(15, 2), **truth)
        fit = functools.partial(single_star, v2)
        checks = functools.partial(check_shape, fit(), closure)
        ours, other = median_runs(functools.partial(_cpu, checks), functools.partial(_cpu, fit))
        show(
            f"both shape checks on {what} of {len(v2.points)} V² and {len(closure)} closure phases",
            f"{in_seconds(ours.seconds)} of CPU",
            f"its `SYS/ML` fit, {in_seconds(other.seconds)}",
            f"{ours.seconds / other.seconds:.2f}×",
        )


def shape_memory() -> None:
    files = DATA / sized("chara/M*.oifits", "spica-survey/MIRCX*")

    def run(checks: str) -> Run:
        catalog = SCRATCH / "shape.yaml"
        catalog.write_text(
            f"data: [{{files: '{files}', kind: calibrated}}]\nerror_models: [SYS/ML]\n"
            f"jackknives: []\nbootstraps: 100\noutputs: lean\nshape_checks: {checks}\n"
        )
        return command("run", catalog, "--store", empty_store(), "--workers", 0, cores=1)

    ours, other = median_runs(lambda: run("all"), lambda: run("[]"))
    show_growth("HD 219134 from MIRC-X and MYSTIC, with the shape checks", ours, "without", other)
