"""Reading poses from anyone's file, or from a folder with a numbered file for each frame."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cloaf.errors import InputError, raise_if_out_of_memory
from cloaf.io.bvh import Bvh
from cloaf.io.containers import as_text, read_container
from cloaf.io.folders import list_folder, number_in
from cloaf.poses.layouts import find_poses
from cloaf.poses.options import Reading
from cloaf.poses.reading.columns import UP_SPELLINGS
from cloaf.poses.reading.warnings import find_warnings
from cloaf.poses.record import PoseFile, rank_within_label
from cloaf.progress import each_usable

SUFFIXES = (".npz", ".npy", ".pkl", ".pk", ".pickle", ".joblib", ".pt", ".pth", ".json", ".bvh", ".smpl")
"""The suffixes of the files that are looked at in a folder. A file that is named by itself may have any."""
AMASS_SHAPE_FILES = ("shape.npz", "stagei.npz")
"""The endings of the files in which AMASS keeps a subject's shape. They lie among its motions, and hold no poses."""
DAMAGE_ERRORS = (TypeError, LookupError, AttributeError, RecursionError, OverflowError, MemoryError, AssertionError)
"""What a reader raises for content that has a producer's marks, but not the rest of its layout."""
NAMES_A_REMEDY = re.compile("; (pass|add|upgrade)")
LAST_NUMBER = re.compile(r"\d+(?=\D*$)")
FRAME_AND_PERSON = re.compile(r"(?P<frame>\d{5,6})_(?P<person>0|[1-9]\d?)")
"""How SMPLer-X and its successors name the file for one person in one frame."""
MAX_PROBED_FILES = 20
"""How many of a folder's files are tried, to find one that shows what the folder is."""


def read_poses(path: str | Path, reading: Reading = Reading()) -> PoseFile:
    """Return the poses of a file in any layout of docs/files.md, or of a folder with a file for each frame."""
    file, _ = read_with_content(path, reading)
    return file


def read_with_content(path: str | Path, reading: Reading, in_camera: bool = False) -> tuple[PoseFile, dict[Path, Any]]:
    """Return the poses as `read_poses` does, and each file's content, in which the record's `blocks` lie.

    Of a file that holds its poses both in a world and in a camera's axes, `in_camera` chooses the second.
    """
    path = Path(path).expanduser()
    if path.is_dir():
        file, contents = _read_folder(path, reading)
    else:
        contents = {path: read_container(path)}
        file = _read_content(path, contents[path], reading, in_camera)
    if file.tracks is not None and file.frames is None:
        file.frames = rank_within_label(file.tracks)
    file.warnings += find_warnings(file)
    # The user's word outranks the file's.
    file.fps = reading.fps or file.fps
    file.up = UP_SPELLINGS.get(reading.up or "", file.up)
    file.up_is_from_user = bool(reading.up)
    return file, contents


def numbered_files(folder: Path) -> list[Path]:
    """Return a folder's pose files if their names differ only in a frame's or a person's number, or else none."""
    paths = [path for path in list_folder(folder, SUFFIXES) if path.is_file() and number_in(path) is not None]
    if all(FRAME_AND_PERSON.fullmatch(path.stem) for path in paths):
        return paths if len({path.suffix for path in paths}) == 1 else []
    names_without_number = {LAST_NUMBER.sub("", path.stem) + path.suffix for path in paths}
    numbers_are_distinct = len({number_in(path) for path in paths}) == len(paths)
    return paths if len(names_without_number) == 1 and numbers_are_distinct else []


def is_sequence(folder: Path, reading: Reading) -> bool:
    """Return whether a folder is one motion: a file for each frame or, as TRAM writes it, for each person."""
    try:
        paths = numbered_files(folder)[:MAX_PROBED_FILES]
        _, first_file = next(each_usable(paths, lambda path: read_poses(path, reading), quiet=True))
    except (InputError, StopIteration):
        return False
    # cloaf writes a motion as one file, so numbered files of its own are separate results.
    return first_file.producer == "TRAM" or (_is_one_frame(first_file) and first_file.producer != "cloaf")


def _read_content(path: Path, content: Any, reading: Reading, in_camera: bool = False) -> PoseFile:
    """Return the poses in one file's content. Whatever goes wrong becomes an InputError that names the file."""
    try:
        # Wrong guesses at a representation divide by zero and overflow, on their way to being rejected.
        with np.errstate(all="ignore"):
            if isinstance(content, Bvh):
                from cloaf.poses.producers.bvh import read_bvh_poses

                return read_bvh_poses(content, reading)
            file = find_poses(content, reading)
            if in_camera and file.read_in_camera:
                file = file.read_in_camera() or file
        _apply_stated_family(file)
    except ValueError as error:
        remedy = "" if NAMES_A_REMEDY.search(str(error)) else "; see docs/files.md for what is accepted"
        raise InputError(f"{path}: cannot be read as poses: {error}{remedy}") from error
    except DAMAGE_ERRORS as error:
        raise_if_out_of_memory(error, path)
        cause = f"{type(error).__name__}: {str(error)[:80]}"
        raise InputError(f"{path}: its entries are incomplete or damaged ({cause}); export it again") from error
    return file


def _apply_stated_family(file: PoseFile) -> None:
    """Move `model_family`, which a file of any layout may state, from the extras to its field."""
    family = as_text(file.extras.pop("model_family", "")).lower()
    if family in ("smpl", "smplh", "smplx"):
        file.family = family


def _read_folder(folder: Path, reading: Reading) -> tuple[PoseFile, dict[Path, Any]]:
    """Return a folder of numbered files as one motion, and the files' contents. A bad file costs only itself."""
    paths = numbered_files(folder)
    if not paths:
        raise InputError(
            f"{folder}: is a folder, but not of numbered pose files, one for each frame; give one of its files"
        )
    parts = []
    contents = {}
    for path, (part, content) in each_usable(paths, lambda path: _read_numbered_file(path, reading)):
        contents[path] = content
        if part is not None:
            parts.append(part)
    try:
        file = PoseFile.concatenate(parts)
    except ValueError as error:
        raise InputError(f"{folder}: cannot be read as one motion: {error}; keep one motion in a folder") from error
    file.skipped = [path.name for path in paths if path not in contents]
    return file, contents


def _read_numbered_file(path: Path, reading: Reading) -> tuple[PoseFile | None, Any]:
    """Return the poses of one file of a sequence, or None for a frame without people, and the file's content."""
    content = read_container(path)
    if _shows_nobody(content):
        return None, content
    part = _read_content(path, content, reading)
    if part.producer == "TRAM":
        return part.label(track=number_in(path)), content
    if not _is_one_frame(part):
        raise InputError(f"{path}: holds several frames, unlike a file in a folder of frames; move it elsewhere")
    name = FRAME_AND_PERSON.fullmatch(path.stem)
    if name and len(part) == 1:
        return replace(part, tracks=np.array([int(name["person"])]), frames=np.array([int(name["frame"])])), content
    tracks, _ = part.tracks_and_frames()
    frame = int(name["frame"]) if name else number_in(path)
    return replace(part, tracks=tracks, frames=np.full(len(part), frame)), content


def _shows_nobody(content: Any) -> bool:
    """Return whether some content is a list of people, as EasyMocap and FrankMocap write one, with nobody in it."""
    people = content
    if isinstance(content, Mapping):
        people = content.get("annots", content.get("pred_output_list"))
    return isinstance(people, list) and all(person is None for person in people)


def _is_one_frame(file: PoseFile) -> bool:
    return file.count_frames() == 1 and not file.unrelated
