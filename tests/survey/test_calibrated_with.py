"""The calibrators of calibrated files, from the catalogue and from headers."""

import pytest

import corrpipe
from corrpipe.catalog.catalog import read_catalog
from corrpipe.core.errors import UsageError
from corrpipe.data.setups import Calibrator
from corrpipe.engine.plan import plan_subjects
from corrpipe.stages.indexing import read_file
from corrpipe.survey.index import Index
from tests.helpers import Survey, messages, oifits

HEADER = {"CAL1 NAME": "HD_7", "CAL1 DIAMETER": 0.7, "CAL1 DIAM ERR": 0.07}
HEADER |= {"CAL3 NAME": "HD_5", "CAL3 DIAMETER": 0.5, "CAL3 DIAM ERR": 0.05}
FIVE, SEVEN = Calibrator("hd5", 0.5, 0.05), Calibrator("hd7", 0.7, 0.07)


def plan_of(survey):
    """From an index that was saved, as a second run has it."""
    catalog, index = read_catalog(survey.catalog), Index(survey.folder, "")
    index.learn(catalog.files, [read_file(f.path, f.options)[0] for f in catalog.files])
    index.save()
    index = Index(survey.folder, "")
    index.learn(catalog.files, [read_file(f.path, f.options, False)[0] for f in catalog.files])
    return plan_subjects(catalog, catalog.files, index)


def planned(folder, header=HEADER, entry=None, **settings):
    hdus = oifits()
    hdus[0].header.update({f"HIERARCH PRO {key}": value for key, value in header.items()})
    hdus.writeto(folder / "star.fits", overwrite=True)
    data = [{"files": "star.fits", "kind": "calibrated"} | (entry or {})]
    return plan_of(Survey.create(folder, data=data, **settings))


def calibrators(plan, star="vega"):
    return {member.calibrated_with for member in plan.stars[star].job.members}


def test_a_header_names_them(tmp_path):
    plan = planned(tmp_path)
    assert calibrators(plan) == {(FIVE, SEVEN)}
    assert plan.survey.roles.names == {"vega": "Vega", "hd5": "HD_5", "hd7": "HD_7"}
    assert plan.survey.roles.observed == plan.stars.keys() == {"vega"}
    assert not (plan.calibrators or plan.survey.roles.diameters or plan.warnings)


def test_the_catalogues_diameter_wins(tmp_path):
    given = {"diameter_mas": {"H": 0.6, "K": 0.9}, "error_mas": 0.01, "aliases": ["HD 5"]}
    plan = planned(tmp_path, calibrators={"Zed": given})
    assert calibrators(plan) == {(SEVEN, Calibrator("zed", 0.6, 0.01))}
    (warning,) = plan.warnings
    assert "Zed: conflicting diameters: using 0.6 mas" in str(warning)


def test_an_entry_lists_them(tmp_path):
    (tmp_path / "c.csv").write_text("name,UDDK,UDDH (mas),e_LDD\nHD 9,0.95,0.9,0.02\nHD 7,,,\n")
    given = {"HD 8": {"diameter_mas": 0.8, "error_mas": 0.01}}
    settings = {"calibrators": given, "calibrator_tables": ["c.csv"]}
    plan = planned(tmp_path, entry={"calibrators": ["HD 9", "hd_8", "HD 009"]}, **settings)
    assert calibrators(plan) == {(Calibrator("hd8", 0.8, 0.01), Calibrator("hd9", 0.9, 0.02))}
    assert not plan.warnings
    assert calibrators(planned(tmp_path, entry={"calibrators": []})) == {()}
    # The table's empty row does not end a run in which only the header names that star.
    assert calibrators(planned(tmp_path, **settings)) == {(FIVE, SEVEN)}


@pytest.mark.parametrize("fault", [{"CAL1 DIAM ERR": 0.0}, {"CAL1 DIAMETER": "unknown"}])
def test_a_headers_unusable_calibrator_is_named(tmp_path, fault):
    plan = planned(tmp_path, HEADER | fault)
    assert calibrators(plan) == {(FIVE,)}
    (warning,) = plan.warnings
    assert "star.fits: its header gives its calibrator HD_7 no usable" in str(warning)


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ({"calibrators": ["HD 3"]}, r"data\[0\].calibrators: 'HD 3' has no diameter"),
        ({"calibrators": ["HD 5"], "kind": "averaged"}, "already calibrated"),
        ({"calibrators": {"HD 5": {"diameter_mas": 0.5}}}, "a list of names"),
    ],
)
def test_wrong_lists(tmp_path, entry, cause):
    with pytest.raises(UsageError, match=cause):
        planned(tmp_path, entry=entry)


def test_a_table_without_wavelengths_has_no_band(tmp_path):
    (tmp_path / "vega.csv").write_text("B/lambda,V2,sigma_V2\n5e7,0.8,0.01\n9e7,0.5,0.01\n")
    survey = Survey.create(
        tmp_path,
        data=[{"files": "vega.csv", "kind": "table", "calibrators": "HD 5"}],
        calibrators={"HD 5": {"diameter_mas": 0.5, "error_mas": 0.05}},
    )
    assert calibrators(plan_of(survey)) == {(FIVE,)}
    (tmp_path / "c.csv").write_text("name,UDDB,UDDK,e_LDD\nHD 5,0.45,0.5,0.05\n")
    with pytest.raises(UsageError, match="no wavelengths to choose the diameter of HD 5"):
        plan_of(survey.edit(calibrators={}, calibrator_tables=["c.csv"]))


def test_the_spica_surveys_files(real_data, tmp_path):
    corrpipe.init(real_data / "spica-survey", output=tmp_path / "data_catalog.yaml")
    survey = Survey(tmp_path)
    assert [entry["kind"] for entry in survey.settings["data"]] == ["calibrated"]
    plan = plan_of(survey)
    assert "not calibrated" not in messages(plan.warnings)
    families = {setup["family"] for setup in plan.survey.setups.values()}
    assert families == {"MIRC-X", "MYSTIC", "SPICA"}
    mystic, mircx = sorted(calibrators(plan, "hd22049"), key=len)
    assert mystic == (Calibrator("hd21790", 0.292877, 0.023421),)
    assert [c.key for c in mircx] == ["hd15318", "hd21790", "hd27861", "hd7804"]
    assert mircx[1].diameter_mas == 0.292283
