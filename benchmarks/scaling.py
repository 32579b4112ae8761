"""How time and memory grow with the survey, and with one star."""

import shutil
import tracemalloc

import corrpipe
from benchmarks import harness
from benchmarks.harness import show, timed
from corrpipe.fitting.models import fit_models
from corrpipe.fitting.problem import Problem
from corrpipe.sources.discs import UNIFORM_DISC
from corrpipe.store.reader import star_internals
from corrpipe.store.stars import read_star

# With 5000 bootstraps the larger store takes 37 GB. 1200 are just more than a star's points.
ROOM_FOR_5000_BYTES = 45e9


def tenfold() -> None:
    runs, tables = [], []
    harness.empty_store()
    bootstraps = 5000 if shutil.disk_usage(harness.SCRATCH).free > ROOM_FOR_5000_BYTES else 1200
    for stars in (20, 200):
        settings = f"bootstraps: {bootstraps}\n"
        catalog = harness.survey(f"stars-{stars}", settings, stars=stars, file_per_star=True)
        store = harness.empty_store()
        runs.append(harness.command("run", catalog, "--store", store, "--workers", 2))
        tables.append(set((store / "results.ecsv").read_text().splitlines()))
        harness.show_profile(f"{stars} stars, {bootstraps} bootstraps", runs[-1], store)
    assert tables[0] < tables[1], "the first 20 stars are the same in both surveys"
    small, large = runs
    show(
        "200 stars and 160 nights: time",
        f"{large.seconds:.0f} s",
        f"20 stars, {small.seconds:.0f} s",
        f"{large.seconds / small.seconds:.1f}×",
        "under 11×",
    )
    sizes = [f"{run.peak_bytes / 2**30:.2f} GiB" for run in runs]
    show(
        "the same: a worker's peak memory",
        sizes[1],
        sizes[0],
        f"{large.peak_bytes / small.peak_bytes:.2f}×",
        "under 1.3×, and 2 GiB",
    )


def long_star() -> None:
    measured = []
    for nights in (4, 40):
        catalog = harness.survey(
            f"nights-{nights}",
            "error_models: [SYS/ML]\n",
            stars=1,
            nights=nights,
            file_per_star=True,
        )
        store = harness.empty_store()
        run = harness.command("run", catalog, "--store", store, "--workers", 0, cores=1)
        data = read_star(star_internals(corrpipe.Store(store).star("SCI 01"))[0]["calibrate"])

        def fit(data=data):
            return fit_models(Problem(data, UNIFORM_DISC, 0.0035), ["SYS/ML"])["SYS/ML"]

        seconds, result = min((timed(fit) for _ in range(3)), key=lambda pair: pair[0])
        tracemalloc.start()
        fit()
        measured.append(
            (
                seconds,
                tracemalloc.get_traced_memory()[1] / 2**20,
                run.seconds,
                run.peak_bytes / 2**20,
                result,
            )
        )
        tracemalloc.stop()
    short, long = measured
    assert abs(long[4].diameter_mas - short[4].diameter_mas) < 4 * short[4].diameter_err_mas
    labels = (
        ("the SYS/ML fit's time", "s"),
        ("its memory", "MiB"),
        ("the whole run's time", "s"),
        ("its memory", "MiB"),
    )
    for (what, unit), a, b in zip(labels, short, long, strict=False):
        show(
            f"one star of 40 nights: {what}",
            f"{b:.4g} {unit}",
            f"4 nights, {a:.3g} {unit}",
            f"{b / a:.1f}×",
            "under 15×",
        )
