"""`report`: write the pages, and redraw only the figures whose data changed."""

import contextlib
import io
import json
import math
import re
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from corrpipe.core.arguments import PathLike
from corrpipe.core.cautions import UNCHECKED, explained
from corrpipe.core.code import code_key
from corrpipe.core.errors import UsageError
from corrpipe.core.keys import content_key
from corrpipe.core.threads import warnings_ignored
from corrpipe.figures.raw import raw_entries
from corrpipe.fitting.models import headline_model
from corrpipe.formats.files import write_atomically, writing_to
from corrpipe.results.site.panels import Panel, night_panels, star_panels, survey_panels
from corrpipe.results.site.raw_panels import raw_panels
from corrpipe.store.reader import Store, run_report, store_state
from corrpipe.version import __version__

_FIGURE_KEYS = "figures.json"  # what each folder's figures were drawn from
_DPI = 130
_TABLES = (
    *("results", "jackknife", "weights", "calibrators"),
    *("stars", "nights", "limb_darkening", "self_test"),
)
_ASSETS = ("style.css", "sort.js")


def _folder(kind: str, name: str) -> str:
    """A name that is safe in a path and a link; the digest keeps like names apart."""
    letters = re.sub("[^a-z0-9]+", "-", name.lower()).strip("-")[:40] or kind
    return f"{kind}s/{letters}-{content_key(name)[:6]}"


def _number(value: Any, form: str) -> str:
    return format(value, form) if math.isfinite(value) else ""


def _cautions(rows: list[dict[str, Any]]) -> dict[str, str]:
    return explained(row.get("cautions", "") for row in rows)


def _rows(store: Store, name: str) -> list[dict[str, Any]]:
    try:
        table = store.table(name)
    except UsageError:  # the release that made the store had no such table
        return []
    return [dict(zip(table.colnames, row, strict=True)) for row in table.as_array().tolist()]


class _Site:
    def __init__(self, store: Store) -> None:
        self.root = store.path / "report"
        self._drawn: dict[str, dict[str, Any]] = {}
        try:
            self._before = json.loads((self.root / _FIGURE_KEYS).read_bytes())
        except (OSError, ValueError):
            self._before = {}
        self._templates = jinja2.Environment(
            loader=jinja2.PackageLoader("corrpipe.results.site"),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        self._templates.filters["number"] = _number
        self._templates.globals |= {"folder": _folder, "version": __version__}
        self._templates.globals |= {"cautions": _cautions, "unchecked": UNCHECKED}

    def write(self, name: str, content: bytes) -> None:
        path = self.root / name
        with writing_to(self.root):
            path.parent.mkdir(parents=True, exist_ok=True)
            unchanged = path.exists() and path.read_bytes() == content
        if not unchanged:
            write_atomically(path, content, durable=False)

    def page(
        self, template: str, folder: str, panels: list[Panel], drawn_from: Any, **context: Any
    ) -> None:
        key, files = (
            content_key(code_key(__name__), drawn_from),
            [f"{panel.name}.png" for panel in panels],
        )
        current = self._before.get(folder, {}).get("key") == key
        if not current and self._before.get(folder, {}).pop("key", None):
            # If this build is cut short, the half-redrawn figures must not pass as the old ones.
            self.write(_FIGURE_KEYS, json.dumps(self._before).encode())
        for panel, name in zip(panels, files, strict=True):
            if not (current and (self.root / folder / name).exists()):
                figure, stream = Figure(panel.size_in, layout="constrained"), io.BytesIO()
                panel.draw(figure)
                # Letters that the font lacks are drawn as boxes; the page has them right.
                with warnings_ignored():
                    figure.savefig(stream, format="png", dpi=_DPI)
                self.write(f"{folder}/{name}", stream.getvalue())
        top = "" if folder == "." else "../../"
        html = self._templates.get_template(template).render(panels=panels, top=top, **context)
        self.write(f"{folder}/index.html", html.encode())
        self._drawn[folder] = {"key": key, "files": [*files, "index.html"]}

    def finish(self) -> None:
        """Copy the assets, and remove the pages and figures that an earlier build left."""
        for name in _ASSETS:
            self.write(name, (Path(__file__).parent / "templates" / name).read_bytes())
        for folder, entry in self._before.items():
            for name in set(entry["files"]) - set(self._drawn.get(folder, {}).get("files", ())):
                if re.fullmatch(
                    r"(stars|nights)/[a-z0-9-]+/[\w-]+\.(png|html)", f"{folder}/{name}"
                ):
                    (self.root / folder / name).unlink(missing_ok=True)
                    with contextlib.suppress(OSError):
                        (self.root / folder).rmdir()
        self.write(_FIGURE_KEYS, json.dumps(self._drawn).encode())


def report(store: PathLike) -> Path:
    """Write the static site ``report/`` in a store.

    The folder needs no server and no network, and can be copied anywhere.

    Parameters
    ----------
    store : path
        The store's folder.

    Returns
    -------
    Path
        The site's ``index.html``.

    Raises
    ------
    UsageError
        If the folder is not a store.

    Examples
    --------
    >>> result = corrpipe.fit("star.fits", "quick", bootstraps=100)
    >>> print(corrpipe.report(result.store))
    /.../quick/report/index.html
    """
    opened = Store(store)
    site, state, run = _Site(opened), store_state(opened), run_report(opened)
    tables = {name: _rows(opened, name) for name in _TABLES}
    model = headline_model(run["settings"]["error_models"])
    notices = [
        notice | {"failed": kind == "failures"}
        for kind in ("failures", "warnings")
        for notice in run[kind]
    ]
    notes = run.get("notes", [])

    stars = []
    for entry in state["stars"].values():
        name = entry["name"]
        own = {
            key: [row for row in rows if row.get("target") == name] for key, rows in tables.items()
        }
        star = {
            "name": name,
            "nights": entry["nights"],
            "notices": [notice for notice in notices if notice["subject"] == name],
            "notes": [note for note in notes if note["subject"] == name],
            "derived": next(iter(own["stars"]), None),
            "result": next(row for row in own["results"] if row["error_model"] == model),
        }
        panels = star_panels(opened, name) if "fit" in entry["artefacts"] else []
        site.page(
            "star.html",
            _folder("star", name),
            panels,
            (entry["artefacts"], own),
            star=star,
            files=entry["files"],
            **own,
        )
        stars.append(star)

    for night in opened.nights:
        present = {
            group: [entry for entry in state[group].values() if night in entry["nights"]]
            for group in ("stars", "calibrators")
        }
        setups = [setup for setup in state["setups"].values() if setup["night"] == night]
        drawn_from = [
            (entry["name"], entry["artefacts"].get(stage))
            for group, stage in (("stars", "calibrate"), ("calibrators", "check"))
            for entry in present[group]
        ]
        transfer, frames = night_panels(opened, night), raw_panels(opened, night)
        site.page(
            "night.html",
            _folder("night", night),
            [*transfer, *frames],
            (drawn_from, raw_entries(opened, night)),
            transfer=transfer,
            frames=frames,
            night=night,
            setups=setups,
            **present,
        )

    fits = [(entry["name"], entry["artefacts"].get("fit")) for entry in state["stars"].values()]
    site.page(
        "survey.html",
        ".",
        survey_panels(opened) if stars else [],
        fits,
        stars=sorted(
            stars, key=lambda star: (not _cautions([star["result"]]), not star["notices"])
        ),
        model=model,
        notices=[notice for notice in notices if notice["subject"] not in opened.targets],
        notes=[note for note in notes if note["subject"] not in opened.targets],
        nights=sorted(state["observations_by_night"].items()),
        calibrators=tables["calibrators"],
        self_test=tables["self_test"],
        run=run,
    )
    site.finish()
    return site.root / "index.html"
