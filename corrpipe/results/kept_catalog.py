"""The catalogue that a run keeps, so that it can be repeated.

It is the user's own, or the one that `fit` stood for, with all that would drift pinned down: the
folder in which its paths start, the files that its globs found, and the priors of another file.
"""

import glob
import itertools
import os
import re
from collections.abc import Sequence
from typing import Any

import yaml

from corrpipe.catalog.catalog import Catalog
from corrpipe.catalog.data_entries import DataFile, Selection
from corrpipe.catalog.yaml_nodes import Node, load_yaml
from corrpipe.core.limits import MAX_CATALOG_BYTES
from corrpipe.version import __version__

_DUMPER: Any = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
# Bytes that are not UTF-8, and spaces that a catalogue's reader would strip.
_UNWRITABLE = re.compile(r"[\ud800-\udfff\ufffd]|^\s|\s$")
_MAPPING, _LIST = "tag:yaml.org,2002:map", "tag:yaml.org,2002:seq"


def _pattern(label: str) -> str:
    """What finds this file alone."""
    if _UNWRITABLE.search(label):
        label = _UNWRITABLE.sub("?", glob.escape(label))
    return f"./{label}" if label.startswith("~") else label


def _yaml(value: Any) -> yaml.Node:
    """A catalogue's own values stay the text that they were."""
    if isinstance(value, Node):
        return value.node
    if isinstance(value, dict):
        return yaml.MappingNode(_MAPPING, [(_yaml(k), _yaml(v)) for k, v in value.items()])
    if isinstance(value, list | tuple):
        return yaml.SequenceNode(_LIST, [_yaml(item) for item in value])
    return yaml.representer.SafeRepresenter().represent_data(value)


def _entry_of(file: DataFile) -> dict[str, Any]:
    """The keys of `data` that read a file as `fit` did."""
    entry: dict[str, Any] = {"kind": file.options.kind}
    if table := file.options.table:
        stated = {"target": table.target, "columns": dict(table.columns)}
        entry |= {k: v for k, v in (stated | {"wavelength_um": table.wavelength_um}).items() if v}
    if file.calibrators is not None:
        entry["calibrators"] = file.calibrators
    for name, value in vars(file.selection).items():
        if value != getattr(Selection, name):
            entry["instrument" if name == "instruments" else name] = value
    return entry


def _data(catalog: Catalog) -> list[dict[str, Any]]:
    groups: list[tuple[dict[str, Any], Sequence[DataFile]]]
    if "data" in catalog.written:
        nodes = catalog.written["data"].items()
        by_entry = itertools.groupby(catalog.files, lambda file: file.entry)
        groups = [(nodes[number].mapping(), list(files)) for number, files in by_entry]
    else:
        groups = [(e, list(files)) for e, files in itertools.groupby(catalog.files, _entry_of)]
    return [entry | {"files": [_pattern(f.label) for f in files]} for entry, files in groups]


def _text(keys: dict[str, Any]) -> str:
    return yaml.serialize(_yaml(keys), Dumper=_DUMPER, allow_unicode=True, width=2**30)


def kept_catalog(catalog: Catalog) -> str:
    """Its YAML, without a heading."""
    keys = {key: value for key, value in catalog.written.items() if key != "folder"}
    folder = os.fspath(catalog.folder).encode(errors="backslashreplace").decode()
    keys = {"folder": folder} | keys
    if "data" not in keys:
        keys |= {"seed": catalog.resampling.seed, "bootstraps": catalog.resampling.bootstraps}
    priors = keys.get("systematics")
    if isinstance(priors, Node) and not (priors.is_mapping or priors.is_empty):
        priors = priors.text()
    if isinstance(priors, str):
        path = catalog.folder / os.path.expanduser(priors)
        keys["systematics"] = load_yaml(path).mapping()["systematics"]
    text = _text(keys | {"data": _data(catalog)})
    if len(text.encode()) > 0.99 * MAX_CATALOG_BYTES and "data" in keys:
        return "# Its files are too many to list here; current.json does.\n" + _text(keys)
    return text


def catalog_heading(identifier: str) -> str:
    return (
        f"# The catalogue of run {identifier}, made by corrpipe {__version__}. To repeat it:\n"
        "#     corrpipe run THIS_FILE --store NEW_FOLDER\n"
        "# If the files have moved, change `folder` in a copy of this one.\n"
    )
