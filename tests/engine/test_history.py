"""After any history of a store, every table equals a fresh run's."""

import contextlib
import itertools
import os
import shutil
from unittest import mock

import pytest
from astropy.io import fits
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

import corrpipe
from corrpipe.stages import bootstrap
from tests.helpers import Survey

NIGHTS = [{"files": f"nights/2024-01-0{k}/*.fits"} for k in (1, 2)]
SETTINGS = {
    "seed": [0, 1],
    "bootstraps": [100, 120],
    "data": [NIGHTS, NIGHTS[:1], [NIGHTS[0], NIGHTS[1] | {"bin_channels": 2}]],
    "error_models": [["COV", "SYS/ML"], ["SYS/BS", "VAR"]],
    "jackknives": [[], ["baseline"], ["calibrator"]],
    "outputs": ["full", "lean"],
    "wavelength_error": [0.0035, 0.01],
    "transfer_function": [{}, {"overrides": [{"night": "2024-01-02", "time_scale_h": 0.2}]}],
    "exclude": [[], [{"calibrator": "CAL 01"}], [{"baseline": "A0-G1", "night": "2024-01-01"}]],
    "targets": [{}, {"SCI 01": {"limb_darkening": "power:0.2"}}],
}
FILE_CHANGES = ("add", "remove", "edit", "rename", "copy", "truncate")
changes = st.one_of(
    st.tuples(st.sampled_from(FILE_CHANGES), st.integers(0, 99)),
    st.sampled_from([(key, value) for key, values in SETTINGS.items() for value in values]),
)
# After each few changes, a run that is stopped at one of its renames, or is not, or a clean.
endings = st.integers(0, 16) | st.sampled_from(["whole", "clean"])
histories = st.lists(
    st.tuples(st.lists(changes, min_size=1, max_size=3), endings), min_size=2, max_size=4
)
# The first leaves a lean store whose packs are partly full ones.
TO_LEAN_AND_BACK = [
    ([("outputs", "lean"), ("add", 0)], 2),
    ([("jackknives", ["calibrator"])], "clean"),
    ([("outputs", "full")], 1),
]


@pytest.fixture(scope="module")
def origin(tmp_path_factory):
    design = {"stars": 2, "nights": 2, "pointings": 1, "observations": 1, "calibrators": 2}
    survey = Survey.simulate(tmp_path_factory.mktemp("origin"), scans=20, channels=2, **design)
    survey.edit(**{key: values[0] for key, values in SETTINGS.items()})
    (survey.folder / "held").mkdir()
    for path in survey.files()[1::4]:
        path.rename(survey.folder / "held" / f"{path.parent.name} {path.name}")
    survey.run()
    return survey


def change(survey, what, value):
    if what in SETTINGS:
        survey.edit(**{what: value})
        return
    held = sorted((survey.folder / "held").iterdir())
    path = survey.files()[value % len(survey.files())]
    if what == "add" and held:
        path = held[value % len(held)]
        path.rename(survey.folder.joinpath("nights", *path.name.split(" ")))
    elif what == "remove" and len(os.listdir(path.parent)) > 1:
        path.rename(survey.folder / "held" / f"{path.parent.name} {path.name}")
    elif what == "edit" and path.stat().st_size > 4000:
        with fits.open(path, mode="update") as hdus:
            hdus["OI_VIS2"].data["VIS2DATA"] *= 0.98
    elif what in ("rename", "copy"):
        (os.rename if what == "rename" else shutil.copy)(path, path.with_stem(f"x{path.stem}"))
    elif what == "truncate":
        os.truncate(path, 4000)


@contextlib.contextmanager
def interrupted_at(count):
    calls = itertools.count()

    def stopping(function):
        def wrapper(*arguments, **options):
            if next(calls) == count:
                raise KeyboardInterrupt
            return function(*arguments, **options)

        return wrapper

    stops = {name: stopping(getattr(os, name)) for name in ("rename", "replace")}
    with mock.patch.multiple(os, **stops), contextlib.suppress(KeyboardInterrupt):
        yield


def tables(store):
    """All but the one that tells the store's history."""
    return {p.name: p.read_bytes() for p in store.glob("*.ecsv") if p.name != "changes.ecsv"}


def arrays(store):
    """Those of each star that a lean store makes on demand."""
    opened = corrpipe.Store(store)
    failed = {failure.subject for failure in opened.failures()}
    stars = [opened.star(name) for name in opened.targets if name not in failed]
    return [(s.cube("transfer").tobytes(), s.closure_covariance().tobytes()) for s in stars]


@settings(
    max_examples=int(os.environ.get("CORRPIPE_HISTORIES", 10)),
    phases=[Phase.explicit, Phase.generate],
)
@example(TO_LEAN_AND_BACK[:2], 3)
@example(TO_LEAN_AND_BACK, 400)
@given(histories, st.sampled_from([1, 3, 400]))
def test_any_history_ends_as_a_fresh_run(origin, tmp_path_factory, history, pack_size):
    folder = tmp_path_factory.mktemp("history") / "survey"
    survey = Survey(shutil.copytree(origin.folder, folder, symlinks=True))
    with mock.patch.object(bootstrap, "_PACK_OBSERVATIONS", pack_size):
        for edits, ending in history:
            for edit in edits:
                change(survey, *edit)
            with interrupted_at(ending):
                survey.run()
            if ending == "clean":
                corrpipe.clean(survey.store_path)
            assert corrpipe.verify(survey.store_path) == []
        used = survey.run()
    fresh = corrpipe.run(survey.catalog, folder / "fresh", workers=0)
    assert tables(used.store) == tables(fresh.store) != {}
    assert arrays(used.store) == arrays(fresh.store)
    warnings = [warning for warning in used.warnings if "vanished" not in warning.message]
    assert (warnings, used.failures, used.run_id) == (fresh.warnings, fresh.failures, fresh.run_id)
    shutil.rmtree(folder)
