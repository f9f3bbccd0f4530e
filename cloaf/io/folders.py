"""Listing numbered files in the order that people mean."""

import re
from collections.abc import Collection
from pathlib import Path


def listed(folder: Path, suffixes: Collection[str] | None = None) -> list[Path]:
    """A folder's visible entries, with `9` before `10`; nothing if there is no such folder."""

    def order(path: Path) -> list[tuple[int, str]]:
        return [(int(run), "") if run.isdecimal() else (-1, run) for run in re.split(r"(\d+)", path.name.lower())]

    entries = folder.iterdir() if folder.is_dir() else ()
    found = (path for path in entries if not path.name.startswith((".", "__MACOSX")))
    return sorted((path for path in found if suffixes is None or path.suffix.lower() in suffixes), key=order)


def number_in(path: Path) -> int | None:
    """The last number in a file's name."""
    runs = re.findall(r"\d+", path.stem)
    return int(runs[-1]) if runs else None
