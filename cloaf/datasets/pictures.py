"""Finding the pictures that labels name, and measuring them.

Labels may call a picture by its file's name in any letter case, by that name without its extension (YOLO, AI
Challenger), or by the number that the name ends in (COCO's results).
"""

import os
import re
import stat
import unicodedata
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.datasets.headers import UNREADABLE, read_header
from cloaf.errors import InputError
from cloaf.io.cache import cached_tables, json_digest
from cloaf.io.folders import list_folder, number_in
from cloaf.io.images import IMAGE_SUFFIXES

HEADERS_VERSION = 1
FEWEST_CACHED_HEADERS = 1000
"""Fewer pictures than this are measured anew each time."""
NUMBER_MARK = "#"
"""Labels that know a picture only by a number name it with this mark and the number."""
COCO_2014_NAME = re.compile(r"COCO_(?P<split>[a-z]+\d{4})_")
"""It matches `COCO_train2014_000000000009.jpg`. The names of 2017 are bare numbers, which do not tell the split."""
COCO_2017_SPLITS = ("train2017", "val2017")


class Pictures(NamedTuple):
    """What was found for each of M names."""

    paths: list[str]
    """The paths start from the folder. A picture that is missing has an empty one."""
    headers: NDArray
    """(M, 3) rows of `headers.Header`."""


def comparable(name: str) -> str:
    """Return a name without the differences that a copy between file systems brings: case, and composed accents."""
    return unicodedata.normalize("NFC", name).casefold()


def names_for(picture: str) -> list[str]:
    """Return the comparable names that labels may have for a picture's path, from the closest to the loosest."""
    path = PurePosixPath(comparable(picture))
    number = number_in(Path(path.name))
    by_number = [] if number is None else [f"{NUMBER_MARK}{number}"]
    return [str(path), str(path.with_name(path.stem)), *by_number]


def find_pictures(folder: Path, names: Sequence[str]) -> Pictures:
    """Return the pictures with these names under a folder. Their headers are cached until any of the files changes."""
    finder = _Finder(folder)
    files = [finder.find(name) for name in names]
    paths = [file.path for file in files]

    def measure() -> list[NDArray]:
        headers = [read_header(finder.whole_path(path)) if path else UNREADABLE for path in paths]
        return [np.array(headers, np.int64).reshape(-1, 3)]

    if len(files) < FEWEST_CACHED_HEADERS:
        return Pictures(paths, *measure())
    return Pictures(paths, *cached_tables(["headers", HEADERS_VERSION, json_digest(files)], measure))


class _File(NamedTuple):
    """A picture's path under the folder, with what tells that it has changed."""

    path: str
    size: int
    modified_ns: int


_MISSING = _File("", 0, 0)


class _Finder:
    """Looks for pictures under one folder. It lists a subfolder only if a name is not there as it is spelt."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._prefix = f"{folder}{os.sep}"
        self._listings: dict[str, dict[str, list[str]]] = {}

    def find(self, name: str) -> _File:
        """Return the file that a name means. COCO's names are bare, so they may lie in the subfolder of their split."""
        match = COCO_2014_NAME.match(name)
        splits = (match["split"],) if match else COCO_2017_SPLITS
        places = (name, *(f"{split}/{name}" for split in splits))
        for place in places:
            if file := self._file_at(place):
                return file
        for place in places:
            if file := self._file_called(place):
                return file
        return _MISSING

    def whole_path(self, path: str) -> str:
        """Return a path under the folder as text. Pathlib would take as long as reading the picture's header."""
        return path if os.path.isabs(path) else self._prefix + path  # noqa: PTH117

    def _file_at(self, path: str) -> _File | None:
        """Return the regular file with exactly this path, if there is one."""
        try:
            status = os.stat(self.whole_path(path))  # noqa: PTH116
        except (OSError, ValueError):
            return None
        return _File(path, status.st_size, status.st_mtime_ns) if stat.S_ISREG(status.st_mode) else None

    def _file_called(self, path: str) -> _File | None:
        """Return the picture that has this among its `names_for`, if there is one."""
        subfolder, slash, name = path.rpartition("/")
        if subfolder not in self._listings:
            self._listings[subfolder] = {}
            for picture in list_folder(self.folder / subfolder, IMAGE_SUFFIXES):
                for other_name in names_for(picture.name):
                    self._listings[subfolder].setdefault(other_name, []).append(picture.name)

        matches = self._listings[subfolder].get(comparable(name), [])
        if len(matches) > 1:
            raise InputError(
                f"{self.folder / subfolder}: holds {matches[0]} and {matches[1]}, and the labels for `{name}` "
                "could mean either; move one of them away"
            )
        return self._file_at(subfolder + slash + matches[0]) if matches else None
