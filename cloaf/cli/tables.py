"""Evaluation reports on the terminal."""

from typing import Any


def print_table(reports: dict[str, dict[str, Any]]) -> None:
    first = next(iter(reports.values()))
    rows = [["", "MPJPE", "P-MPJPE", "PVE", "Accel", "Col.Rate@0", "Col.Rate@100"]]
    for name, report in reports.items():
        errors = (report[key] for key in ("mpjpe", "pa_mpjpe", "pve", "accel_error"))
        rates = (f"{rate:.1f}%" for rate in report["collision_rate"].values())
        rows.append([name, *("-" if error is None else f"{error:.1f}" for error in errors), *rates])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *cells in rows:
        print("  ".join([name.ljust(widths[0]), *(cell.rjust(w) for cell, w in zip(cells, widths[1:], strict=True))]))
    print(
        f"{first['frames']} frames, protocol `{first['protocol']}`; errors in mm, acceleration in {first['accel_unit']}"
    )
    for reason, count in first.get("skipped", {}).items():
        print(f"skipped {count}: {reason}")
