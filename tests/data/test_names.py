"""Which names are one star."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

import corrpipe
from corrpipe.catalog.catalog import read_catalog
from corrpipe.data.names import cased_key, differ_by_case, name_key, star_suggestion, uncased
from tests.helpers import Survey, messages, oifits

STARS = [
    ("bet Cnc", "* bet Cnc", "BET_CNC", "beta Cnc", "β Cnc"),
    ("R Leo", "V* R Leo", "V*_R_Leo"),
    ("Vega", "NAME Vega"),
    ("alf Cen A", "Alpha_Cen_A", "* alf Cen A", "ALP_CEN_A"),
    ("alf Cen B",),
    ("ome01 Tau", "omega1 Tau"),
    ("ome02 Tau",),
    ("mu. Cep", "mu Cep"),
    ("HD 1434", "HD001434", "HD_1434(2)", "HD-1434"),
    ("HD 14340",),
    ("HIP 1434",),
    ("CAL 01",),
    ("CAL 1",),
]


def test_spellings_of_one_star_match_and_no_others():
    keys = [{name_key(name) for name in names} for names in STARS]
    assert [len(own) for own in keys] == [1] * len(STARS)
    assert len(set().union(*keys)) == len(STARS)


@pytest.mark.parametrize(
    ("first", "second", "differ"),
    [
        ("U Car", "u Car", True),
        ("V* NU Pav", "* nu. Pav", True),
        ("NU_Pav", "ν Pav", True),
        ("MU Cep", "µ Cep", True),
        ("R CrA", "r_CrA", True),
        ("S UMa", "s UMa", True),
        ("NU_PAV", "nu Pav", False),
        ("u car", "U Car", False),
        ("Nu Pav", "nu Pav", False),
        ("ALF Cen", "alf Cen", False),
        ("A Sky", "a Sky", False),
        ("U Car", "v Car", False),
    ],
)
def test_where_case_makes_another_star(first, second, differ):
    assert differ_by_case(first, second) == differ_by_case(second, first) == differ
    assert uncased(cased_key(first)) == name_key(first)


@given(st.sampled_from([name for names in STARS for name in names]))
def test_a_key_is_its_own_key(name):
    assert name_key(name_key(name)) == name_key(name)


@pytest.mark.parametrize(
    ("name", "star", "suggested"),
    [
        ("HD 100010", "HD 100013", False),
        ("HD 100010", "HIP 100010", False),
        ("FKV0671", "FKV0617", False),
        ("CAL 07", "CAL 01", False),
        ("alf Cen A", "alf Cen B", False),
        ("bet Cnc", "zet Cnc", False),
        ("Sirius", "HD 12", False),
        ("CAL 10", "SCI 10", False),
        ("Betelguese", "Betelgeuse", True),
        ("DH 100010", "HD 100010", True),
    ],
)
def test_only_misspellings_are_suggested(name, star, suggested):
    assert star_suggestion(name, [star]) == f"; did you mean '{star}'?" * suggested


def survey_of(folder, stars, **settings):
    hdus = oifits(stars, (1.0, 0.4), times=1, level=0.7)
    hdus["OI_TARGET"].data["RAEP0"] = settings.pop("ra_deg")
    hdus.writeto(folder / "a.fits")
    data = [{"files": "a.fits", "kind": "averaged"}]
    quick = {"bootstraps": 10, "error_models": ["VAR"], "jackknives": []}
    return Survey.create(folder, data=data, **quick | settings)


def test_a_calibrator_under_simbads_name(tmp_path):
    table = "Name,RAdeg,DEdeg,UDDH,e_LDD\n* bet Cnc,125,-30,0.4,0.04\nHD 5,120.001,-30,1,0.1\n"
    (tmp_path / "jsdc.csv").write_text(table)
    survey = survey_of(
        tmp_path,
        ("HD 100013", "bet_Cnc"),
        ra_deg=(120, 125),
        calibrator_tables=["jsdc.csv"],
        targets=["HD 100010"],
    )
    run = survey.run()
    assert {r["star"]: r["role"] for r in run.roles} == {
        "HD 100013": "science",
        "bet_Cnc": "calibrator",
    }
    assert "HD 100013: is fitted, but has the coordinates of HD 5 in" in messages(run.warnings)
    assert "did you mean" not in messages(run.warnings)
    with pytest.raises(corrpipe.UsageError, match=r"store's stars$"):
        survey.store.star("HD 100010")


def test_two_names_at_one_place(tmp_path):
    survey = survey_of(tmp_path, ("ACHERNAR", "ALP_ERI"), ra_deg=(120, 120.0005))
    said = "ACHERNAR: has the coordinates of ALP_ERI"
    assert said in messages(survey.run().warnings)
    assert said not in messages(survey.edit(targets=["Achernar", "alf Eri"]).run().warnings)


def test_a_catalogue_may_list_two_designations_that_agree(tmp_path):
    (tmp_path / "a.fits").touch()
    stated = {"diameter_mas": 0.9, "error_mas": 0.1}
    calibrators = {"HD 1434": stated, "HD 001434": dict(stated)}
    survey = Survey.create(tmp_path, data=[{"files": "a.fits"}], calibrators=calibrators)
    assert list(read_catalog(survey.catalog).calibrators) == ["hd1434"]
    calibrators["HD 001434"]["diameter_mas"] = 2
    with pytest.raises(corrpipe.UsageError, match="listed twice"):
        read_catalog(survey.edit(calibrators=calibrators).catalog)
