"""The tutorial and the README's first screen give the output that they show, on the real files."""

import re
import shutil
import subprocess

import pytest

from tests.helpers import ROOT
from tests.test_manual import BLOCK, ENVIRONMENT

NUMBER = r"\d+\.\d+"


def matches(shown, printed):
    """… stands for any text, and a decimal number may differ by 0.2% and its rounding."""
    numbers = re.findall(NUMBER, shown)
    words = (r"\s+".join(map(re.escape, part.split(" "))) for part in re.split(NUMBER, shown))
    found = re.fullmatch(f"({NUMBER})".join(words).replace("…", ".*"), printed)
    return bool(found) and all(
        abs(float(real) - float(number)) < 0.002 * float(number) + 1.5 * last_digit(number)
        for number, real in zip(numbers, found.groups(), strict=True)
    )


def last_digit(number):
    return 10.0 ** -len(number.partition(".")[2])


def assert_shows(shown, printed):
    """Every line that is shown was printed, and in that order."""
    lines = iter(" ".join(line.split()) for line in printed.splitlines())
    for line in (" ".join(line.split()) for line in shown.splitlines()):
        if line.strip("…"):
            assert any(matches(line, real) for real in lines), f"{line}\nis not in:\n{printed}"


def follow(page, folder, catalog=None):
    """Do as a reader would: a YAML block is the catalogue, or more lines at its end."""
    printed, written, compared = "", "", 0
    for language, code in BLOCK.findall(page.read_text()):
        if language == "yaml":
            written += code
            catalog.write_text(written)
        elif language == "bash":
            options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
            done = subprocess.run(["bash", "-euc", code], cwd=folder, env=ENVIRONMENT, **options)
            printed = done.stdout
            assert done.returncode == 0, printed
        elif language == "text":
            assert_shows(code, printed)
            compared += 1
    return compared


def test_a_wrong_number_or_word_is_noticed():
    assert_shows("a 3.2732 ± 0.1025 …\n…\nend", "a  3.2733 ± 0.1025 mas\nmore\nend")
    for wrong in ("a 3.2932 ± 0.1025 mas", "a 3.2732 ± 0.1035 mas", "b 3.2732 ± 0.1025 mas"):
        with pytest.raises(AssertionError):
            assert_shows("a 3.2732 ± 0.1025 …", wrong)


def test_the_tutorial(real_data, tmp_path):
    (tmp_path / "npoi").mkdir()
    shutil.copy(real_data / "npoi-night/HD140573.oifits", tmp_path / "npoi")
    assert follow(ROOT / "docs/tutorial.md", tmp_path, tmp_path / "npoi/data_catalog.yaml") >= 5


def test_the_readme(real_data, tmp_path):
    shutil.copy(real_data / "alpha-cen-a/AlphaCenA.oifits", tmp_path)
    assert follow(ROOT / "README.md", tmp_path) == 1
