"""How time and memory grow with the channels, the nights and the survey."""

import functools
from pathlib import Path

import corrpipe
from benchmarks import harness, inputs
from benchmarks.harness import Run, show_growth
from corrpipe.fitting.models import DEFAULT_MODEL, ERROR_MODELS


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
    files = (inputs.calibrated_file(1, 1, n) for n in harness.sized((160, 1600), (2, 4)))
    small, large, size = _compare("fit", *files)
    for row in corrpipe.Store(harness.SCRATCH / "store").table():
        assert abs(row["diameter_mas"] / inputs.DIAMETER_MAS - 1) < 0.1, row
    show_growth(
        f"`corrpipe fit` on 6 pairs of 1600 channels ({size})", large, "160 channels", small
    )


def channels() -> None:
    night = {"stars": 1, "nights": 1, "pointings": 4, "observations": 8}
    small, large, size = _compare(
        "run", *(inputs.survey(f"channels-{n}", channels=n, **night) for n in (3, 30))
    )
    show_growth(f"one night of scans with 30 channels ({size})", large, "3 channels", small)


def long_star() -> None:
    design = {"stars": 1, "observations": 2, "file_per_star": True}
    catalogs = (inputs.survey(f"long-{n}", nights=n, **design) for n in (4, 40))
    small, large, size = _compare("run", *catalogs)
    show_growth(f"one star of 40 nights ({size})", large, "4 nights", small)


def tenfold() -> None:
    """The larger store takes about 20 GB."""
    runs = []
    few, many = harness.sized((20, 200), (1, 2))
    for stars in (few, many):
        catalog = inputs.survey(
            f"stars-{stars}", "outputs: lean\n", stars=stars, file_per_star=True
        )
        store = harness.empty_store()
        runs.append(harness.command("run", catalog, "--store", store, "--workers", 2))
        assert len(corrpipe.Store(store).table("stars")) == stars
        harness.show_profile(f"{stars} stars", store)
    show_growth(f"{many} stars, `lean`, on 2 workers", runs[1], f"{few} stars", runs[0])
