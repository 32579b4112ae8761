"""Cautions reach the terminal, the report and the tables for a paper."""

import csv
import re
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
    text = corrpipe.write_table(cautioned.store, tmp_path / "r.tex").read_text()
    letters = {
        word.replace("\\", ""): letter
        for letter, word in re.findall(r"\$\^\\mathrm\{(\w)\}\$ \\texttt\{(.*?)\}: ", text)
    }
    disc, dusty, lost = (line.split(" & ") for line in text.splitlines()[6:9])
    assert disc[0] == "Disc"
    assert dusty[0] == rf"Dusty$^\mathrm{{{letters['not_a_disc']}}}$"
    assert lost[0] == rf"Lost\_1$^\mathrm{{{letters['incomplete']}}}$"
    # Only VAR, in the last column, lies on another lobe.
    assert [letters["other_lobe"] in re.findall(r"mathrm\{(\w)", c) for c in dusty] == [0, 0, 1]
    assert f"{MEANINGS['not_a_disc']}." in text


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
    assert UNCHECKED in latex
    index = corrpipe.report(tmp_path / "store")
    assert UNCHECKED in index.read_text()
    assert UNCHECKED in next(index.parent.glob("stars/*/index.html")).read_text()
