"""Listing numbered files in the order that people mean."""

import re
from collections.abc import Collection
from pathlib import Path

_HIDDEN_PREFIXES = (".", "__MACOSX")


def list_folder(folder: Path, suffixes: Collection[str] | None = None) -> list[Path]:
    """Return a folder's visible entries with `9` before `10`, or nothing if there is no such folder."""
    if not folder.is_dir():
        return []
    entries = [path for path in folder.iterdir() if not path.name.startswith(_HIDDEN_PREFIXES)]
    if suffixes is not None:
        entries = [path for path in entries if path.suffix.lower() in suffixes]
    return sorted(entries, key=_natural_order)


def _natural_order(path: Path) -> list[tuple[int, str]]:
    """Return a sort key in which each run of digits counts as one number."""
    runs = re.split(r"(\d+)", path.name.lower())
    return [(int(run), "") if run.isdecimal() else (-1, run) for run in runs]


def number_in(path: Path) -> int | None:
    """Return the last number in a file's name, or None if it has none."""
    runs = re.findall(r"\d+", path.stem)
    return int(runs[-1]) if runs else None
