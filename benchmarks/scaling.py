"""How time and memory grow with the channels, the nights and the survey."""

import functools
import shutil
import statistics
from pathlib import Path

import corrpipe
from benchmarks import harness, inputs
from benchmarks.harness import Run, in_seconds, show, show_growth, timed
from corrpipe.fitting.models import DEFAULT_MODEL, ERROR_MODELS, fit_models, jackknife_baselines

# With 5000 bootstraps the larger store takes 37 GB. 1200 are just more than a star's points.
ROOM_FOR_5000_BYTES = 45e9


def _on_one_core(verb: str, path: Path) -> Run:
    return harness.command(verb, path, "--store", harness.empty_store(), "--workers", 0, cores=1)


def _compare(verb: str, small: Path, large: Path) -> tuple[Run, Run, str]:
    """Both runs, with every model and jackknife; and how many models could fit the larger."""
    runs = harness.median_runs(*(functools.partial(_on_one_core, verb, p) for p in (small, large)))
    store = harness.SCRATCH / "store"
    harness.show_profile("the larger", store)
    table = corrpipe.Store(store).table()
    assert len(table) == len(ERROR_MODELS)
    assert table[table["error_model"] == DEFAULT_MODEL]["status"] == "ok"
    fitted = (table["status"] == "ok").sum()
    return runs[0], runs[1], f"{table['n_points'].max()} points, {fitted} models fit"


def gravity() -> None:
    ax_cir, file = harness.DATA / "ax-cir/AXCir.oifits", inputs.calibrated_file(1, 1, 1600)
    small, large, size = _compare("fit", ax_cir, file)
    for row in corrpipe.Store(harness.SCRATCH / "store").table():
        assert abs(row["diameter_mas"] / inputs.DIAMETER_MAS - 1) < 0.1, row
    show_growth(f"`corrpipe fit` on 6 pairs of 1600 channels ({size})", large, "AX Cir", small)


def channels() -> None:
    night = {"stars": 1, "nights": 1, "pointings": 4, "observations": 8}
    small, large, size = _compare(
        "run", *(inputs.survey(f"channels-{n}", channels=n, **night) for n in (3, 30))
    )
    show_growth(f"one night of scans with 30 channels ({size})", large, "3 channels", small)


def long_star() -> None:
    """At 5 observations a pointing, 40 nights have too many points to invert a sampled Σ."""
    for observations in (5, 2):
        design = {"stars": 1, "observations": observations, "file_per_star": True}
        catalogs = (inputs.survey(f"long-{n}-{observations}", nights=n, **design) for n in (4, 40))
        small, large, size = _compare("run", *catalogs)
        show_growth(f"one star of 40 nights ({size})", large, "4 nights", small)


def nights() -> None:
    """The baseline jackknife of calibrated data, whose Σ is diagonal."""
    makers = []
    for count in (100, 200):
        store = harness.empty_store(f"store-{count}")
        catalog = harness.SCRATCH / "nights.yaml"
        catalog.write_text(
            f"data: [{{files: {inputs.calibrated_file(count, 3, 3).name}, kind: calibrated}}]\n"
            "error_models: [VAR]\njackknives: []\n"
        )
        assert corrpipe.run(catalog, store, workers=0).ok
        makers.append(inputs.problem_maker(corrpipe.Store(store).star("Star")))
        harness.empty_store(store.name)

    def seconds(side: int, models: list[str]) -> float:
        problem = makers[side]()
        fit_models(problem, models)
        spent, fits = timed(lambda: jackknife_baselines(problem, models))
        assert all(fit.status == "ok" for model in models for fit in fits[model])
        return spent

    published = [name for name in ERROR_MODELS if name != DEFAULT_MODEL]
    for what, models in (("ten published models", published), ("`SYS/ML`", [DEFAULT_MODEL])):
        rounds = [[seconds(k, models) for k in (0, 1)] for _ in range(harness.OPTIONS.rounds)]
        short, long = map(statistics.median, zip(*rounds, strict=True))
        work = f"baseline jackknife of 200 calibrated nights: {what}"
        show(work, in_seconds(long), f"100 nights, {in_seconds(short)}", f"{long / short:.1f}×")


def tenfold() -> None:
    runs, tables = [], []
    harness.empty_store()
    bootstraps = 5000 if shutil.disk_usage(harness.SCRATCH).free > ROOM_FOR_5000_BYTES else 1200
    for stars in (20, 200):
        settings = f"bootstraps: {bootstraps}\n"
        catalog = inputs.survey(f"stars-{stars}", settings, stars=stars, file_per_star=True)
        store = harness.empty_store()
        runs.append(harness.command("run", catalog, "--store", store, "--workers", 2))
        tables.append(set((store / "results.ecsv").read_text().splitlines()))
        harness.show_profile(f"{stars} stars, {bootstraps} bootstraps", store)
    show_growth("200 stars and 160 nights, on 2 workers", runs[1], "20 stars", runs[0])
    assert tables[0] < tables[1], "the first 20 stars are the same in both surveys"
