"""Catalogues and tables as people save them."""

import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

import corrpipe
from corrpipe.catalog.catalog import read_catalog
from corrpipe.core.errors import DataError
from corrpipe.data.setups import Interpolation
from corrpipe.formats.tables.calibrators import CalibratorTable
from corrpipe.formats.tables.columns import TableOptions
from corrpipe.formats.tables.text import parse_number
from corrpipe.formats.tables.visibilities import read_visibility_table
from tests.helpers import ROOT, Survey, bintable, cli, messages, numbers, oifits, result

CATALOG = """\
bootstraps: 5000
data:
  - files: '*.fits'
    kind: averaged
calibrators:
  '007':
    diameter_mas: 0.941
    error_mas: 0.01
  HD 12: {diameter_mas: 1, error_mas: 2}
"""
SAVED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "windows": lambda text: text.replace("\n", "\r\n").encode(),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "latin-1 comment": lambda text: f"# été\n{text}".encode("cp1252"),
}
TYPED = {
    "decimal commas": lambda text: text.replace("0.", "0,"),
    "exponents": lambda text: text.replace("0.01", "1e-2").replace("5000", "5e3"),
    "numeric name": lambda text: text.replace("'007'", "007"),
    "other spelling": lambda text: text.replace("HD 12", "hd_12").replace("averaged", "Averaged"),
}


def catalog(tmp_path, content):
    (tmp_path / "a.fits").touch()
    (tmp_path / "c.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_catalog(tmp_path / "c.yaml")


@pytest.mark.parametrize("how", SAVED | TYPED)
def test_catalogue_however_saved(tmp_path, how):
    read = catalog(tmp_path, (SAVED | TYPED)[how](CATALOG))
    assert {key: stated[1:3] for key, stated in read.calibrators.items()} == {
        "007": (0.941, 0.01),
        "hd12": (1, 2),
    }
    assert (read.resampling.bootstraps, read.files[0].options.kind) == (5000, "averaged")


BOMB = "x0: &a0 [1, 1, 1, 1, 1, 1, 1, 1]\n" + "".join(
    f"x{k}: &a{k} [{f'*a{k - 1}, ' * 8}]\n" for k in range(1, 12)
)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("bootstraps", "bootstrap", "line 1: unknown key 'bootstrap'; did you mean 'bootstraps'?"),
        ("kind", "knid", r"line 4: data\[0\]: unknown key 'knid'; did you mean 'kind'?"),
        ("averaged", "average", "did you mean 'averaged'"),
        (
            "5000",
            "5000\nbootstraps: 9",
            "line 2: duplicate key 'bootstraps', first given at line 1",
        ),
        ("HD 12", "'00 7'", "listed twice"),
        ("5000", "1e9", "at most 100000"),
        ("5000", "5,000", "ambiguous"),
        ("5000", "12.5", "whole number"),
        ("0.941", "1,102", "ambiguous: write 1.102 or 1102"),
        ("error_mas: 2", "error_mas: 0,2", "decimal comma"),
        (", error_mas: 2", "", "never taken as exact"),
        ("0.01", "0", "must be above 0"),
        ("0.941", ".nan", "not a number"),
        ("*.fits", "*.oifits", "matches no file"),
        ("'*.fits'", "*.fits", "quote a glob"),
        ("    kind", "\tkind", "not tabs"),
        ("5000", "[" * 30 + "]" * 30, "nested deeper"),
        ("bootstraps: 5000", BOMB, "more than the limit"),
        ("5000", "5000 #" + "x" * 2**23, "larger than the limit"),
        ("5000", "5000\nexclude: [{night: }]", "expected a value"),
        ("5000", "5000\nexclude: [{night: 1/2/2024}]", "not a date"),
        ("5000", "5000\nerror_models: [SYS/LM]", "did you mean 'SYS/ML'"),
        ("5000", "5000\ntargets: {a: {limb_darkening: {law: linear, value: 3}}}", "from 0 to 1"),
    ],
    ids=lambda value: value[:20],
)
def test_wrong_catalogue(tmp_path, old, new, said):
    with pytest.raises(corrpipe.UsageError, match=said):
        catalog(tmp_path, CATALOG.replace(old, new))


def test_wrong_catalogue_changes_nothing(tmp_path):
    (tmp_path / "c.yaml").write_text(CATALOG)
    done = cli("run", tmp_path / "c.yaml", "--store", tmp_path / "store")
    assert done.returncode == 2
    assert "c.yaml, line 3" in done.stderr
    assert not (tmp_path / "store").exists()


def test_table_2_of_the_paper_can_be_written(tmp_path):
    overrides = """
transfer_function:
  angle_scale_deg: 20
  overrides:
    - night: 56210
      settings: {ESO DET DIT: 0.39}
      time_scale_h: 0.3
      angle_scale_deg: 15
      error_floor: 0.02
    - {night: [56252, {from: 56325, to: 56326}, 56889], angle_scale_deg: .inf}
"""
    for k, (night, dit) in enumerate([(56210, 0.39), (56210, 0.6), (56326, 0.6), (56400, 0.39)]):
        hdus = oifits(("Star", "HD 12"), mjd=night + 1.1, seed=k)
        hdus[0].header["HIERARCH ESO DET DIT"] = dit
        hdus.writeto(tmp_path / f"{k}.fits")
    survey = Survey(tmp_path)
    survey.catalog.write_text(CATALOG.replace("5000", "20") + "jackknives: []" + overrides)
    survey.run()
    setups = survey.store.star("Star").provenance()["stages"]["calibrate"]["job"]["star"]["setups"]
    expected = [(0.3, 15, 0.02), (0.8, 20, 0.01), (0.8, 20, 0.01), (0.8, np.inf, 0.01)]
    assert (
        sorted(tuple(vars(Interpolation(**s["interpolation"])).values()) for s in setups)
        == expected
    )


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_numbers_survive_either_decimal_mark(value):
    assert parse_number(repr(value)) == parse_number(repr(value).replace(".", ","), True) == value


TABLE = (
    "MJD,B (m),wavelength (um),V2,V2_err\n"
    "60000.25,100.5,1.65,0.85,0.02\n60000.26,200.25,1.65,0.5,0.015\n"
)
LAID_OUT = {
    "semicolons": lambda text: text.replace(",", ";").replace(".", ","),
    "comments": lambda text: text + "#60000.27,1,1,1,1\n# CLOUDS!, stopped\n#END!\n",
    "tabs": lambda text: text.replace(",", "\t"),
    "spaces": lambda text: text.replace(",", "   "),
    "bars over spaces": lambda text: "#" + text.replace(",", "|", 4).replace(",", " "),
    "title and blank rows": lambda text: "Night log, 2023\n\n" + text.replace("\n", "\n,,,,\n\n"),
    "quoted": lambda text: "".join(
        '"' + line.replace(",", '","') + '"\n' for line in text.splitlines()
    ),
    "units on their own row": lambda text: (
        text.replace(" (m)", "").replace(" (um)", "").replace("err\n", "err\nd,m,um,,\n")
    ),
}


def points_of(content):
    content = content if isinstance(content, bytes) else content.encode()
    found = read_visibility_table(content, TableOptions("Star")).observations
    return np.array(
        [(p.mjd[0], p.frequency[0], p.value[0], p.error[0]) for p in (o.v2.points for o in found)]
    )


@pytest.mark.parametrize("how", SAVED | LAID_OUT)
def test_visibility_table_however_saved(how):
    expected = [(60000.25, 100.5 / 1.65e-6, 0.85, 0.02), (60000.26, 200.25 / 1.65e-6, 0.5, 0.015)]
    np.testing.assert_allclose(points_of((SAVED | LAID_OUT)[how](TABLE)), expected)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("V2,V2_err", "Vis,Vis_e", "V or V²"),
        (" (um)", "", "with units"),
        ("0.85", "0.8S", "line 2, column V2: '0.8S' is not a number"),
        ("0.85", "0,85", "line 2 has 6 cells"),
        ("60000.25", "#DIV/0!", "line 2, column MJD: '#DIV/0!' is not a number"),
        ("60000.26", "#¿NOMBRE?", "line 3, column MJD"),
        ("B (m),wavelength (um)", "B/lambda,x", "with units"),
    ],
)
def test_tables_are_never_guessed_at(old, new, said):
    with pytest.raises(DataError, match=said):
        points_of(TABLE.replace(old, new))


def test_a_row_that_starts_with_a_missing_value_is_kept():
    assert sorted(points_of(TABLE.replace("60000.25", "#N/A"))[:, 2]) == [0.5, 0.85]


def test_visibility_is_squared_with_its_error():
    columns = ("visibility", "V2"), ("visibility_error", "V2_err")
    points = (
        read_visibility_table(TABLE.encode(), TableOptions("S", columns)).observations[1].v2.points
    )
    assert (points.value[0], points.error[0]) == (0.25, 0.015)


@pytest.mark.parametrize(
    "form", ["fits", "votable", "ascii.ecsv", "ascii.csv", "ascii.tab", "vizier", "excel"]
)
def test_calibrator_tables(tmp_path, form):
    columns = {
        "HD": [1434, 12],
        "UDDH": [0.941, 0.5],
        "UDDK": [0.95, 0.6],
        "LDD": [1.0, 0.7],
        "e_LDD": [0.013, 0.1],
    }
    path = tmp_path / "table"
    if form == "vizier":
        path.write_text(
            "#RESOURCE\n#Column\tHD\t(I6)\tnumber\n\nHD\tUDDH\tUDDK\te_LDD\n "
            "\tmas\tmas\tmas\n----\t---\t---\t---\n1434\t0.941\t0.95\t0.013\n"
        )
    elif form == "excel":
        path.write_text(
            "sep=;\nMy list\nStar;UD_H;UD_K;error\r\nhd_1434;0,941;0,95;0,013\r\n;;;\r\n", "utf-16"
        )
    else:
        Table(columns, units={"UDDH": "mas"}).write(path, format=form)
    assert CalibratorTable(path).look_up("hd1434", 1.6)[0][1:3] == (0.941, 0.013)
    assert CalibratorTable(path).look_up("hd1434", 2.1)[0].diameter_mas == 0.95
    assert CalibratorTable(path, band="K").look_up("hd1434", 1.6)[0].diameter_mas == 0.95
    assert CalibratorTable(path).look_up("hd143", 1.6) == []


def test_where_diameters_come_from(survey):
    before, given = numbers(survey.store_path)["results"], survey.settings["calibrators"]
    names = list(given)
    rows = "".join(
        f"{n.lower()},{given[n]['diameter_mas']},{given[n]['error_mas']}\n" for n in names[1:4]
    )
    (survey.folder / "cal.csv").write_text(f"name,diameter_mas,error_mas\nCAL 01,9,0.1\n{rows}")
    columns = {"TARGET": [*names[4:], "SCI 01"], "ISCAL": [1] * len(names[4:]) + [0]}
    columns |= {
        c: [given[n][k] for n in names[4:]] + [1]
        for c, k in (("DIAM", "diameter_mas"), ("DIAMERR", "error_mas"))
    }
    bintable("OIU_DIAM", **columns).writeto(survey.files()[0].parent / "night_oiDiam.fits")
    run = survey.edit(calibrators={"CAL 01": given["CAL 01"]}, calibrator_tables=["cal.csv"]).run()
    assert numbers(survey.store_path)["results"] == before
    assert "CAL 01: conflicting diameters" in messages(run.warnings)
    reasons = {role["star"]: role["reason"] for role in run.roles}
    assert "cal.csv, line 3" in reasons["CAL 02"]
    assert "OIU_DIAM of nights/" in reasons[names[4]]

    run = survey.edit(targets={"Sirius": {"aliases": ["cal02"]}}).run()
    assert {"star": "Sirius", "role": "science", "reason": "listed under targets"} in run.roles
    assert result(survey.store_path, target="Sirius")["n_points"] > 0

    (survey.folder / "cal.csv").write_text("name,diameter_mas,error_mas\nCAL 03,0.4,\n")
    with pytest.raises(corrpipe.UsageError, match="CAL 03 has no usable diameter error"):
        survey.run()


def test_init_marks_what_is_missing(survey, tmp_path):
    given, before = survey.settings["calibrators"], numbers(survey.store_path)["results"]
    with pytest.raises(corrpipe.UsageError, match="exists"):
        corrpipe.init(survey.folder)
    survey.catalog.unlink()
    oifits(("Vega",)).writeto(survey.folder / "unknown.fits")
    draft = corrpipe.init(survey.folder).read_text()
    assert "kind: scans" in draft
    assert "2024-01-01: 6 observations" in draft
    with pytest.raises(corrpipe.UsageError, match="replace FILL_IN"):
        survey.run()

    for name, values in given.items():
        blank = f'# "{name}": {{diameter_mas: , error_mas: }}'
        draft = draft.replace(blank, f"{name}: {values}")
    survey.catalog.write_text(
        draft.replace("kind: FILL_IN", "kind: calibrated").replace("5000", "400")
    )
    assert survey.run().ok
    assert (survey.store_path / "results.ecsv").read_bytes().startswith(before)


def test_the_commented_catalogue_describes_the_default_simulation(tmp_path):
    made = read_catalog(corrpipe.simulate(tmp_path / "demo", scans=10, observations=1))
    small = {"setup": "rapid-free", "scans": 10, "observations": 1}
    raw = read_catalog(corrpipe.simulate(tmp_path / "demo" / "raw", raw=True, **small))
    (tmp_path / "c.yaml").write_text((ROOT / "data_catalog.yaml").read_text())
    assert read_catalog(tmp_path / "c.yaml").calibrators == made.calibrators | raw.calibrators
