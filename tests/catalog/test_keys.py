"""The keys that choose outputs, checks and calibrators, and what is said when one is wrong."""

import pytest

from corrpipe import UsageError
from tests.catalog.helpers import catalog_with


def test_the_defaults_keep_everything(tmp_path):
    catalog = catalog_with(tmp_path, "targets: [a]")
    assert (catalog.outputs, catalog.shape_checks) == ("full", ("companion", "flattening"))
    assert catalog.calibrators_of("a") is None


@pytest.mark.parametrize(
    ("written", "checks"),
    [
        ("all", ("companion", "flattening")),
        ("[Flattening, companion]", ("companion", "flattening")),
        ("flattening", ("flattening",)),
        ("[]", ()),
    ],
)
def test_shape_checks(tmp_path, written, checks):
    assert catalog_with(tmp_path, f"shape_checks: {written}").shape_checks == checks


def test_a_targets_own_keys_and_a_rules_reason(tmp_path):
    catalog = catalog_with(
        tmp_path,
        """outputs: Lean
calibrators: {HD 1434: {diameter_mas: 1, error_mas: 0.1, aliases: [HR 73]}}
targets:
  a: {calibrators: [hr_73, HD 2], expected_diameter_mas: {value: 2.143, error: 0.029}}
  b: {calibrators: HD 2, expected_diameter_mas: 1.5}
exclude: [{calibrator: HD 190, reason: a binary}]""",
    )
    assert (catalog.outputs, catalog.exclusions[0].reason) == ("lean", "a binary")
    assert [catalog.calibrators_of(star) for star in "ab"] == [{"hd1434", "hd2"}, {"hd2"}]
    expected = [catalog.properties_of(star).expected_diameter_mas for star in "ab"]
    assert expected == [(2.143, 0.029), (1.5, 0)]


def test_an_expected_diameter_from_a_table(tmp_path):
    (tmp_path / "t.csv").write_text("name,expected_diameter_mas,expected_diameter_err_mas\na,2,0.1")
    catalog = catalog_with(tmp_path, "target_tables: [t.csv]")
    assert catalog.properties_of("a").expected_diameter_mas == (2, 0.1)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("outputs: leen", "outputs: 'leen' is not one of full, lean; did you mean 'lean'"),
        ("outputs: [lean]", "outputs: expected one value"),
        ("shape_checks: [companions]", r"shape_checks\[0\]: .*did you mean 'companion'"),
        ("shape_checks: {companion: true}", "shape_checks: expected one value"),
        ("shape_checks:", r"shape_checks: .*write \[\] for none"),
        ("targets: {a: {calibrators: []}}", "calibrators: expected a list of names"),
        ("targets: {a: {calibrators: {b: {diameter_mas: 1}}}}", "expected a list of names"),
        ("targets: {a: {calibrators: [A]}}", "cannot calibrate itself"),
        ("targets: {a: {expected_diameter_mas: 0}}", "must be above 0"),
        ("targets: {a: {expected_diameter_mas: {error: 1}}}", "'value' is missing"),
        ("targets: {a: {expected_diameter_mas: {value: 1, error: -1}}}", "must be at least 0"),
        ("targets: {a: {expected_diameter: 1}}", "did you mean 'expected_diameter_mas'"),
        ("exclude: [{reason: clouds}]", r"exclude\[0\]: expected at least one of night"),
        ("exclude: [{star: a, reason: [x]}]", "reason: expected one value"),
    ],
)
def test_a_wrong_key_is_refused_with_its_place(tmp_path, text, said):
    with pytest.raises(UsageError, match=rf"catalog\.yaml, line 2: .*{said}"):
        catalog_with(tmp_path, text)
