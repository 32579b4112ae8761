"""HD 219134 from five CHARA instruments in R, H and K: one fit, and each instrument's own.

python -m validation.hd_219134 DATA FOLDER

DATA holds chara/ and limb-darkening/, the example files of RADPy (github.com/spaceashley/radpy).
FOLDER receives the catalogue and the store.
"""

import sys
from pathlib import Path

import numpy as np
import yaml
from scipy import stats

import corrpipe

STAR = "HD 219134"
TABLE = {"kind": "table", "target": STAR}
INSTRUMENTS = {
    "VEGA": {"files": "Vegadata.csv", **TABLE}
    | {
        "columns": {
            "v2_error": "sigma_stat",
            "baseline_m": "Baseline length",
            "wavelength_nm": "lambda",
        }
    },
    "PAVO": {"files": "PAVOdata.csv", **TABLE},
    "MIRC-X": {"files": "MIRCX_*.oifits", "kind": "calibrated"},
    "MYSTIC": {"files": "MYSTIC_*.oifits", "kind": "calibrated"},
    "Classic": {"files": "ClassicData.csv", **TABLE, "wavelength_um": 2.13}
    | {"columns": {"visibility": "Vis", "visibility_error": "Vis_e", "baseline_m": "B"}},
}
# Round values for a K3 dwarf. With a bolometric flux, the measured Teff would replace the first.
ATMOSPHERE = {
    "teff_k": {"value": 4750, "error": 100},
    "logg": {"value": 4.5, "error": 0.1},
    "feh": {"value": 0.0, "error": 0.1},
}


def reduce(data, folder, names):
    """The store after a run on some of the instruments."""
    entries = [INSTRUMENTS[name] for name in names]
    catalog = {
        "bootstraps": 100,
        "error_models": ["SYS/ML"],
        "jackknives": [],
        "data": [entry | {"files": str(data / "chara" / entry["files"])} for entry in entries],
        "limb_darkening_tables": [str(data / "limb-darkening" / "*.csv")],
        "targets": {STAR: {"limb_darkening": {"law": "linear", "value": "grid"}, **ATMOSPHERE}},
    }
    (folder / "catalog.yaml").write_text(yaml.safe_dump(catalog, sort_keys=False))
    result = corrpipe.run(folder / "catalog.yaml", folder / "store", workers=0)
    if not result.ok:
        sys.exit("\n".join(map(str, result.failures)))
    return corrpipe.Store(folder / "store")


def main(data, folder):
    folder.mkdir(parents=True, exist_ok=True)
    alone = [reduce(data, folder, [name]).table("stars")[0] for name in INSTRUMENTS]
    value, error = (
        np.array([row[c] for row in alone]) for c in ("diameter_mas", "diameter_err_mas")
    )
    weight = error**-2
    print("instrument  diameter (mas)   against the others  limb darkening")
    for k, (name, row) in enumerate(zip(INSTRUMENTS, alone, strict=True)):
        others = np.arange(len(alone)) != k
        apart = value[k] - np.average(value[others], weights=weight[others])
        pull = apart / np.sqrt(error[k] ** 2 + 1 / weight[others].sum())
        print(
            f"{name:11} {value[k]:.4f} ± {error[k]:.4f}  {pull:+.1f}σ{'':14} {row['source_model']}"
        )
    chi2 = (value - np.average(value, weights=weight)) ** 2 @ weight
    chance = stats.chi2.sf(chi2, len(alone) - 1)
    verdict = "agree" if chance > 0.01 else "DISAGREE"
    print(f"the instruments {verdict}: χ² = {chi2:.1f} for {len(alone) - 1} dof, p = {chance:.2g}")

    store = reduce(data, folder, INSTRUMENTS)
    (star,) = store.table("stars")
    print(
        f"\ntogether: {star['diameter_mas']:.4f} ± {star['diameter_err_mas']:.4f} mas",
        star["cautions"] or "",
    )
    nights = store.table("nights")[
        "night", "instrument", "diameter_mas", "diameter_err_mas", "pull"
    ]
    nights.round(4)
    print(nights, *store.warnings(), sep="\n")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*(Path(argument).absolute() for argument in sys.argv[1:]))
