"""Evaluation reports on the terminal.

`cloaf.evaluation.tables` imports torch, which `cloaf --help` must not wait for, so the functions import it themselves.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cloaf.evaluation.tables import Table


def print_report(report: dict[str, Any]) -> None:
    """Print what `workflows.evaluate` or `evaluate_files` returns, with a table for each test set."""
    from cloaf.evaluation.tables import report_table

    if "sets" not in report:
        _print_table(report_table(report))
        return
    for index, (name, set_report) in enumerate(report["sets"].items()):
        if index > 0:
            print()
        _print_table(report_table(set_report, f"{name}: {set_report['dataset']}"))


def print_comparison(figures: dict[str, Any]) -> None:
    """Print what `workflows.compare` returns, with a table for each test set."""
    from cloaf.evaluation.tables import comparison_table, source_titles

    baseline, model = source_titles(figures)
    if baseline is None:
        print(f"trained: {model}")
    else:
        print(f"before: {baseline}")
        print(f"after:  {model}")
    print()
    for name, set_figures in figures["sets"].items():
        _print_table(comparison_table(name, set_figures))
        print()
    if "page" in figures:
        print(f"The curves and the pictures are in {figures['page']}")


def _print_table(table: "Table") -> None:
    """Print a table with its names aligned to the left and its figures to the right. Empty columns are left out."""
    if table.heading:
        print(table.heading)
    columns = zip(*table.rows, strict=True)
    name_width, *cell_widths = [max(len(cell) for cell in column) for column in columns]
    for name, *cells in table.rows:
        aligned_cells = [cell.rjust(width) for cell, width in zip(cells, cell_widths, strict=True) if width > 0]
        line = "  ".join([name.ljust(name_width), *aligned_cells])
        print(line.rstrip())
    for note in table.notes:
        print(note)
