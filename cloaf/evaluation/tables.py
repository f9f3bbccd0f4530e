"""Reports and comparisons as cells of text, for the terminal and for the report page."""

from typing import Any, NamedTuple

from cloaf.evaluation.bootstrap import CONFIDENCE_PERCENT, FEWEST_RELIABLE_UNITS

Report = dict[str, Any]
NO_VALUE = "-"


class Figure(NamedTuple):
    """How one figure of a report is shown."""

    title: str
    unit: str
    decimals: int = 1
    higher_is_better: bool = False


FIGURES = {
    "mpjpe": Figure("MPJPE", "mm"),
    "pa_mpjpe": Figure("P-MPJPE", "mm"),
    "pve": Figure("PVE", "mm"),
    "accel_error": Figure("Accel", ""),
    "pck": Figure("PCK", "%", higher_is_better=True),
    "collision_rate_0": Figure("Col.Rate@0", "%"),
    "collision_rate_100": Figure("Col.Rate@100", "%"),
    "collision_depth": Figure("Col.Depth", "mm", decimals=2),
}
LEGEND = (
    "Col.Rate@C is the share of bodies with over C vertices inside themselves. "
    "Col.Depth is the exact repair's mean vertex move, over all bodies."
)


class Table(NamedTuple):
    """A heading, rows of cells of which the first names the columns, and the sentences that go below."""

    heading: str
    rows: list[list[str]]
    notes: list[str]


def value_of(report: Report, name: str) -> float | None:
    """Return one of `FIGURES` from a report, or None if the report lacks it."""
    if name.startswith("collision_rate_"):
        return report["collision_rate"][name.removeprefix("collision_rate_")]
    return report.get(name)


def cell_of(report: Report, name: str) -> str:
    """Return one of `FIGURES` from a report as text, without its unit."""
    value = value_of(report, name)
    return NO_VALUE if value is None else f"{value:.{FIGURES[name].decimals}f}"


def _with_repaired_and_labels(reports: dict[str, Report]) -> dict[str, Report]:
    """Add the figures after the last model's repair and the labels' own collision rates, where its report has them."""
    reports = dict(reports)
    last = list(reports.values())[-1]
    if "after_fix" in last:
        reports["repaired"] = last["after_fix"]
    if "label_collision_rate" in last:
        reports["labels"] = {"collision_rate": last["label_collision_rate"]}
    return reports


def _left_out(report: Report) -> list[str]:
    """Return a sentence for each group of people that some of a report's figures leave out."""
    notes = [f"skipped {count}: {reason}" for reason, count in report.get("skipped", {}).items()]
    if report.get("frames_3d", report["frames"]) < report["frames"]:
        notes.append(f"The 3D errors are over the {report['frames_3d']} people who have 3D labels.")
    if report.get("missed") and "mpjpe" in report:
        notes.append(f"{report['missed']} more people were missed. They count against PCK, and in no other figure.")
    if report.get("unknown_depths"):
        notes.append(f"Col.Depth leaves out {report['unknown_depths']} bodies that could not be repaired.")
    return notes


def report_table(report: Report, heading: str = "") -> Table:
    """Return one model's table. It has a row for the predictions, for their repair and for the labels."""
    names = [name for name in FIGURES if name in report or name.startswith("collision_rate_")]
    rows = [["", *(FIGURES[name].title for name in names)]]
    for title, own in _with_repaired_and_labels({"predicted": report}).items():
        cells = [cell_of(own, name) + ("%" if name.startswith("collision_rate_") else "") for name in names]
        rows.append([title, *cells])

    if "mpjpe" in report:
        units = f"errors and depth in mm, acceleration in {report['accel_unit']}"
        extent = f"{report['frames']} frames, protocol `{report['protocol']}`; {units}"
    else:
        units = "PCK in percent, depth in mm"
        extent = f"{report['frames']} people with 2D labels, and {report['missed']} more that were missed; {units}"
    return Table(heading, rows, [extent, *_left_out(report)])


def _signed(value: float, decimals: int) -> str:
    return f"{round(value, decimals) + 0.0:+.{decimals}f}"  # Adding zero turns -0.0 into 0.0.


def _difference_cells(difference: dict[str, Any] | None, figure: Figure, resampled: str) -> list[str]:
    """Return the change, its interval, and a verdict if that interval can be trusted and excludes zero."""
    if difference is None:
        return [NO_VALUE, NO_VALUE, ""]
    change = _signed(difference["change"], figure.decimals)
    if difference["interval"] is None:
        return [change, NO_VALUE, ""]

    low, high = difference["interval"]
    verdict = ""
    if (low > 0 or high < 0) and resampled != "frames" and difference["units"] >= FEWEST_RELIABLE_UNITS:
        verdict = "better" if (low > 0) == figure.higher_is_better else "worse"
    return [change, f"[{_signed(low, figure.decimals)}, {_signed(high, figure.decimals)}]", verdict]


def _resampling_note(figures: dict[str, Any]) -> str:
    resampled = figures["resampled"]
    if resampled == "frames":
        return (
            "One sequence is too few to resample, so its frames are. They are alike, so the intervals are too narrow."
        )
    counts = [difference["units"] for difference in figures["differences"].values()]
    note = f"The intervals are from a paired bootstrap over {max(counts)} {resampled}."
    if max(counts) < FEWEST_RELIABLE_UNITS:
        return f"{note} That is too few, so they are too narrow."
    if min(counts) < FEWEST_RELIABLE_UNITS:
        return f"{note} Some figures are known for only {min(counts)}, which is too few for a reliable interval."
    return note


def comparison_table(name: str, figures: dict[str, Any]) -> Table:
    """Return the table of one set of a comparison, with a row for each figure."""
    before = figures["before"]
    after = figures["after"]
    models = {"before": before, "after": after} if before else {"trained": after}
    others = {title: own for title, own in _with_repaired_and_labels(models).items() if title not in models}
    difference_titles = ["change", f"{CONFIDENCE_PERCENT}% interval", ""] if before else []

    rows = [["", *models, *difference_titles, *others]]
    for key, figure in FIGURES.items():
        if value_of(after, key) is None:
            continue
        unit = figure.unit or after["accel_unit"]
        row = [f"{figure.title} ({unit})"]
        row += [cell_of(own, key) for own in models.values()]
        if before:
            row += _difference_cells(figures["differences"].get(key), figure, figures["resampled"])
        rows.append(row + [cell_of(own, key) for own in others.values()])

    notes = [_resampling_note(figures)] if before else []
    if name == "renders":
        notes.insert(0, "No set has 3D labels, so these rendered frames show the cost in 3D. They are not photos.")
    kind = "rendered frames" if figures["rendered"] else "people"
    heading = f"{name}: {after['frames']} {kind} from {after['dataset']}"
    return Table(heading, rows, notes + _left_out(after))
