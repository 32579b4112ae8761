"""YAML read as text, with the place of every value.

YAML's own typing turns the star 007 into 7, NO into false and 1e-2 into a string. Here the key
that holds a value decides its type.
"""

import glob
import math
import os
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import yaml

from corrpipe.core.errors import DataError, UsageError
from corrpipe.core.limits import MAX_CATALOG_BYTES, MAX_CATALOG_DEPTH, MAX_CATALOG_NODES
from corrpipe.data.names import suggestion
from corrpipe.formats.fits import read_bytes
from corrpipe.formats.tables.text import (
    NOT_UTF8,
    UNDECODABLE,
    decode,
    parse_number,
    shows_decimal_comma,
)

T = TypeVar("T")
PLACEHOLDER = "FILL_IN"
_LOADER: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def range_problem(value: float, lowest: float, highest: float, *, above: bool = False) -> str:
    """What a value must be, if it is not from `lowest` (or `above` it) to `highest`; else ''."""
    if lowest <= value <= highest and not (above and value == lowest):
        return ""
    limit = f" and at most {highest:g}" if highest < math.inf else ""
    return f"must be {'above' if above else 'at least'} {lowest:g}{limit}"


@dataclass(frozen=True)
class Node:
    """A value with its file and its path of keys."""

    node: Any
    file: str
    path: str = ""
    decimal_comma: bool = False
    # Shared by a document's nodes: its own file, then each that was read because it names it.
    inputs: list[Path] = field(default_factory=list, compare=False, repr=False)

    @property
    def place(self) -> str:
        line = f"{self.file}, line {self.node.start_mark.line + 1}"
        return f"{line}: {self.path}" if self.path else line

    def error(self, message: str) -> UsageError:
        return UsageError(f"{self.place}: {message}")

    def _child(self, node: Any, path: str) -> "Node":
        return Node(node, self.file, path, self.decimal_comma, self.inputs)

    @property
    def is_empty(self) -> bool:
        return self.node.tag == "tag:yaml.org,2002:null"

    @property
    def is_mapping(self) -> bool:
        return isinstance(self.node, yaml.MappingNode)

    def text(self) -> str:
        if not isinstance(self.node, yaml.ScalarNode) or not self.node.value.strip():
            raise self.error("expected one value")
        if UNDECODABLE in self.node.value:
            raise self.error(f"this {NOT_UTF8}")
        return self.node.value.strip()

    def number(self, lowest: float = 0, highest: float = math.inf, *, above: bool = False) -> float:
        """A number from `lowest` (or `above` it) to `highest`."""
        try:
            value = parse_number(self.text(), self.decimal_comma)
        except ValueError as error:
            raise self.error(str(error)) from None
        problem = range_problem(value, lowest, highest, above=above)
        if problem:
            raise self.error(f"{problem}, not {self.text()}")
        return value

    def integer(self, lowest: int, highest: int) -> int:
        if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", self.text()):
            raise self.error(f"'{self.text()}' is ambiguous: write it without a separator")
        value = self.number(lowest, highest)
        if value != int(value):
            raise self.error(f"must be a whole number, not {self.text()}")
        return int(self.text()) if self.text().isdecimal() else int(value)

    def boolean(self) -> bool:
        return _BOOLEANS[self.choice(_BOOLEANS)]

    def choice(self, choices: Collection[str]) -> str:
        """One of `choices`, whatever its case and spacing."""
        typed = "".join(self.text().split()).casefold()
        for choice in choices:
            if choice.casefold() == typed:
                return choice
        raise self.error(
            f"'{self.text()}' is not one of {', '.join(choices)}{suggestion(typed, choices)}"
        )

    def items(self) -> list["Node"]:
        """A list's items; a single value counts as a list of one."""
        if not isinstance(self.node, yaml.SequenceNode):
            return [] if self.is_empty else [self]
        return [self._child(item, f"{self.path}[{i}]") for i, item in enumerate(self.node.value)]

    def mapping(self, keys: Collection[str] | None = None) -> dict[str, "Node"]:
        """A mapping's entries; with `keys`, no others are allowed."""
        if self.is_empty:
            return {}
        if not self.is_mapping:
            raise self.error("expected 'key: value' pairs")
        merged: dict[str, Node] = {}
        entries: dict[str, Node] = {}
        for key_node, value in self.node.value:
            key = self._child(key_node, self.path)
            name = key.text()
            if key_node.tag == "tag:yaml.org,2002:merge":
                for other in self._child(value, self.path).items():
                    merged = other.mapping(keys) | merged
            elif name in entries:
                first = entries[name].node.start_mark.line + 1
                raise key.error(f"duplicate key '{name}', first given at line {first}")
            elif keys is not None and name not in keys:
                if name.isdigit():
                    raise key.error("a decimal comma inside {…} splits the number; use a point")
                raise key.error(f"unknown key '{name}'{suggestion(name, keys)}")
            else:
                entries[name] = self._child(value, f"{self.path}.{name}".lstrip("."))
        return merged | entries

    def plain(self) -> object:
        """The value as text, lists and dictionaries, for comparing it with another."""
        if self.is_mapping:
            return {key: value.plain() for key, value in self.mapping().items()}
        if isinstance(self.node, yaml.SequenceNode):
            return [item.plain() for item in self.items()]
        return self.node.value.strip()

    def one_line(self, without: Collection[str] = ()) -> str:
        """The value as a user would write it, for messages."""
        if self.is_mapping:
            items = (f"{k}: {v.one_line()}" for k, v in self.mapping().items() if k not in without)
            return f"{{{', '.join(items)}}}"
        if isinstance(self.node, yaml.SequenceNode):
            return f"[{', '.join(item.one_line() for item in self.items())}]"
        return " ".join(self.node.value.split())

    def filled(self) -> "Node":
        """This value, unless it is still a draft's placeholder."""
        if not self.is_mapping and [item.text() for item in self.items()] == [PLACEHOLDER]:
            raise self.error(f"replace {PLACEHOLDER} with a value")
        return self

    def files(self, folder: Path) -> list[str]:
        """The files that this glob matches, relative to `folder`."""
        pattern = os.path.expanduser(self.text())
        for attempt in (glob.escape(pattern), pattern, pattern.replace("\\", "/")):
            found = glob.glob(attempt, root_dir=folder, recursive=True)
            found = [name for name in found if not os.path.isdir(os.path.join(folder, name))]
            files = sorted(map(os.path.normpath, found))
            if files:
                return files
        raise self.error(f"'{self.text()}' matches no file in {folder}")

    def read_files(self, folder: Path, read: Callable[[Path], T]) -> list[T]:
        """What `read` makes of each of `files`; a file's fault is the catalogue's."""
        contents = []
        for label in self.files(folder):
            self.inputs.append(folder / label)
            try:
                contents.append(read(folder / label))
            except DataError as error:
                raise self.error(f"{label}: {error}") from None
        return contents

    def require(self, entries: dict[str, "Node"], key: str, why: str = "") -> "Node":
        if key not in entries or entries[key].is_empty:
            raise self.error(f"'{key}' is missing{why}")
        return entries[key]


def _survey(text: str, path: Path) -> bool:
    """Refuse a document too deep or too large, aliases expanded; say if it uses decimal commas."""
    sizes: dict[str, int] = {}
    open_at: list[tuple[str | None, int]] = []
    count, commas = 0, False
    for event in yaml.parse(text, _LOADER):
        line = f"{path}, line {event.start_mark.line + 1}" if event.start_mark else str(path)
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in sizes:
                raise UsageError(
                    f"{line}: *{event.anchor} is no anchor; quote text that starts with *"
                )
            count += sizes[event.anchor]
        elif isinstance(event, yaml.ScalarEvent):
            count += 1
            sizes[event.anchor or ""] = 1
            commas = commas or shows_decimal_comma(event.value)
        elif isinstance(event, yaml.CollectionStartEvent):
            open_at.append((event.anchor, count))
            count += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start = open_at.pop()
            sizes[anchor or ""] = count - start
        if len(open_at) > MAX_CATALOG_DEPTH:
            raise UsageError(f"{line}: nested deeper than the limit of {MAX_CATALOG_DEPTH} levels")
        if count > MAX_CATALOG_NODES:
            raise UsageError(f"{line}: more than the limit of {MAX_CATALOG_NODES} values")
    return commas


def load_yaml(path: Path) -> Node:
    try:
        text = decode(read_bytes(path, MAX_CATALOG_BYTES)).replace("\xa0", " ")
        commas = _survey(text, path)
        root = yaml.compose(text, _LOADER)
    except DataError as error:
        raise UsageError(f"{path}: {error}") from None
    except yaml.MarkedYAMLError as error:
        number = error.problem_mark.line if error.problem_mark else 0
        line = "".join(text.split("\n")[number : number + 1])
        hint = "; quote a glob that starts with *" if re.search(r"[\s\[]\*", line) else ""
        hint = "; indent with spaces, not tabs" if "\t" in line else hint
        hint = "; use straight quotes" if re.search("[“”‘’]", line) else hint
        raise UsageError(
            f"{path}, line {number + 1}: not valid YAML: {error.problem}{hint}"
        ) from None
    except yaml.YAMLError as error:
        raise UsageError(f"{path}: not a YAML text file: {str(error).splitlines()[0]}") from None
    if root is None:
        raise UsageError(f"{path}: the file is empty")
    return Node(root, str(path), decimal_comma=commas, inputs=[path.absolute()])
