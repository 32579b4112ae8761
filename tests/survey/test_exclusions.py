"""The filed rules against a plain reading of every rule, and what is kept of them."""

import json

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from corrpipe.catalog.catalog import read_catalog
from corrpipe.formats import readers
from corrpipe.survey.assembly import assemble_survey
from corrpipe.survey.exclusions import Exclusions
from corrpipe.survey.index import FileRecord
from tests.survey.exposures import exposure, survey_of

VISITS = [
    (star, day + k / 50)
    for day in (59999.99, 60001.1)
    for k, star in enumerate(["Cal", "Star", "Other"])
]
CONDITIONS = {
    "file": st.sampled_from(["1.fits", "[03].fits", "*.fits", "?.f*", "*4*", "none"]),
    "night": st.sampled_from(["2023-02-24", {"from": "2023-02-25", "to": "2023-03-01"}]),
    "time": st.sampled_from([{"to": 60000.02}, {"from": 60000.0, "to": 60001.11}]),
    "star": st.sampled_from(["Star", "other", "CAL"]),
    "calibrator": st.sampled_from(["Cal", "Star"]),
    "telescope": st.sampled_from(["A0", "B2"]),
}
RULES = st.lists(st.fixed_dictionaries({}, optional=CONDITIONS).filter(bool), max_size=4)


@pytest.fixture(scope="module")
def observed(tmp_path_factory):
    survey = survey_of(tmp_path_factory.mktemp("rules"), [exposure(*visit) for visit in VISITS])
    catalog = read_catalog(survey.catalog)
    files = [
        (file, FileRecord.of(file.label, readers.parse(file.path.read_bytes(), file.options)))
        for file in catalog.files
    ]
    return survey, assemble_survey(catalog, files, "").entries


def plainly_cut(rules, entry, star):
    return {
        pair
        for rule in rules
        for pair in entry.pairs
        if rule.star in ("", star, entry.star)
        and rule.calibrator in ("", entry.star if entry.is_calibrator or rule.whole_star else "")
        and rule.scope.covers(entry.info.mode, entry.setup.key)
        and rule.matches_file(entry.file.label)
        and rule.matches_time(entry.info.mjd)
        and rule.matches_pair(pair)
    }


@given(rules=RULES)
def test_filing_the_rules_loses_none(observed, rules):
    survey, entries = observed
    catalog = read_catalog(survey.edit(exclude=rules).catalog)
    exclusions = Exclusions(catalog)
    for entry in entries:
        for star in ("", "star", entry.star):
            cuts = exclusions.cuts(entry, star)
            cut = entry.pairs if cuts is None else cuts.pairs
            assert set(cut) == plainly_cut(catalog.exclusions, entry, star)


def test_a_rules_reason_is_kept_with_the_settings_and_redoes_nothing(tmp_path):
    rule = {"telescope": "A0", "reason": "its shutter stuck"}
    survey = survey_of(tmp_path, [exposure(*visit) for visit in VISITS[:2]], exclude=[rule])
    survey.run()
    (kept,) = survey.store.star("Star").provenance()["settings"]["exclude"]
    assert (kept["reason"], yaml.safe_load(kept["text"])) == (rule["reason"], {"telescope": "A0"})
    survey.edit(exclude=[rule | {"reason": "clouds"}]).run()
    assert not survey.computed()
    settings = json.loads((survey.store_path / "run.json").read_text())["settings"]
    assert settings["exclude"][0]["reason"] == "clouds"
