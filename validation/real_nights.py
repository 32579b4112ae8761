"""Are the error bars true on real stars? Fit each night alone, and compare the nights.

    python -m validation.real_nights ../shared/data

Pull k is night k against the weighted mean of those before it, in θ². True errors give pulls of 1
rms. The wavelength and scale errors that all nights share cancel, so they are set to 0. The test
can prove errors too small, but never large enough.
"""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np
import yaml

import corrpipe

MODELS = ["VAR/PROP", "SYS", "SYS/ML"]
_VEGA = {"v2": "V2", "v2_error": "sigma_stat", "baseline_m": "Baseline length"}
_CLASSIC = {"visibility": "Vis", "visibility_error": "Vis_e", "baseline_m": "B"}
# Every public star that we have with several nights: its files, limb darkening and table settings.
STARS = {
    "α Cen A, PIONIER": ("alpha-cen-a/AlphaCenA.oifits", "power:0.1404", {}),
    "α Cen B, PIONIER": ("alpha-cen-b/*", "power:0.1545", {}),
    "π¹ Gru, PIONIER": ("giants/pigru*", "uniform", {}),
    "T Pyx, PIONIER": ("dialects/T_PYX*", "uniform", {}),
    "SS Lep, AMBER": ("dialects/AMBER*", "uniform", {}),
    "λ And, MIRC": ("lam-and/*", "power:0.231", {}),
    "HD 219134, MIRC-X": ("chara/MIRCX*", "linear:0.38", {}),
    "HD 219134, MYSTIC": ("chara/MYSTIC*", "linear:0.32", {}),
    "HD 219134, VEGA": (
        "chara/Vega*",
        "linear:0.68",
        {"columns": _VEGA | {"wavelength_nm": "lambda"}},
    ),
    "HD 219134, Classic": (
        "chara/Classic*",
        "linear:0.32",
        {"columns": _CLASSIC, "wavelength_um": 2.13},
    ),
}


def fit_nights(folder: Path, files: str, law: str, table: dict) -> dict[str, np.ndarray]:
    """By error model, each night's θ² and its error: (night, 2)."""
    entry = {"files": str(folder.absolute() / files), "kind": "table" if table else "calibrated"}
    settings = {"data": [entry | table], "bootstraps": 10, "jackknives": []}
    settings |= {"error_models": MODELS, "wavelength_error_common": 0, "scale_error": 0}
    with tempfile.TemporaryDirectory() as scratch:

        def run(**changes: object) -> corrpipe.Store:
            catalog = Path(scratch, "catalog.yaml")
            catalog.write_text(yaml.safe_dump(settings | changes))
            return corrpipe.Store(corrpipe.run(catalog, Path(scratch, "store"), workers=0).store)

        whole = run()
        (star,), nights = whole.targets, whole.nights
        settings["targets"] = {star: {"limb_darkening": law}}
        tables = [
            run(exclude=[{"night": other} for other in nights if other != night]).table()
            for night in nights
        ]
    rows = np.array([[table["squared_mas2"], table["squared_err_mas2"]] for table in tables])
    return dict(zip(MODELS, rows.transpose(2, 0, 1), strict=True))


def pulls(nights: np.ndarray) -> np.ndarray:
    values, errors = nights[np.isfinite(nights).all(axis=1)].T
    weights = np.cumsum(errors**-2)[:-1]
    means = np.cumsum(values / errors**2)[:-1] / weights
    return (values[1:] - means) / np.sqrt(errors[1:] ** 2 + 1 / weights)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    default = os.environ.get("CORRPIPE_DATA", Path(__file__).parents[2] / "shared" / "data")
    parser.add_argument("data", nargs="?", type=Path, default=default, help="the real files")
    folder = parser.parse_args().data
    if not (folder / "alpha-cen-a").is_dir():
        parser.error(f"no real data in {folder}; set CORRPIPE_DATA")

    def show(name: str, found: dict[str, np.ndarray]) -> None:
        cells = (f"{np.sqrt(np.mean(found[model] ** 2)):.2f}" for model in MODELS)
        print(f"| {name} | {len(found['SYS/ML'])} | {' | '.join(cells)} |", flush=True)

    print(f"| star | pulls | {' | '.join(f'`{m}`' for m in MODELS)} |\n|---|---|---|---|---|")
    stars = []
    for name, star in STARS.items():
        stars.append({model: pulls(rows) for model, rows in fit_nights(folder, *star).items()})
        show(name, stars[-1])
    pooled = {model: np.concatenate([star[model] for star in stars]) for model in MODELS}
    show("all", pooled)
    print(f"\n{np.mean(np.abs(pooled['SYS/ML']) < 1):.0%} of the pulls of SYS/ML are within 1σ.")


if __name__ == "__main__":
    main()
