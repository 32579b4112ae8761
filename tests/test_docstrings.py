"""Every public function has an example in its docstring, and every example runs as written."""

import doctest
import inspect
import shutil

import numpy as np
import pytest
from matplotlib import pyplot

import corrpipe
from tests.helpers import Survey
from tests.pionier import nights


def public_objects():
    """By name: the public modules, what they list, and their classes' methods."""
    found = {}
    for module in (corrpipe, corrpipe.figures, corrpipe.peelle):
        found[module.__name__] = module
        for name in module.__all__:
            value = getattr(module, name)
            if callable(value):
                found[f"{module.__name__}.{name}"] = value
    for owner in (
        corrpipe.Store,
        corrpipe.Star,
        corrpipe.Data,
        corrpipe.StarFit,
        corrpipe.ModelFit,
    ):
        for name, member in vars(owner).items():
            if not name.startswith("_"):
                found[f"corrpipe.{owner.__name__}.{name}"] = member
    return found


PUBLIC = public_objects()
DOCSTRINGS = {name: inspect.getdoc(value) or "" for name, value in PUBLIC.items()}


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isfunction(PUBLIC[name])])
def test_a_function_has_an_example(name):
    _, _, examples = DOCSTRINGS[name].partition("\nExamples\n--------\n")
    assert ">>> " in examples


@pytest.fixture(scope="module")
def exported_star(reduced, tmp_path_factory):
    path = tmp_path_factory.mktemp("exported") / "star.fits"
    return corrpipe.export(reduced.store_path, "SCI 01", path)


@pytest.fixture(scope="module")
def raw_night(tmp_path_factory):
    folder = tmp_path_factory.mktemp("night")
    nights.simulate(folder, setup="rapid-free")
    assert Survey(folder).edit(bootstraps=50, error_models=["VAR"], jackknives=[]).run().ok
    return folder


@pytest.mark.parametrize("name", [name for name in PUBLIC if ">>> " in DOCSTRINGS[name]])
def test_example(name, survey, exported_star, request, monkeypatch):
    """Each runs in its own reduced survey, with star.fits, and a reduced raw night in raw/."""
    shutil.copy(exported_star, survey.folder)
    if '"raw/' in DOCSTRINGS[name]:
        (survey.folder / "raw").symlink_to(request.getfixturevalue("raw_night"))
    monkeypatch.chdir(survey.folder)
    namespace = {"corrpipe": corrpipe, "np": np}
    example = doctest.DocTestParser().get_doctest(DOCSTRINGS[name], namespace, name, None, 0)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    report = []
    failed, _ = runner.run(example, out=report.append)
    pyplot.close("all")
    assert not failed, "".join(report)
