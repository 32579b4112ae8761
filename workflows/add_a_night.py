"""Add a night to a reduced survey, and see that only its own work is done.

    python workflows/add_a_night.py NEW_FOLDER

With real data the recipe is the second half: copy the files in, and run the same command again.
"""

import sys
from pathlib import Path

import corrpipe


def show(title: str, result: corrpipe.RunResult) -> None:
    print(title)
    for stage in ("bootstrap", "fit"):
        counts = result.stages[stage]
        print(f"  {stage}: {counts['computed']} computed, {counts['reused']} reused")


def main(folder: Path) -> None:
    # Two stars with two nights each. The last night is held back, as if not yet observed.
    catalog = corrpipe.simulate(folder, stars=2, stars_per_night=1, nights=2, observations=1)
    night, store = max((folder / "nights").iterdir()), folder / "store"
    held = night.rename(folder / "not-yet-observed")
    show("The survey so far:", corrpipe.run(catalog, store))

    held.rename(night)
    print(corrpipe.run(catalog, store, dry_run=True).explanation)
    show(f"With {night.name}:", corrpipe.run(catalog, store))
    print(f"Cleaning freed {corrpipe.clean(store) / 1e6:.0f} MB of superseded results.")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
