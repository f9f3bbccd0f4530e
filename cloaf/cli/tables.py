"""Evaluation reports on the terminal."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cloaf.evaluation.tables import Table


def _print_table(table: "Table") -> None:
    if table.heading:
        print(table.heading)
    widths = [max(map(len, column)) for column in zip(*table.rows, strict=True)]
    for name, *cells in table.rows:
        padded = [cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True) if width]
        print("  ".join([name.ljust(widths[0]), *padded]).rstrip())
    for note in table.notes:
        print(note)


def print_report(report: dict[str, Any]) -> None:
    """Print what `workflows.evaluate` or `evaluate_files` returns."""
    from cloaf.evaluation.tables import report_table  # It imports torch, which `cloaf --help` must not wait for.

    if "sets" not in report:
        _print_table(report_table(report))
        return
    for number, (name, own) in enumerate(report["sets"].items()):
        if number:
            print()
        _print_table(report_table(own, f"{name}: {own['dataset']}"))


def print_comparison(figures: dict[str, Any]) -> None:
    """Print what `workflows.compare` returns."""
    from cloaf.evaluation.tables import comparison_table

    if figures["baseline"] is not None:
        print(f"before: {figures['baseline']}\nafter:  {figures['source']}\n")
    for name, own in figures["sets"].items():
        _print_table(comparison_table(name, own))
        print()
    if "page" in figures:
        print(f"The curves and the pictures are in {figures['page']}")
