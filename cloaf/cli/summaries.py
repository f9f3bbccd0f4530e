"""The closing lines of the commands that write poses or go through a folder, and their exit codes."""

import json
from collections import Counter
from collections.abc import Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cloaf.workflows import Summary, Written

FAULT_COUNTS = ("colliding", "unusable", "failed", "not_strict")
"""The columns of a folder's summary that make the exit code 1 unless they are zero."""


def format_status_counts(status: Iterable[str]) -> str:
    """Return how many rows have each status, as in "3 clean, 2 fixed, 0 failed"."""
    counts = Counter(status)
    return ", ".join(f"{counts[name]} {name}" for name in ("clean", "fixed", "failed"))


def report_written(written: "Written") -> int:
    """Print what a pose file's rows came to. Return 1 if a row or a mesh failed or a file was skipped, and else 0."""
    line = f"{written.path}: {len(written.status)} frames, {format_status_counts(written.status)}"
    num_failed_meshes = 0
    if written.strict is not None:
        num_strict_meshes = int(written.strict.sum())
        num_failed_meshes = len(written.strict) - num_strict_meshes
        line += f"; {num_strict_meshes} strict meshes, {num_failed_meshes} failed"
    print(line)
    has_faults = "failed" in written.status or num_failed_meshes or written.skipped
    return 1 if has_faults else 0


def report_folder(summary: "Summary", as_json: bool = False) -> int:
    """Print a folder's totals. Return 1 if any file has a fault or could not be read, and else 0."""
    totals = _column_totals(summary)
    num_unread = sum(1 for row in summary.rows if row["error"])
    if as_json:
        print(json.dumps(totals | {"files": summary.rows}))
    else:
        _print_folder(summary, totals, num_unread)
    has_faults = num_unread or any(totals.get(name) for name in FAULT_COUNTS)
    return 1 if has_faults else 0


def _column_totals(summary: "Summary") -> dict[str, int]:
    """Return the sum of each count over the files. A file that could not be read has no counts."""
    totals: dict[str, int] = {}
    for row in summary.rows:
        for name, count in row.items():
            if name not in ("file", "error"):
                totals[name] = totals.get(name, 0) + count
    return totals


def _print_folder(summary: "Summary", totals: dict[str, int], num_unread: int) -> None:
    """Print the totals, after a line for each file unless a table already holds those."""
    if summary.table is None:
        for row in summary.rows:
            outcome = row["error"] or ", ".join(f"{row[name]} {name}" for name in totals)
            print(f"{row['file']}: {outcome}")

    line = f"{summary.table or 'in all'}: {len(summary.rows)} files"
    for name, total in totals.items():
        line += f", {total} {name.replace('_', ' ')}"
    if num_unread:
        line += f"; {num_unread} could not be read"
    print(line)
