"""What the terminal shows, and the flags of `fit`."""

import shlex

import pytest

import corrpipe
from corrpipe.cli.main import main
from corrpipe.cli.notices import show_warnings
from corrpipe.core.notice import Notice
from tests.helpers import cli, messages, oifits, result

QUICK = "--bootstraps", "50", "--workers", "0"


@pytest.fixture
def fit(tmp_path, capsys, monkeypatch):
    """Fit some files from the command line, and return the exit status and all that is printed."""
    monkeypatch.chdir(tmp_path)
    oifits(["Vega", "Deneb"], diameter=[2.0, 1.5]).writeto("two.fits")

    def run(*words):
        status = main(["fit", *words, "--store", "store", *QUICK])
        return status, "".join(capsys.readouterr())

    return run


def test_one_clean_star_takes_at_most_twelve_lines(tmp_path):
    oifits(diameter=2.0).writeto(tmp_path / "star.fits")
    done = cli("fit", "star.fits", "--store", "store", cwd=tmp_path)
    row = result(tmp_path / "store")
    assert len((done.stdout + done.stderr).splitlines()) <= 12
    answer = done.stdout.splitlines()[1]
    assert f"{row['diameter_mas']:.4f} ± {row['diameter_err_mas']:.4f}" in answer
    assert "χ²" not in done.stdout


def test_no_number_of_files_can_hide_a_calibrator(capsys):
    files = [Notice(f"{k}.fits", f"only {k} good scans", "Look.") for k in range(70)]
    others = [Notice("SCI", "it may not be a disc"), Notice("CAL", "it disagrees")]
    show_warnings([*files, *others], {"SCI"}, {"CAL"}, 60)
    assert capsys.readouterr().err.splitlines() == [
        "warning: CAL: it disagrees",
        "warning: SCI: it may not be a disc",
        "warning: 0.fits: only 0 good scans (likewise 1.fits, 2.fits, 3.fits and 66 more)",
        "    Look.",
    ]


@pytest.mark.parametrize("flag", ["--target", "--only"])
def test_fit_picks_a_star_and_takes_its_parallax(fit, flag):
    status, shown = fit("two.fits", flag, "vega", "--parallax", "100+-1")
    (star,) = corrpipe.Store("store").table("stars")
    assert (status, star["target"]) == (0, "Vega")
    assert star["radius_rsun"] == pytest.approx(107.516 * star["diameter_mas"] / 100, rel=1e-4)
    assert f"{star['radius_rsun']:.4f}" in shown


def test_fit_says_what_is_wrong_with_a_choice(fit):
    status, shown = fit("two.fits", "--only", "Vegas")
    assert (status, "'Vegas' is not in the files" in shown) == (2, True)
    status, shown = fit("two.fits", "--parallax", "100+-1")
    assert (status, "pick one with --only" in shown) == (2, True)
    status, shown = fit("two.fits", "--target", "Rigel")
    assert (status, "'Rigel' is not in the files" in shown) == (0, True)


def test_a_second_fit_names_the_star_that_it_drops(fit):
    fit("two.fits", "--only", "Vega")
    _, shown = fit("two.fits", "--only", "Deneb")
    assert "Vega" in messages(corrpipe.Store("store").warnings())
    assert "changed: Vega: " in shown


def test_the_wavelength_error_enters_twice(fit):
    """Once for the only set-up, and once for the instrument."""
    fit("two.fits", "--only", "Vega", "--wavelength-error", "0.1")
    row = result("store")
    assert row["diameter_err_mas"] / row["diameter_mas"] == pytest.approx(0.1414, rel=0.02)


def test_the_advice_of_fit_can_be_typed(fit):
    hdus = oifits(diameter=2.0, times=6)
    hdus["OI_VIS2"].data["VIS2DATA"][7] *= 0.1
    hdus.writeto("wild.fits")
    _, shown = fit("wild.fits")
    assert "--calibrator NAME=MAS+-ERROR" in shown
    assert "adding to the catalogue" not in shown
    rules = [line for line in shown.splitlines() if line.strip().startswith("--exclude")]
    fit("wild.fits", *shlex.split(" ".join(rules)), "--calibrator", "HD 1=0.5+-0.1")
    assert result("store")["n_points"] == 6 * 6 * 3 - 3
    assert corrpipe.Store("store").table("calibrator_use")["served"].tolist() == ["Vega"]
