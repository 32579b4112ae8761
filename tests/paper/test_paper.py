"""Tables and the methods paragraph, as pdflatex and astropy read them."""

import csv
import re
import shutil
import subprocess
import tarfile

import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

import corrpipe
from corrpipe.paper.spelling import in_ascii, in_latex
from corrpipe.paper.tabular import Column, Layout
from tests.helpers import ROOT, Survey, cli, oifits, result, unavailable

NAMES = ["α Cén A", "Ω−1 Żółw", "µ² Ara_&%", "天狼"]
IN_LATEX = ("results", "stars", "observations", "calibrators", "weights")


def assert_fits_a_page(folder, paths):
    """Within the narrow text of LaTeX's own A4 page, 345 pt, and with no package."""
    if not shutil.which("pdflatex"):
        unavailable("pdflatex is not on PATH")
    body = "".join(rf"\input{{{path.name}}}\clearpage" for path in paths)
    source = rf"\documentclass[a4paper]{{article}}\begin{{document}}{body}\end{{document}}"
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", source]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
    assert "Overfull" not in done.stdout


def everything_in_latex(store, folder):
    tables = [corrpipe.write_table(store, folder / f"{n}.tex", name=n) for n in IN_LATEX]
    return [*tables, corrpipe.methods(store, folder / "methods.tex")]


@pytest.fixture(scope="module")
def named(tmp_path_factory):
    """Calibrated stars with hard names: a darkened one with a radius, and an unresolved one."""
    folder = tmp_path_factory.mktemp("named")
    oifits(["A", "B", "C", "D"], diameter=[1.2, 1.5, 2, 0.01]).writeto(folder / "a.fits")
    targets = {name: {"aliases": [alias]} for name, alias in zip(NAMES, "ABCD", strict=True)}
    targets[NAMES[0]] |= {
        "limb_darkening": "linear:0.4",
        "parallax_mas": {"value": 100, "error": 1},
    }
    survey = Survey.create(
        folder,
        data=[{"files": "a.fits", "kind": "calibrated", "calibrators": ["HD 1"]}],
        calibrators={"HD 1": {"diameter_mas": 0.3, "error_mas": 0.01}},
        targets=targets,
        bootstraps=50,
        wavelength_error=0.002,
        exclude=[{"baseline": "A0-B2", "reason": "lost 50% of its fringes"}],
    )
    assert survey.run().ok
    return survey.store


def test_the_pionier_night_fits_a_page(real_data, tmp_path):
    files = (real_data / "pionier-night").glob("*.fits")
    store = corrpipe.fit(files, tmp_path / "store", bootstraps=50, workers=0).store
    assert len(corrpipe.Store(store).targets) == 18
    assert_fits_a_page(tmp_path, everything_in_latex(store, tmp_path))


def test_greek_and_accented_names_compile(named, tmp_path):
    assert_fits_a_page(tmp_path, everything_in_latex(named.path, tmp_path))
    assert r"$\Omega$$-$1 \.{Z}\'{o}{\l}w" in (tmp_path / "stars.tex").read_text()


def test_a_long_table_of_any_characters_compiles(tmp_path):
    characters = "".join(map(chr, [*range(0x400), *range(0x2000, 0x2200)]))
    cells = [in_latex(characters[k : k + 6]) for k in range(0, len(characters), 6)]
    path = tmp_path / "long.tex"
    path.write_text(Layout([Column("Star", "", "l", cells)], ["A note."]).latex())
    assert_fits_a_page(tmp_path, [path])


@given(st.text())
def test_any_text_has_a_spelling_in_ascii(text):
    for spelled in (in_ascii(text), in_latex(text)):
        assert spelled.isascii()
        assert spelled.isprintable()


def test_the_two_diameters_stand_side_by_side_and_limits_are_kept(named, tmp_path):
    lines = corrpipe.write_table(named.path, tmp_path / "s.tex", name="stars").read_text()
    rows = {cells[0]: cells for cells in (line.split(" & ") for line in lines.splitlines())}
    stars = {row["target"]: row for row in named.table("stars")}
    darkened = next(cells for name, cells in rows.items() if name.startswith(r"$\alpha$"))
    uniform, limb_darkened = (float(cell[1:].split()[0]) for cell in darkened[1:3])
    assert uniform == pytest.approx(stars[NAMES[0]]["uniform_disc_mas"], abs=1e-3)
    assert limb_darkened == pytest.approx(stars[NAMES[0]]["diameter_mas"], abs=1e-3)
    # Hanbury Brown et al. 1974, well inside the first null: θ_LD/θ_UD = √((1 − u/3)/(1 − 7u/15)).
    assert limb_darkened / uniform == pytest.approx(1.032, abs=0.004)
    limit = result(named.path, target=NAMES[3])["upper_limit_mas"]
    assert rows["(U+5929)(U+72FC)"][1] == f"$<{limit:.3f}$"


@pytest.mark.parametrize("store", ["named", "reduced"])
def test_astropy_reads_every_machine_readable_table_back(store, request, tmp_path):
    found = request.getfixturevalue(store)
    opened = found if store == "named" else found.store
    for name in opened.tables:
        stored = opened.table(name)
        if not len(stored):
            with pytest.raises(corrpipe.UsageError, match="has no rows"):
                corrpipe.write_table(opened.path, tmp_path / "t.mrt", name=name)
            continue
        path = corrpipe.write_table(opened.path, tmp_path / "t.mrt", name=name)
        assert f"corrpipe {corrpipe.__version__}, run {opened.run.identifier}" in path.read_text()
        read = Table.read(path, format="ascii.mrt")
        for column in stored.itercols():
            if column.name not in read.colnames:
                assert all(value in ("", "nan", "inf") for value in map(str, column))
            elif column.dtype.kind == "U":
                texts = np.ma.filled(read[column.name], "").tolist()
                assert texts == list(map(in_ascii, column))
            else:
                values = np.ma.filled(read[column.name].astype(float), np.nan)
                np.testing.assert_allclose(np.array(values), np.array(column, float), rtol=1e-6)
                assert read[column.name].unit == column.unit


def test_csv_and_latex_carry_the_version_and_the_run(reduced, tmp_path):
    run = reduced.store.run
    assert cli("table", reduced.store_path, "--output", tmp_path / "r.csv").returncode == 0
    with (tmp_path / "r.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    assert {(row["corrpipe_version"], row["run_id"]) for row in rows} == {
        (corrpipe.__version__, run.identifier)
    }
    stored = reduced.store.table()["diameter_mas"].tolist()
    assert [float(row["diameter_mas"]) for row in rows] == stored
    for path in everything_in_latex(reduced.store_path, tmp_path):
        assert run.identifier in path.read_text()
    cells = (tmp_path / "results.tex").read_text().splitlines()[6].split(" & ")
    row = result(reduced.store_path)
    assert cells[:2] == [
        "SCI 01",
        f"{row['diameter_mas']:.3f}({1000 * row['diameter_err_mas']:.0f})",
    ]
    weights = (tmp_path / "weights.tex").read_text()
    assert r"SCI 01 & CAL 01 & $0.411 \pm 0.082$ & 2024-01-01 & 0.99 &" in weights


def test_the_calibrators_as_used_or_rejected(survey):
    survey.edit(exclude=[{"calibrator": "CAL 02", "reason": "a binary"}], error_models=["SYS/ML"])
    survey.run()
    rows = {row["calibrator"]: row for row in survey.store.table("calibrator_use")}
    assert rows.keys() == survey.settings["calibrators"].keys()
    assert tuple(rows["CAL 02"]["use", "remark", "served"]) == ("rejected", "a binary", "")
    assert (
        rows["CAL 02"]["diameter_mas"] == survey.settings["calibrators"]["CAL 02"]["diameter_mas"]
    )
    assert tuple(rows["CAL 01"]["use", "served"]) == ("used", "SCI 01")
    text = corrpipe.methods(survey.store_path, survey.folder / "m.txt").read_text()
    assert "We excluded these data: calibrator CAL 02 (a binary)." in text


def test_the_log_has_each_night_with_its_conditions(tmp_path):
    for k, (seeing, tau0_s) in enumerate([(0.6, 0.004), (1.0, 0.006)]):
        hdus = oifits(times=1, mjd=60000.1 + k / 50, seed=k)
        for moment in ("START", "END"):
            hdus[0].header[f"HIERARCH ESO ISS AMBI FWHM {moment}"] = seeing
            hdus[0].header[f"HIERARCH ESO ISS AMBI TAU0 {moment}"] = tau0_s
        hdus.writeto(tmp_path / f"{k}.fits")
    store = corrpipe.fit(tmp_path.glob("*.fits"), tmp_path / "store", bootstraps=20).store
    text = corrpipe.write_table(store, tmp_path / "o.tex", name="observations").read_text()
    assert re.search(
        r"Vega & 2023-02-24 & .*A0-B2-C1-D0 & 2 & \$0.80 \\pm 0.20\$ & \$5.0 \\pm 1.0", text
    )


def test_the_methods_follow_the_store(named, reduced, tmp_path):
    assert cli("methods", named.path, "--output", tmp_path / "m.txt").returncode == 0
    text = (tmp_path / "m.txt").read_text()
    for said in (
        "by marginal likelihood), which is corrpipe's own error model",
        "of 4 stars",
        "wavelength error of 0.2% for each set-up",
        "baseline A0-B2 (lost 50% of its fringes)",
        "α Cén A: linear 0.4",
        "MNRAS, 484, 2656",
    ):
        assert said in text
    assert not re.search("bootstrapped|self-test|transfer function|not known", text)
    text = corrpipe.methods(reduced.store_path, tmp_path / "m.txt").read_text()
    pulls = reduced.store.table("self_test")["pull"]
    assert "bootstrapped 400 times" in text
    assert f"{np.sqrt(np.mean(pulls**2)):.2f}σ rms" in text


@pytest.mark.parametrize("archive", ["format-1", "format-1-linked"])
def test_an_earlier_release_is_credited_only_with_what_it_did(archive, tmp_path):
    with tarfile.open(ROOT / f"tests/stores/{archive}.tar.xz") as files:
        files.extractall(tmp_path, filter="data")
    store = corrpipe.Store(tmp_path / "store")
    text = corrpipe.methods(store.path, tmp_path / "m.txt").read_text()
    assert f"corrpipe {store.run.version}," in text
    assert not re.search("self-test|scale of each star|measured on each night", text)
    for name in {"results", "stars", "weights"} & set(store.tables):
        assert (
            "SCI 01" in corrpipe.write_table(store.path, tmp_path / "t.tex", name=name).read_text()
        )


@pytest.mark.parametrize("command", [corrpipe.methods, corrpipe.write_table, corrpipe.systematics])
def test_no_output_replaces_an_input(command, survey):
    link = survey.folder / "link.tex"
    link.symlink_to(survey.catalog)
    survey.run()
    for output in (survey.catalog, link, survey.files()[0]):
        with pytest.raises(corrpipe.UsageError, match="input"):
            command(survey.store_path, output)
