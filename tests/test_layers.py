"""The layout and the public API that the manual promises."""

import ast

import corrpipe
from tests.helpers import ROOT

LAYERS = (
    "version core data sources calibration pionier fitting simulation peelle formats catalog "
    "store figures survey stages engine results paper library commands cli"
)
RANKS = {name: rank for rank, name in enumerate(LAYERS.split())}
EDGE_LIBRARIES = {"dask", "distributed", "zarr", "astropy", "yaml", "matplotlib"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_point_only_down():
    for path in (ROOT / "corrpipe").glob("*/**/*.py"):
        layer = RANKS[path.relative_to(ROOT).parts[1]]
        for parts in imports(path):
            if parts[0] == "corrpipe" and parts[1:] and parts[1] in RANKS:
                assert RANKS[parts[1]] <= layer, (path, parts)
            if layer <= RANKS["peelle"] and parts[1:] not in (["constants"], ["units"]):
                assert parts[0] not in EDGE_LIBRARIES, (path, parts)


def test_every_public_name_loads():
    for module in (corrpipe, corrpipe.figures, corrpipe.peelle):
        for name in module.__all__:
            assert getattr(module, name) is not None
