"""Keep a small store of the installed release, which later releases must go on opening.

Run ``python tests/stores/write_store.py`` once the version is raised, and commit the archive.
"""

import tarfile
import tempfile
from pathlib import Path

import corrpipe

DESIGN = {"stars": 1, "nights": 1, "pointings": 1, "observations": 1, "scans": 20, "channels": 2}


def write_store(name: str, settings: str = "") -> Path:
    """Archive a simulated night with its catalogue and its store."""
    archive = Path(__file__).with_name(f"{name}.tar.xz")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "survey")
        catalog = corrpipe.simulate(folder, **DESIGN)
        catalog.write_text(f"{catalog.read_text()}bootstraps: 50\n{settings}")
        if not corrpipe.run(catalog, folder / "store", workers=0).ok:
            raise SystemExit("the run failed")
        with tarfile.open(archive, "w:xz") as files:
            files.add(folder, ".")
    return archive


if __name__ == "__main__":
    release = corrpipe.__version__
    print(write_store(f"release-{release}"))
    if not release.startswith(("1.0.", "1.1.")):
        print(write_store(f"release-{release}-lean", "outputs: lean\n"))
