"""`init`: what it drafts, and what it tells the user."""

import pytest
import yaml

import corrpipe
from corrpipe.commands.draft import write_draft
from tests.helpers import Survey, oifits

TABLE = "baseline_m,wavelength_um,v2,v2_error\n200,2.1,0.6,0.02\n250,2.1,0.45,0.02\n"


def test_filling_every_blank_leaves_the_science_star_a_science_star(tmp_path):
    for star, category in (("Cal", "CALIB_RAW_INT"), ("Star", "TARGET_RAW_INT")):
        hdus = oifits([star], times=1, insname="MATISSE")
        hdus[0].header["HIERARCH ESO PRO CATG"] = category
        hdus.writeto(tmp_path / f"{star}.fits")
    path, account = write_draft(tmp_path)
    assert account.splitlines()[:3] == [
        "Found 2 files of kind averaged, from 1 night.",
        "  calibrators: Cal",
        "  stars of unknown role: Star",
    ]
    assert "Give the diameter of Cal" in account
    assert f"corrpipe run {path} --store store --dry-run" in account
    (line,) = (line for line in path.read_text().splitlines() if "FILL_IN" in line)
    assert line.startswith('  "Cal"')

    path.write_text(path.read_text().replace("FILL_IN", "0.5"))
    survey = Survey(tmp_path)
    assert survey.settings["outputs"] == "lean"
    roles = {role["star"]: role["role"] for role in survey.run(dry_run=True).roles}
    assert roles == {"Cal": "calibrator", "Star": "science"}

    path.write_text(path.read_text().replace('# "Star"', '"Star"'))
    with pytest.raises(corrpipe.UsageError, match=r"Star.*(diameter|error)_mas"):
        survey.run(dry_run=True)


def test_a_table_is_named_after_its_file_only_if_that_is_a_star(tmp_path):
    (tmp_path / "HD_1461.csv").write_text(TABLE)
    (tmp_path / "output.csv").write_text(TABLE)
    (tmp_path / "named.csv").write_text("star," + TABLE.replace("\n2", "\nVega,2"))
    path, account = write_draft(tmp_path)
    targets = {e["files"]: e.get("target") for e in yaml.safe_load(path.read_text())["data"]}
    assert targets == {"HD_1461.csv": "HD_1461", "named.csv": None, "output.csv": "FILL_IN"}
    assert "science stars: HD_1461, Vega\n" in account
    assert "taken from the file's name: HD_1461.csv\n" in account
    assert "Name the star of output.csv" in account
