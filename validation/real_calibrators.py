"""Do the error bars hold on real uncalibrated nights? Pass each calibrator off as a science star.

    python -m validation.real_calibrators

The nights are CHARA/PAVO's. Each calibrator of each set-up goes through the whole pipeline against
the others, and its θ² is compared with the catalogue's. The run's own self-test follows, for the
two folders together and for each alone, under the built-in priors and under learned ones.
"""

import tempfile
from pathlib import Path

import numpy as np

import corrpipe
from benchmarks.harness import DATA
from tests.helpers import Survey
from tests.pavo import pavo_survey, position, star_entries

FOLDERS = ("epsCep", "upsTau")
QUICK = {"bootstraps": 1000, "error_models": ["SYS/ML"], "jackknives": []}


def survey_of(folder: Path, frames: Path, names: tuple[str, ...] = FOLDERS) -> Survey:
    entries = [star_entries(frames / name) for name in names]
    stars = {key: {k: v for own in entries for k, v in own[key].items()} for key in entries[0]}
    return pavo_survey(folder, frames / (names[0] if len(names) == 1 else "*"), **stars, **QUICK)


def passed_off(survey: Survey) -> np.ndarray:
    """θ² less the catalogue's, its error, and the pull, for each case: (3, case)."""
    survey.run()
    store, calibrators, cases = survey.store, survey.settings["calibrators"], []
    science = [{"star": name} for name in store.targets]
    setups = {
        name: sorted(set(store.transfer_function(name)["setup"].tolist())) for name in calibrators
    }
    for name, own in setups.items():
        others = {other: given for other, given in calibrators.items() if other != name}
        diameter, error = calibrators[name]["diameter_mas"], calibrators[name]["error_mas"]
        for setup in own:
            rules = science + [{"star": name, "setup": key} for key in own if key != setup]
            targets = survey.settings["targets"] | {name: position(name)}
            survey.edit(calibrators=others, targets=targets, exclude=rules).run()
            survey.edit(targets={key: given for key, given in targets.items() if key != name})
            (row,) = survey.store.table()
            offset, spread = row["squared_mas2"] - diameter**2, row["squared_err_mas2"]
            if np.isfinite(offset):  # else it was the set-up's only calibrator
                cases.append((offset, spread, offset / np.hypot(spread, 2 * diameter * error)))
    return np.array(cases).T


def self_tested(survey: Survey) -> np.ndarray:
    """The same from self_test.ecsv."""
    survey.run()
    rows = survey.store.table("self_test")
    offsets = rows["squared_mas2"] - rows["adopted_mas2"]
    return np.array([offsets, rows["squared_err_mas2"], rows["pull"]])


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def show(what: str, cases: np.ndarray) -> None:
    offsets, errors, pulls = cases
    cells = len(pulls), f"{rms(pulls):.2f}", f"{rms(offsets):.3f}", f"{np.median(errors):.3f}"
    print(f"| {what} | {' | '.join(map(str, cells))} |", flush=True)


def main() -> None:
    frames = DATA.resolve() / "pavo-frames"
    if not frames.is_dir():
        raise SystemExit(f"no real data in {DATA}; set CORRPIPE_DATA")
    print("| test | cases | rms pull | θ² off by (mas²) | median error (mas²) |")
    print("|---" * 5 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        show("passed off, by set-up", passed_off(survey_of(Path(scratch, "passed"), frames)))
        together = survey_of(Path(scratch, "together"), frames)
        apart = [survey_of(Path(scratch, name), frames, (name,)) for name in FOLDERS]
        show("self-test, both folders together", self_tested(together))
        show("self-test, each folder alone", np.hstack([self_tested(own) for own in apart]))
        for own in apart:
            priors = corrpipe.systematics(own.store_path, own.folder / "priors.yaml")
            own.edit(systematics=str(priors))
        show("the same, with learned priors", np.hstack([self_tested(own) for own in apart]))


if __name__ == "__main__":
    main()
