"""Evaluation reports on the terminal."""

from typing import Any

_COLUMNS = {"mpjpe": "MPJPE", "pa_mpjpe": "P-MPJPE", "pve": "PVE", "accel_error": "Accel", "pck": "PCK"}


def print_table(reports: dict[str, dict[str, Any]]) -> None:
    first = next(iter(reports.values()))
    keys = [key for key in _COLUMNS if key in first]
    rows = [["", *(_COLUMNS[key] for key in keys), "Col.Rate@0", "Col.Rate@100"]]
    for name, report in reports.items():
        rates = (f"{rate:.1f}%" for rate in report["collision_rate"].values())
        rows.append([name, *("-" if report.get(key) is None else f"{report[key]:.1f}" for key in keys), *rates])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *cells in rows:
        print("  ".join([name.ljust(widths[0]), *(cell.rjust(w) for cell, w in zip(cells, widths[1:], strict=True))]))
    if "mpjpe" in first:
        units = f"errors in mm, acceleration in {first['accel_unit']}"
        print(f"{first['frames']} frames, protocol `{first['protocol']}`; {units}")
    else:
        print(f"{first['frames']} people with 2D labels, and {first['missed']} more that were missed; PCK in percent")
    for reason, count in first.get("skipped", {}).items():
        print(f"skipped {count}: {reason}")
