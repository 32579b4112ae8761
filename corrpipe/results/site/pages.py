"""What each page says, from the store's tables, and its HTML."""

import functools
import math
from collections import defaultdict
from typing import Any, NamedTuple

import jinja2

from corrpipe.core.cautions import UNCHECKED, explained
from corrpipe.core.notice import counted
from corrpipe.figures.night import night_of
from corrpipe.figures.raw import raw_entries
from corrpipe.figures.stored import Row
from corrpipe.results.site.folder import page_folder
from corrpipe.sources.darkening import readable
from corrpipe.store.reader import Store, rows_of, run_report, store_state
from corrpipe.version import __version__

# A star's other tables follow from its artefacts, and are large.
_STAR_TABLES = ("results", "weights", "stars", "nights", "splits", "shape", "limb_darkening")
_MOST_THUMBNAILS = 12


class Page(NamedTuple):
    """`context` is what its template shows, and `basis` all that its figures could depend on."""

    kind: str  # star, night or survey
    name: str
    context: dict[str, Any]
    basis: Any

    @property
    def folder(self) -> str:
        return "." if self.kind == "survey" else page_folder(self.kind, self.name)


def _number(value: Any, form: str) -> str:
    """Empty for NaN, and for a column that an earlier release did not write."""
    return format(value, form) if value is not None and math.isfinite(value) else ""


def _cautions(rows: list[Row]) -> dict[str, str]:
    return explained(row.get("cautions", "") for row in rows)


@functools.cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("corrpipe.results.site"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    templates.filters |= {"number": _number, "readable": readable, "counted": counted}
    templates.globals |= {"folder": page_folder, "version": __version__}
    templates.globals |= {"cautions": _cautions, "unchecked": UNCHECKED}
    return templates


def html(page: Page, **drawn: Any) -> bytes:
    top = "" if page.kind == "survey" else "../../"
    text = _templates().get_template(f"{page.kind}.html").render(top=top, **page.context, **drawn)
    # The bytes of a file's name that are not UTF-8 are shown as \xe9.
    try:
        return text.encode(errors="surrogateescape").decode(errors="backslashreplace").encode()
    except UnicodeEncodeError:
        return text.encode(errors="backslashreplace")


def _notices(store: Store) -> tuple[list[Row], list[Row]]:
    run = run_report(store)
    notices = [
        notice | {"failed": kind == "failures"}
        for kind in ("failures", "warnings")
        for notice in run[kind]
    ]
    return notices, run.get("notes", [])


def _by_subject(notices: list[Row]) -> dict[str, list[Row]]:
    groups = defaultdict(list)
    for notice in notices:
        groups[notice["subject"]].append(notice)
    return groups


def night_pages(store: Store) -> list[Page]:
    """A night that has neither calibrators nor raw frames has nothing to show, and no page."""
    pages, frames = [], defaultdict(list)
    for entry in raw_entries(store):
        frames[entry["night"]].append(entry)
    for name in store.nights:
        night = night_of(store, name)
        checks = [(entry["name"], entry["artefacts"].get("check")) for entry in night.calibrators]
        if frames[name] or any(key for _, key in checks):
            stars = [(entry["name"], entry["artefacts"].get("calibrate")) for entry in night.stars]
            context = {"night": name, "setups": night.setups, "stars": [s for s, _ in stars]}
            pages.append(Page("night", name, context, (checks, stars, frames[name])))
    return pages


def star_pages(store: Store, nights: list[Page]) -> list[Page]:
    notices, notes = map(_by_subject, _notices(store))
    flagged = {row["calibrator"] for row in rows_of(store, "calibrators") if row["flagged"]}
    linked, pages = {page.name for page in nights}, []
    for entry in store_state(store)["stars"].values():
        name = entry["name"]
        tables = {table: rows_of(store, table, name) for table in _STAR_TABLES}
        tables["shape"] = [row for row in tables["shape"] if row["role"] == "science"]
        star = {
            "name": name,
            "nights": entry["nights"],
            "linked_nights": sorted(linked.intersection(entry["nights"])),
            "files": entry["files"],
            "notices": notices[name],
            "notes": notes[name],
            "derived": next(iter(tables["stars"]), None),
            "result": tables["results"][-1],
            "has_data": "fit" in entry["artefacts"],
        }
        at_fault = sorted(flagged.intersection(row["calibrator"] for row in tables["weights"]))
        basis = entry["artefacts"], tables, at_fault
        pages.append(Page("star", name, tables | {"star": star}, basis))
    return pages


def survey_page(store: Store, stars: list[Page], nights: list[Page]) -> Page:
    state, run = store_state(store), run_report(store)
    names = {page.name for page in stars}
    notices, notes = ([n for n in own if n["subject"] not in names] for own in _notices(store))
    ordered = sorted(
        (page.context["star"] for page in stars),
        key=lambda star: (not _cautions([star["result"]]), not star["notices"]),
    )
    shapes = rows_of(store, "shape")
    context = {
        "stars": ordered,
        "thumbnails": [star for star in ordered if star["has_data"]][:_MOST_THUMBNAILS],
        "notices": notices,
        "notes": notes,
        "n_nights": len(store.nights),
        "nights": [(page.name, state["observations_by_night"][page.name]) for page in nights],
        "calibrators": rows_of(store, "calibrators"),
        "shapes": {row["target"]: row for row in shapes if row["role"] != "science"},
        "self_test": rows_of(store, "self_test"),
        "run": {key: run.get(key) for key in ("run_id", "finished", "self_test", "settings")},
    }
    fits = [(entry["name"], entry["artefacts"].get("fit")) for entry in state["stars"].values()]
    return Page("survey", "", context, (fits, context["self_test"]))
