"""Cautions reach the terminal, the report and the tables for a paper."""

import csv
import re
import shutil
import subprocess
import tarfile

import pytest

import corrpipe
from corrpipe.cli.display import show_run
from corrpipe.core.cautions import MEANINGS, UNCHECKED
from corrpipe.results.star_cautions import CAUTIONS
from tests.helpers import ROOT, Survey, oifits


@pytest.fixture(scope="module")
def cautioned(tmp_path_factory):
    """A run on a disc, on a star that lacks half its V², and on one with a damaged file."""
    folder = tmp_path_factory.mktemp("cautioned")
    oifits(["Disc"]).writeto(folder / "disc.fits")
    oifits(["Dusty"], level=0.5).writeto(folder / "dusty.fits")
    oifits(["Lost_1"]).writeto(folder / "first.fits")
    (folder / "Lost_1.fits").write_bytes((folder / "first.fits").read_bytes()[:4000])
    data = [{"files": "*.fits", "kind": "calibrated"}]
    return Survey.create(folder, data=data, bootstraps=50, error_models=["VAR", "SYS/ML"]).run()


def test_every_caution_has_a_meaning():
    assert CAUTIONS.keys() <= MEANINGS.keys()
    assert "".join(MEANINGS.values()).isascii()


def test_the_terminal_starts_with_the_default_model_and_its_cautions(cautioned, capsys):
    show_run(cautioned)
    first, second, *_ = capsys.readouterr().out.split("\n\n")
    lines = [re.split(r"\s{2,}", line) for line in first.splitlines()]
    assert [[line[k] for k in (0, 1, 3)] for line in lines[:4]] == [
        ["star", "error model", "cautions"],
        ["Disc", "SYS/ML", "-"],
        ["Dusty", "SYS/ML", "not_a_disc"],
        ["Lost_1", "SYS/ML", "incomplete"],
    ]
    assert [line[1] for line in lines[4:]] == [
        f"{word}: {MEANINGS[word]}" for word in ("not_a_disc", "incomplete")
    ]
    assert re.search("for comparison +VAR\n.*\nDusty .* other_lobe", second)


def test_latex_marks_and_explains(cautioned, tmp_path):
    lines = corrpipe.write_table(cautioned.store, tmp_path / "r.tex").read_text().splitlines()
    assert [line.split(" & ")[0] for line in lines[6:9]] == [
        "Disc",
        r"Dusty$^\mathrm{a}$",
        r"Lost\_1$^\mathrm{c}$",
    ]
    assert [r"$^\mathrm{b}$" in cell for cell in lines[7].split(" & ")[1::2]] == [
        True,
        False,
        False,
    ]
    assert rf"$^\mathrm{{a}}$ \texttt{{not\_a\_disc}}: {MEANINGS['not_a_disc']}." in lines[10]
    assert r"$^\mathrm{b}$ \texttt{other\_lobe}" in lines[11]
    assert r"$^\mathrm{c}$ \texttt{incomplete}" in lines[12]
    assert lines[13:] == [r"\end{tabular}"]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not on PATH")
@pytest.mark.parametrize("name", ["results", "stars"])
def test_latex_compiles_with_no_package(cautioned, tmp_path, name):
    corrpipe.write_table(cautioned.store, tmp_path / "r.tex", name=name)
    source = r"\documentclass{article}\begin{document}\input{r.tex}\end{document}"
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", source]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_no_caution_is_empty_text(cautioned, tmp_path):
    with corrpipe.write_table(cautioned.store, tmp_path / "r.csv").open() as stream:
        written = [row["cautions"] for row in csv.DictReader(stream)]
    stored = corrpipe.Store(cautioned.store).table()["cautions"].tolist()
    assert written[1::2] == stored[1::2] == ["", "not_a_disc", "incomplete"]


def test_the_report_shows_them_beside_each_diameter(cautioned, monkeypatch):
    monkeypatch.setattr("corrpipe.results.site.build.star_panels", lambda *_: [])
    index = corrpipe.report(cautioned.store)
    rows = index.read_text().split('id="diameters"')[1].split("</table>")[0].split("<tr>")[2:]
    assert [re.findall(">(Disc|Dusty|Lost_1|not_a_disc|incomplete)<", row) for row in rows] == [
        ["Dusty", "not_a_disc"],
        ["Lost_1", "incomplete"],
        ["Disc"],
    ]
    for star, shown in (("dusty", True), ("disc", False)):
        page = next(index.parent.glob(f"stars/{star}-*/index.html")).read_text()
        assert ("depart from any disc" in page.split("<img")[0]) == shown


def test_a_store_from_before_cautions_says_so(tmp_path):
    with tarfile.open(ROOT / "tests/stores/format-1.tar.xz") as files:
        files.extractall(tmp_path, filter="data")
    latex = corrpipe.write_table(tmp_path / "store", tmp_path / "r.tex").read_text()
    assert "\nSCI 01 & " in latex
    assert latex.endswith(f"\\end{{tabular}}\n% {UNCHECKED}\n")
    index = corrpipe.report(tmp_path / "store")
    assert UNCHECKED in index.read_text()
    assert UNCHECKED in next(index.parent.glob("stars/*/index.html")).read_text()
