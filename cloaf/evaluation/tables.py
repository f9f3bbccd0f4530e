"""Reports and comparisons as cells of text, for the terminal and for the report page."""

from typing import Any, NamedTuple

from cloaf.evaluation.bootstrap import CONFIDENCE_PERCENT, FEWEST_RELIABLE_UNITS
from cloaf.evaluation.reports import Report

NO_VALUE = "-"
RATE_PREFIX = "collision_rate_"
"""Col.Rate@C is named by this and its threshold. A report holds the rates together, under `collision_rate`."""


class Figure(NamedTuple):
    """How one figure of a report is shown."""

    title: str
    unit: str
    decimals: int = 1
    higher_is_better: bool = False

    def format(self, value: float | None) -> str:
        """Return a value as text, without its unit."""
        return NO_VALUE if value is None else f"{value:.{self.decimals}f}"

    def format_change(self, change: float) -> str:
        """Return a difference as text, with its sign."""
        rounded = round(change, self.decimals) + 0.0  # Adding zero turns -0.0 into 0.0.
        return f"{rounded:+.{self.decimals}f}"


FIGURES = {
    "mpjpe": Figure("MPJPE", "mm"),
    "pa_mpjpe": Figure("P-MPJPE", "mm"),
    "pve": Figure("PVE", "mm"),
    "accel_error": Figure("Accel", ""),  # Its unit depends on the protocol, and is in the report.
    "pck": Figure("PCK", "%", higher_is_better=True),
    "collision_rate_0": Figure("Col.Rate@0", "%"),
    "collision_rate_100": Figure("Col.Rate@100", "%"),
    "collision_depth": Figure("Col.Depth", "mm", decimals=2),
}


class Table(NamedTuple):
    """A heading, rows of cells of which the first names the columns, and the sentences that go below."""

    heading: str
    rows: list[list[str]]
    notes: list[str]


def report_table(report: Report, heading: str = "") -> Table:
    """Return one model's table. It has a row for the predictions, for their repair and for the labels."""
    names = [name for name in FIGURES if name in report or name.startswith(RATE_PREFIX)]
    rows = [["", *(FIGURES[name].title for name in names)]]
    for title, row_report in {"predicted": report, **_companion_reports(report)}.items():
        row = [title]
        for name in names:
            suffix = "%" if name.startswith(RATE_PREFIX) else ""
            row.append(_cell(row_report, name) + suffix)
        rows.append(row)

    if "mpjpe" in report:
        extent = f"{report['frames']} frames, protocol `{report['protocol']}`"
        units = f"errors and depth in mm, acceleration in {report['accel_unit']}"
    else:
        extent = f"{report['frames']} people with 2D labels, and {report['missed']} more that were missed"
        units = "PCK in percent, depth in mm"
    notes = [f"{extent}; {units}", *_exclusion_notes(report)]
    if "step" in report.get("weights", {}):
        notes.append(f"The weights are {source_title(report)}.")
    return Table(heading, rows, notes)


def source_title(report: Report) -> str:
    """Return the name of the weights that a report is about and, if their file tells, which of a run's they are."""
    weights = report.get("weights", {})
    if "step" not in weights:
        return report["source"]
    role = f"best by {weights['best_by']}" if weights.get("role") == "best" else "last"
    return f"{report['source']} (its run's {role}, at step {weights['step']})"


def source_titles(figures: dict[str, Any]) -> tuple[str | None, str]:
    """Return `source_title` of a comparison's baseline, if it has one, and of its model."""
    first_set = next(iter(figures["sets"].values()))
    baseline = None if first_set["before"] is None else source_title(first_set["before"])
    return baseline, source_title(first_set["after"])


def comparison_table(set_name: str, comparison: dict[str, Any]) -> Table:
    """Return the table of one set, with a row for each figure. The `comparison` is as `Comparison.figures` gives it."""
    before = comparison["before"]
    after = comparison["after"]
    models = {"before": before, "after": after} if before else {"trained": after}
    companions = _companion_reports(after)
    difference_titles = ["change", f"{CONFIDENCE_PERCENT}% interval", ""] if before else []

    rows = [["", *models, *difference_titles, *companions]]
    for name, figure in FIGURES.items():
        if _value(after, name) is None:
            continue
        row = [f"{figure.title} ({figure.unit or after['accel_unit']})"]
        row += [_cell(report, name) for report in models.values()]
        if before:
            row += _difference_cells(comparison["differences"].get(name), figure, comparison["resampled"])
        row += [_cell(report, name) for report in companions.values()]
        rows.append(row)

    notes = []
    if set_name == "renders":
        notes.append("No set has 3D labels, so these rendered frames show the cost in 3D. They are not photos.")
    if before:
        notes.append(_resampling_note(comparison))
    what = "rendered frames" if comparison["rendered"] else "people"
    heading = f"{set_name}: {after['frames']} {what} from {after['dataset']}"
    return Table(heading, rows, notes + _exclusion_notes(after))


def _value(report: Report, name: str) -> float | None:
    """Return one of `FIGURES` from a report, or None if the report lacks it."""
    if name.startswith(RATE_PREFIX):
        return report["collision_rate"][name.removeprefix(RATE_PREFIX)]
    return report.get(name)


def _cell(report: Report, name: str) -> str:
    """Return one of `FIGURES` from a report as text, without its unit."""
    return FIGURES[name].format(_value(report, name))


def _companion_reports(report: Report) -> dict[str, Report]:
    """Return what is shown beside a report, by title: its repair and the labels' own rates, if it has them."""
    companions = {}
    if "after_fix" in report:
        companions["repaired"] = report["after_fix"]
    if "label_collision_rate" in report:
        companions["labels"] = {"collision_rate": report["label_collision_rate"]}
    return companions


def _difference_cells(difference: dict[str, Any] | None, figure: Figure, resampled: str) -> list[str]:
    """Return the change, its interval, and a verdict if that interval can be trusted and excludes zero."""
    if difference is None:
        return [NO_VALUE, NO_VALUE, ""]
    change = figure.format_change(difference["change"])
    if difference["interval"] is None:
        return [change, NO_VALUE, ""]

    low, high = difference["interval"]
    interval = f"[{figure.format_change(low)}, {figure.format_change(high)}]"
    is_reliable = resampled != "frames" and difference["units"] >= FEWEST_RELIABLE_UNITS
    has_risen = low > 0
    has_fallen = high < 0
    if not is_reliable or not (has_risen or has_fallen):
        return [change, interval, ""]
    is_better = has_risen if figure.higher_is_better else has_fallen
    return [change, interval, "better" if is_better else "worse"]


def _resampling_note(comparison: dict[str, Any]) -> str:
    """Return the sentences that say what the intervals rest on, and whether that is enough."""
    resampled = comparison["resampled"]
    if resampled == "frames":
        return (
            "One sequence is too few to resample, so its frames are. They are alike, so the intervals are too narrow."
        )
    # The counts differ, since a figure may be unknown for some people.
    counts = [difference["units"] for difference in comparison["differences"].values()]
    note = f"The intervals are from a paired bootstrap over {max(counts)} {resampled}."
    if max(counts) < FEWEST_RELIABLE_UNITS:
        return f"{note} That is too few, so they are too narrow."
    if min(counts) < FEWEST_RELIABLE_UNITS:
        return f"{note} Some figures are known for only {min(counts)}, which is too few for a reliable interval."
    return note


def _exclusion_notes(report: Report) -> list[str]:
    """Return a sentence for each group of people that a report's figures leave out, or should have."""
    notes = [f"skipped {count}: {reason}" for reason, count in report.get("skipped", {}).items()]
    if "frames_3d" in report and report["frames_3d"] < report["frames"]:
        notes.append(f"The 3D errors are over the {report['frames_3d']} people who have 3D labels.")
    if report.get("missed") and "mpjpe" in report:  # Without 3D errors, the table's first note counts the missed.
        notes.append(f"{report['missed']} more people were missed. They count against PCK, and in no other figure.")
    if report.get("trained_on"):
        notes.append(f"The model was trained on {report['trained_on']} of this set's images or motions.")
    if report.get("unknown_depths"):
        notes.append(f"Col.Depth leaves out {report['unknown_depths']} bodies that could not be repaired.")
    return notes
