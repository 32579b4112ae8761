"""The manual's examples, the recipes and the studies run as written."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import corrpipe
from corrpipe.catalog import catalog, data_entries, rules, star_entries
from corrpipe.catalog.catalog import read_catalog
from corrpipe.engine.clusters.config import read_cluster_config
from corrpipe.formats.tables.darkening import CHOICES
from tests.catalog.helpers import grid_text
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
ENVIRONMENT = os.environ | {
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
}


def run(folder, *command):
    done = subprocess.run(command, cwd=folder, env=ENVIRONMENT, capture_output=True, text=True)
    assert done.returncode == 0, f"{command[-1]}\n{done.stderr}"
    return done.stdout


def examples(page):
    """`sh` blocks install or need a cluster; `bash`, `python` and `yaml` blocks are checked."""
    return [
        block for block in BLOCK.findall(page.read_text()) if block[0] in ("bash", "python", "yaml")
    ]


ON_REAL_FILES = ("README.md", "tutorial.md")  # test_tutorial.py follows these


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if examples(page) and page.name not in ON_REAL_FILES],
    ids=lambda page: page.name,
)
def test_examples(page, reduced, tmp_path):
    """Examples run in a folder that holds a reduced survey and the calibrated file star.fits."""
    folder = shutil.copytree(reduced.folder, tmp_path / "survey")
    corrpipe.export(folder / "store", "SCI 01", folder / "star.fits")
    (folder / "calibrators.csv").write_text("name,UDDH,e_LDD\nHD 1434,0.941,0.013\n")
    (folder / "classic.csv").touch()
    (folder / "grid.csv").write_text(grid_text())
    profile = (f"{k / 10} " + f"{0.6 + k / 25} " * 8 for k in range(11))
    (folder / "satlas.dat").write_text("\n".join(profile))
    (folder / "targets.csv").write_text("name,Plx,e_Plx\nalf Cen A,747.17,0.61\n")
    for language, code in examples(page):
        if language == "bash":
            run(folder, "bash", "-euc", code)
        elif language == "python":
            run(folder, sys.executable, "-c", code)
        elif "scheduler:" in code:
            (folder / "example.yaml").write_text(code)
            read_cluster_config(folder / "example.yaml")
        else:
            data = "" if re.search("^data:", code, re.MULTILINE) else "data: [{files: star.fits}]\n"
            (folder / "example.yaml").write_text(data + code)
            read_catalog(folder / "example.yaml")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_site_builds_with_no_warning_and_has_the_whole_api(tmp_path):
    run(ROOT, "sphinx-build", "-W", "--keep-going", "-q", "-b", "text", "docs", tmp_path)
    page = (tmp_path / "api.txt").read_text()
    for module in (corrpipe, corrpipe.figures, corrpipe.peelle):
        public = [name for name in module.__all__ if callable(getattr(module, name))]
        assert [name for name in public if f"{module.__name__}.{name}" not in page] == []


def test_the_readme_lists_every_page():
    listed = re.findall(r"\]\(docs/(\S+\.md)\)", (ROOT / "README.md").read_text())
    assert {page.name for page in (ROOT / "docs").glob("*.md")} - set(listed) == {"index.md"}


def test_the_catalogue_page_has_every_key():
    page = (ROOT / "docs/catalogue.md").read_text()
    keys = *catalog._KEYS, *data_entries._ENTRY_KEYS, *data_entries._TABLE_KEYS
    keys += (*star_entries._PROPERTY_KEYS, *rules.INTERPOLATION_KEYS, *CHOICES, *rules._PARTS)
    assert [key for key in keys if not re.search(rf"`{key}`|\b{key}:", page)] == []


def test_the_store_page_has_every_table_and_column(reduced):
    page = (ROOT / "docs/store.md").read_text()
    tables = reduced.store.tables
    names = {f"{name}.ecsv" for name in tables}
    names |= {c for name in tables for c in reduced.store.table(name).colnames if "_err" not in c}
    assert {name for name in names if f"`{name}`" not in page} == set()


def recipe(folder, name, *arguments):
    return run(folder, sys.executable, ROOT / "workflows" / name, *arguments)


def study(folder, name, *arguments):
    return run(folder, sys.executable, ROOT / "validation" / name, *arguments)


def test_add_a_night(tmp_path):
    shown = recipe(tmp_path, "add_a_night.py", "survey")
    assert "bootstrap: 5 computed, 15 reused\n  fit: 1 computed, 1 reused" in shown


def test_compare_with_truth(reduced):
    shown = recipe(reduced.folder, "compare_with_truth.py", "store", "truth.ecsv")
    pulls = [float(line.split()[-1][:-1]) for line in shown.splitlines() if "SYS/ML" in line]
    assert len(pulls) == 2
    assert max(map(abs, pulls)) < 3


def test_the_notebook(real_data, tmp_path, monkeypatch):
    shutil.copy(real_data / "ax-cir/AXCir.oifits", tmp_path)
    monkeypatch.chdir(tmp_path)
    notebook, names = json.loads((ROOT / "workflows/diameter_and_binary.ipynb").read_text()), {}
    for cell in notebook["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    assert names["star"].diameter_mas == pytest.approx(0.83, abs=names["star"].diameter_err_mas)
    assert names["pair"].log_posterior > names["mirrored"].log_posterior + 5


def test_peelle_2021(tmp_path):
    assert "ours 0.986 ± 0.050" in study(tmp_path, "peelle_2021.py", "--trials", "2")
    assert len(list(tmp_path.glob("peelle/figure?.pdf"))) == 3


def test_validate(tmp_path):
    options = "--stars", "1", "--bootstraps", "400", "--regimes", "one night", "bad baseline"
    assert "flagged for 1 of 1 stars" in study(tmp_path, "error_models.py", *options)


def test_validate_stars(tmp_path):
    shown = study(tmp_path, "stars.py", "--stars", "2", "--processes", "1")
    rms_pulls = [float(line.split("|")[5]) for line in shown.splitlines() if "`" in line]
    assert len(rms_pulls) == 2 * 7  # with built-in and with learned priors
    assert max(rms_pulls) < 3


def test_example_figure(real_data, tmp_path):
    study(tmp_path, "example_figure.py", real_data, "figure.png")
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")
