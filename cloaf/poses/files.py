"""Reading anyone's pose files, and writing ours."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cloaf.errors import InputError
from cloaf.io.bvh import Bvh
from cloaf.io.containers import as_text, read_container
from cloaf.io.folders import listed, number_in
from cloaf.poses.layouts import recognise
from cloaf.poses.options import Reading
from cloaf.poses.reading.warnings import doubts
from cloaf.poses.record import PoseFile, join
from cloaf.poses.writing.npz import write_poses  # noqa: F401  # OLD
from cloaf.progress import each_usable

SUFFIXES = (".npz", ".npy", ".pkl", ".pk", ".pickle", ".joblib", ".pt", ".pth", ".json", ".bvh", ".smpl")
"""Of the files that are looked at in a folder."""
_UP_AXES = {"y": "y", "+y": "y", "z": "z", "+z": "z", "-y": "-y", "camera": "-y"}


def read_poses(path: str | Path, reading: Reading = Reading()) -> PoseFile:
    """Read any of the layouts in docs/files.md, recognised by content, or a folder with a file for each frame."""
    return read_with_content(path, reading)[0]


def read_with_content(path: str | Path, reading: Reading) -> tuple[PoseFile, dict[Path, Any]]:
    """Also gives what each file holds. The `sources` of the poses lie in that."""
    path = Path(path).expanduser()
    if path.is_dir():
        found, contents = _read_folder(path, reading)
    else:
        found = _recognised(path, content := read_container(path), reading)
        contents = {path: content}
    if found.tracks is not None and found.frames is None:
        found.frames = found.numbered()[1]
    found.notes += doubts(found)
    return replace(
        found, fps=reading.fps or found.fps, up=_UP_AXES.get(reading.up or "", found.up), up_is_given=bool(reading.up)
    ), contents


def _recognised(path: Path, content: Any, reading: Reading) -> PoseFile:
    try:
        with np.errstate(all="ignore"):
            if isinstance(content, Bvh):
                from cloaf.poses.producers.bvh import from_bvh

                return from_bvh(content, reading)
            found = recognise(content, reading)
        stated = {
            key: as_text(found.extras.pop(key)).lower() for key in ("up_axis", "model_family") if key in found.extras
        }
    except ValueError as error:
        remedy = "" if re.search("; (pass|add|upgrade)", str(error)) else "; see docs/files.md for what is accepted"
        raise InputError(f"{path}: cannot be read as poses: {error}{remedy}") from error
    except (
        TypeError,
        LookupError,
        AttributeError,
        RecursionError,
        OverflowError,
        MemoryError,
        AssertionError,
    ) as error:
        cause = f"{type(error).__name__}: {str(error)[:80]}"
        raise InputError(f"{path}: its entries are incomplete or damaged ({cause}); export it again") from error
    found.up = _UP_AXES.get(stated.get("up_axis", ""), found.up)
    if stated.get("model_family") in ("smpl", "smplh", "smplx"):
        found.family = stated["model_family"]
    return found


def _is_one_frame(found: PoseFile) -> bool:
    return len(np.unique(found.numbered()[1])) == 1 and not found.unrelated


def numbered_files(folder: Path) -> list[Path]:
    """A folder's pose files, if their names differ only in a number; else none."""
    paths = [path for path in listed(folder, SUFFIXES) if path.is_file() and number_in(path) is not None]
    patterns = {re.sub(r"\d+(?=\D*$)", "", path.stem) + path.suffix for path in paths}
    return paths if len(patterns) == 1 and len({number_in(path) for path in paths}) == len(paths) else []


def is_sequence(folder: Path, reading: Reading) -> bool:
    """Whether a folder is one motion: a file for each frame or, as TRAM's, for each person."""
    try:
        found = next(each_usable(numbered_files(folder)[:20], lambda path: read_poses(path, reading), quiet=True))[1]
    except (InputError, StopIteration):
        return False
    return found.producer == "TRAM" or (_is_one_frame(found) and found.producer != "cloaf")


def _read_folder(folder: Path, reading: Reading) -> tuple[PoseFile, dict[Path, Any]]:
    paths, contents = numbered_files(folder), {}
    if not paths:
        raise InputError(
            f"{folder}: is a folder, but not of numbered pose files, one for each frame; give one of its files"
        )

    def read(path: Path) -> PoseFile | None:
        content = contents[path] = read_container(path)
        people = (
            content.get("annots", content.get("pred_output_list", content)) if isinstance(content, Mapping) else content
        )
        if isinstance(people, list) and all(person is None for person in people):
            return None
        found = _recognised(path, content, reading)
        if found.producer == "TRAM":
            return found.labelled(track=number_in(path))
        if not _is_one_frame(found):
            raise InputError(f"{path}: holds several frames, unlike a file in a folder of frames; move it elsewhere")
        return replace(found, frames=np.full(len(found.poses), number_in(path)), tracks=found.numbered()[0])

    done = dict(each_usable(paths, read))
    parts = [part for part in done.values() if part is not None]
    try:
        return replace(join(parts), skipped=[path.name for path in paths if path not in done]), {
            path: contents[path] for path in done
        }
    except ValueError as error:
        raise InputError(f"{folder}: cannot be read as one motion: {error}; keep one motion in a folder") from error
