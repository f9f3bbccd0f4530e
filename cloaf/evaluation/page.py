"""The report page: one HTML file with a comparison's tables, the training curves and the people who changed most.

Every function that builds a part of the page returns HTML, and escapes any text that came from the user.
"""

import base64
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from cloaf.collision.counts import inside_mask
from cloaf.collision.rows import SingleBodyRows
from cloaf.datasets.dataset import THUMBNAIL_PIXELS
from cloaf.datasets.records import text_of
from cloaf.errors import InputError
from cloaf.evaluation.accuracy import mesh_distances
from cloaf.evaluation.comparison import Comparison
from cloaf.evaluation.reports import PerPerson
from cloaf.evaluation.tables import FIGURES, Table, comparison_table, source_titles
from cloaf.evaluation.testset import TestSet
from cloaf.io.atomic import atomic_path
from cloaf.io.images import encode_jpeg
from cloaf.paths import ASSETS
from cloaf.render.curves import line_chart
from cloaf.render.figures import BLUE, GREEN, front_and_side

Curves = dict[str, NDArray]
"""Rows (N, 2) of a training step and a value, by the name under which the run logged them."""
PEOPLE_PER_RANKING = 3
JPEG_QUALITY = 85
MODEL_COLORS = {"before": BLUE, "after": GREEN, "trained": GREEN}
PEOPLE_LEGEND = "The front is the camera's view. Vertices inside the body show through it in red."
MEANINGS = {
    "MPJPE": "The mean error of the joints.",
    "P-MPJPE": "The same after Procrustes alignment of each frame.",
    "PVE": "The mean error of the vertices.",
    "Accel": "The mean error of the joints' acceleration.",
    "PCK": "The share of limb keypoints that are hit to within a tenth of the person's box. Higher is better.",
    "Col.Rate@0": "The share of bodies with any vertex inside themselves.",
    "Col.Rate@100": "The share of bodies with over 100 vertices inside themselves.",
    "Col.Depth": "The exact repair's mean vertex move, over all bodies.",
    "change": "After minus before. It is called better or worse only if its interval is reliable and excludes zero.",
    "repaired": "The trained model's predictions, once their collisions are repaired.",
    "labels": "How often the labelled poses themselves collide.",
}
"""What the tables' rows and columns mean, by their titles without a unit."""


class _Section(NamedTuple):
    """A part of the page that the list of contents leads to. The name and the heading are plain text."""

    name: str
    heading: str
    html: str


def write_page(path: Path, figures: dict[str, Any], comparisons: dict[str, Comparison], curves: Curves) -> None:
    """Write the page, which needs no other file and runs no script. `figures` are as `workflows.compare` returns."""
    tables = {name: comparison_table(name, set_figures) for name, set_figures in figures["sets"].items()}
    sections = [_Section(name, table.heading, _table_with_notes(table)) for name, table in tables.items()]
    sections.append(_Section("Terms", "Terms", _terms(list(tables.values()))))
    if curves:
        sections.append(_Section("Training curves", "Training curves", _charts(curves)))
    people = "".join(_people_sections(set_name, comparison) for set_name, comparison in comparisons.items())
    if people:
        sections.append(_Section("People", "People", _tag("p", PEOPLE_LEGEND, "note") + people))

    parts = [_introduction(*source_titles(figures)), _contents(sections)]
    for number, section in enumerate(sections):
        parts += [f'<h2 id="section-{number}">{escape(section.heading)}</h2>', section.html]

    template = (ASSETS / "report.html").read_text(encoding="utf-8")
    page = template.replace("<!-- content -->", "\n".join(parts))
    with atomic_path(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="backslashreplace")  # A file's name need not be UTF-8.


def _introduction(baseline: str | None, model: str) -> str:
    """Return the title, and a line that names the checkpoints."""
    model_html = _tag("code", escape(model))
    if baseline is None:
        title = "The trained model"
        text = f"{model_html} has no baseline to be compared with."
    else:
        title = "Before and after"
        text = f"Before: {_tag('code', escape(baseline))}<br>After: {model_html}"
    return _tag("h1", title) + "\n" + _tag("p", text)


def _contents(sections: list[_Section]) -> str:
    """Return a link to each section. The anchors are numbers, since a set's name is the user's text."""
    links = [f'<a href="#section-{number}">{escape(section.name)}</a>' for number, section in enumerate(sections)]
    return _tag("nav", "\n".join(links))


def _terms(tables: list[Table]) -> str:
    """Return the meanings of the rows and the columns that some tables have."""
    titles = set()
    for table in tables:
        column_titles, *rows = table.rows
        titles.update(column_titles)
        titles.update(row[0].partition(" (")[0] for row in rows)
    entries = [_tag("dt", title) + _tag("dd", meaning) for title, meaning in MEANINGS.items() if title in titles]
    return _tag("dl", "\n".join(entries))


def _table_with_notes(table: Table) -> str:
    """Return a table, and its notes below it."""
    titles, *rows = table.rows
    change_column = titles.index("change") if "change" in titles else None
    head = _tag("thead", _table_row(titles, "th", change_column))
    body = _tag("tbody", "\n".join(_table_row(row, "td", change_column) for row in rows))
    notes = [_tag("p", escape(note), "note") for note in table.notes]
    return "\n".join([_tag("table", head + body), *notes])


def _table_row(row: list[str], cell_tag: str, change_column: int | None) -> str:
    """Return one row. A change, its interval and its verdict share a cell, so that the table fits a phone."""
    cells = [escape(cell) for cell in row]
    if change_column is not None:
        columns = slice(change_column, change_column + 3)
        change, interval, verdict = cells[columns]
        cells[columns] = [_tag("span", f"{change} {verdict}".strip(), css_class=verdict) + _tag("small", interval)]
    return _tag("tr", _tag("th", cells[0]) + "".join(_tag(cell_tag, cell) for cell in cells[1:]))


def _charts(curves: Curves) -> str:
    """Return a chart for each logged value."""
    charts = []
    for name, points in curves.items():
        figure = FIGURES.get(name.removeprefix("val/"))
        title = f"val {figure.title} ({figure.unit})" if figure else name
        steps, values = points.T
        charts.append(_tag("figure", _tag("figcaption", escape(title)) + line_chart(steps, values)))
    return _tag("div", "\n".join(charts), "curves")


def _people_sections(set_name: str, comparison: Comparison) -> str:
    """Return pictures of the people who lead each ranking. Nobody is shown twice."""
    tracks = comparison.test_set.truth().tracks
    is_shown = np.zeros(len(tracks), bool)
    sections = []
    for title, values in _rankings(comparison).items():
        rows = _top_rows(np.where(is_shown, 0, values), tracks)
        is_shown[rows] = True
        if rows:
            cards = "\n".join(_person_card(comparison, row) for row in rows)
            sections.append(_tag("h3", f"{escape(set_name)}: {title}") + _tag("div", cards, "people"))
    return "\n".join(sections)


def _rankings(comparison: Comparison) -> dict[str, NDArray]:
    """Return by title the values (N,) to rank people by. A change counts whether it is for better or for worse."""
    before = comparison.before
    after = comparison.after
    depths = after.per_person["collision_depth"]
    if before is None:
        return {"the deepest collisions": depths}
    body = comparison.test_set.evaluator.body
    return {
        "the collisions that changed most": np.abs(depths - before.per_person["collision_depth"]),
        "the poses that changed most": mesh_distances(body, before.estimates, after.estimates),
    }


def _top_rows(values: Float[NDArray, " N"], tracks: NDArray) -> list[int]:
    """Return the rows with the largest positive values. A track gives at most one, since its frames look alike."""
    ranking = np.argsort(-np.nan_to_num(values), kind="stable")
    ranking = ranking[values[ranking] > 0]
    _, best_ranks = np.unique(tracks[ranking], return_index=True)
    return ranking[np.sort(best_ranks)][:PEOPLE_PER_RANKING].tolist()


def _person_card(comparison: Comparison, row: int) -> str:
    """Return one person's crop, and each model's body from the front and from the side."""
    test_set = comparison.test_set
    body = test_set.evaluator.body
    if comparison.before is None:
        outcomes = {"trained": comparison.after}
    else:
        outcomes = {"before": comparison.before, "after": comparison.after}
    estimates = {title: outcome.estimates.take(slice(row, row + 1)) for title, outcome in outcomes.items()}
    meshes = {title: person.centred_vertices(body)[0].numpy() for title, person in estimates.items()}
    all_vertices = np.concatenate(list(meshes.values()))  # Framed alike, the two models can be compared by eye.

    pictures = [_crop_picture(test_set, row)]
    for title, person in estimates.items():
        is_inside = inside_mask(SingleBodyRows(body, person.poses, person.betas), 0)
        color = MODEL_COLORS[title]
        front, side = front_and_side(meshes[title], body.faces, color, framing=all_vertices, marked=is_inside)
        pictures += [_picture(front, f"{title}, front"), _picture(side, f"{title}, side")]

    image_name = _tag("b", escape(text_of(test_set.dataset.records.image[row])))
    figures = _person_figures([outcome.per_person for outcome in outcomes.values()], row)
    caption = _tag("figcaption", image_name + _tag("p", figures))
    return _tag("figure", caption + _tag("div", "".join(pictures), "views"), "person")


def _person_figures(models: list[PerPerson], row: int) -> str:
    """Return one person's figures under each model, in lines such as `P-MPJPE 61.0 → 58.2 mm`."""
    parts = []
    for name in ("pa_mpjpe", "collision_depth"):
        figure = FIGURES[name]
        values = [per_person[name][row] for per_person in models if name in per_person]
        if values and np.isfinite(values).all():
            parts.append(f"{figure.title} {' → '.join(map(figure.format, values))} {figure.unit}")

    labelled = models[-1].get("pck_labelled")
    if labelled is not None and labelled[row]:
        hits = " → ".join(str(per_person["pck_hits"][row]) for per_person in models)
        parts.append(f"keypoints hit {hits} of {labelled[row]}")
    return "<br>".join(parts)


def _crop_picture(test_set: TestSet, row: int) -> str:
    """Return the crop of one row, with a caption that says whether it is a photo."""
    try:
        image = test_set.dataset.thumbnail(row)
    except InputError:  # The image has gone since it was scored, but its bodies can still be shown.
        image = np.zeros((THUMBNAIL_PIXELS, THUMBNAIL_PIXELS, 3), np.uint8)
    return _picture(image, "render" if test_set.is_rendered else "photo")


def _picture(image: NDArray[np.uint8], caption: str) -> str:
    """Return an RGB image (H, W, 3) as a figure that holds its own data."""
    data = base64.b64encode(encode_jpeg(image, JPEG_QUALITY)).decode()
    return _tag("figure", f'<img src="data:image/jpeg;base64,{data}" alt="{caption}">' + _tag("figcaption", caption))


def _tag(name: str, content: str, css_class: str = "") -> str:
    """Return an element around content that is already HTML."""
    attribute = f' class="{css_class}"' if css_class else ""
    return f"<{name}{attribute}>{content}</{name}>"
