"""The report page: one HTML file with a comparison's tables, the training curves and the people who changed most."""

import base64
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.collision.counts import buried_mask
from cloaf.collision.rows import Rows
from cloaf.datasets.records import text_of
from cloaf.datasets.sources import THUMBNAIL_PIXELS
from cloaf.errors import InputError
from cloaf.evaluation.comparison import Comparison
from cloaf.evaluation.metrics import centred_vertices, mesh_distances
from cloaf.evaluation.scoring import Outcome
from cloaf.evaluation.tables import FIGURES, LEGEND, Table, comparison_table
from cloaf.io.atomic import atomic_path
from cloaf.io.images import encode_jpeg
from cloaf.paths import ASSETS
from cloaf.render.curves import line_chart
from cloaf.render.figures import BLUE, GREEN, front_and_side

Curves = dict[str, NDArray]
"""Rows (N, 2) of a training step and a value, by the name under which the run logged them."""
PEOPLE_SHOWN = 3
"""In each group of each set."""
JPEG_QUALITY = 85


def _tag(name: str, content: str, style: str = "") -> str:
    """Return an element around content that is already HTML. `style` is its class."""
    attribute = f' class="{style}"' if style else ""
    return f"<{name}{attribute}>{content}</{name}>"


def _table(table: Table) -> str:
    """Return a table with its notes. An interval goes below its change, so that the table fits a phone."""
    titles = table.rows[0]
    change_column = titles.index("change") if "change" in titles else None
    lines = []
    for row in table.rows:
        cells = [escape(cell) for cell in row]
        if change_column is not None:
            change, interval, verdict = cells[change_column : change_column + 3]
            merged = _tag("span", f"{change} {verdict}".strip(), verdict) + _tag("small", interval)
            cells[change_column : change_column + 3] = [merged]
        kind = "th" if row is titles else "td"
        lines.append(_tag("tr", _tag("th", cells[0]) + "".join(_tag(kind, cell) for cell in cells[1:])))
    content = _tag("table", _tag("thead", lines[0]) + _tag("tbody", "\n".join(lines[1:])))
    notes = [_tag("p", escape(note), "note") for note in table.notes]
    return "\n".join([_tag("h2", escape(table.heading)), _tag("div", content, "scrolls"), *notes])


def _curves(curves: Curves) -> str:
    charts = []
    for name, points in curves.items():
        figure = FIGURES.get(name.removeprefix("val/"))
        title = f"val {figure.title} ({figure.unit})" if figure else name
        charts.append(_tag("figure", _tag("figcaption", escape(title)) + line_chart(points[:, 0], points[:, 1])))
    return _tag("h2", "Training curves") + _tag("div", "\n".join(charts), "curves")


def _picture(image: NDArray[np.uint8], caption: str) -> str:
    data = base64.b64encode(encode_jpeg(image, JPEG_QUALITY)).decode()
    return _tag("figure", f'<img src="data:image/jpeg;base64,{data}" alt="{caption}">' + _tag("figcaption", caption))


def _own_figures(outcomes: list[Outcome], row: int) -> str:
    """Return one person's figures under each model, as a line of text."""
    parts = []
    for name in ("pa_mpjpe", "collision_depth"):
        figure = FIGURES[name]
        values = [outcome.per_person[name][row] for outcome in outcomes if name in outcome.per_person]
        if values and np.isfinite(values).all():
            numbers = " → ".join(f"{value:.{figure.decimals}f}" for value in values)
            parts.append(f"{figure.title} {numbers} {figure.unit}")
    last = outcomes[-1].per_person
    if "pck_labelled" in last and last["pck_labelled"][row]:
        hits = " → ".join(str(outcome.per_person["pck_hits"][row]) for outcome in outcomes)
        parts.append(f"keypoints hit {hits} of {last['pck_labelled'][row]}")
    return "; ".join(parts)


def _person(comparison: Comparison, row: int) -> str:
    """Return one person's crop, and each model's body from the front and the side."""
    people = comparison.test_set.dataset
    body = comparison.test_set.evaluator.body
    models = [("trained", comparison.after, GREEN)]
    if comparison.before is not None:
        models = [("before", comparison.before, BLUE), ("after", comparison.after, GREEN)]

    try:
        photo = people.thumbnail(row)
    except InputError:  # The image has gone since it was scored, but its bodies can still be shown.
        photo = np.zeros((THUMBNAIL_PIXELS, THUMBNAIL_PIXELS, 3), np.uint8)
    pictures = [_picture(photo, "render" if comparison.test_set.is_rendered else "photo")]

    only = slice(row, row + 1)
    meshes = [centred_vertices(body, outcome.estimates.take(only))[0].numpy() for _, outcome, _ in models]
    for (title, outcome, color), mesh in zip(models, meshes, strict=True):
        inside = buried_mask(Rows(body, outcome.estimates.poses[only], outcome.estimates.betas[only]), 0)
        front, side = front_and_side(mesh, body.faces, color, framing=np.concatenate(meshes), marked=inside)
        pictures += [_picture(front, f"{title}, front"), _picture(side, f"{title}, side")]

    name = _tag("b", escape(text_of(people.records.image[row])))
    caption = _tag("figcaption", f"{name}<br>{_own_figures([outcome for _, outcome, _ in models], row)}")
    return _tag("figure", caption + _tag("div", "".join(pictures), "views"), "person")


def _people(name: str, comparison: Comparison) -> str:
    """Return the people who changed most, for better or for worse. With no baseline, those who collide most."""
    depths = comparison.after.per_person["collision_depth"]
    if comparison.before is None:
        rankings = {"the deepest collisions": depths}
    else:
        rankings = {
            "the collisions that changed most": np.abs(depths - comparison.before.per_person["collision_depth"]),
            "the poses that changed most": mesh_distances(
                comparison.test_set.evaluator.body, comparison.before.estimates, comparison.after.estimates
            ),
        }

    sections = []
    shown: list[int] = []
    for title, values in rankings.items():
        is_shown = np.isin(np.arange(len(values)), shown)
        rows = comparison.largest(np.where(is_shown, 0, values), PEOPLE_SHOWN)
        shown += rows
        if rows:
            cards = "\n".join(_person(comparison, row) for row in rows)
            sections.append(_tag("h3", f"{escape(name)}: {title}") + _tag("div", cards, "people"))
    return "\n".join(sections)


def write_page(path: Path, figures: dict[str, Any], comparisons: dict[str, Comparison], curves: Curves) -> None:
    """Write the page, which needs no other file and runs no script. `figures` are as `workflows.compare` returns."""
    model = _tag("code", escape(figures["source"]))
    if figures["baseline"] is None:
        parts = [_tag("h1", "The trained model"), _tag("p", f"{model} has no baseline to be compared with.")]
    else:
        baseline = _tag("code", escape(figures["baseline"]))
        parts = [_tag("h1", "Before and after"), _tag("p", f"Before: {baseline}<br>After: {model}")]
    parts.append(_tag("p", LEGEND, "note"))

    parts += [_table(comparison_table(name, own)) for name, own in figures["sets"].items()]
    if curves:
        parts.append(_curves(curves))
    people = "".join(_people(name, comparison) for name, comparison in comparisons.items())
    if people:
        legend = "The front is the camera's view. Vertices inside the body show through it in red."
        parts += [_tag("h2", "People"), _tag("p", legend, "note"), people]

    page = (ASSETS / "report.html").read_text(encoding="utf-8").replace("<!-- content -->", "\n".join(parts))
    with atomic_path(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="backslashreplace")  # A file's name need not be UTF-8.
