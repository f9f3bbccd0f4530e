"""Warnings about what a reading has left out or may have got wrong, so that a misreading is never silent."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.poses.blocks import Block
from cloaf.poses.reading.keys import ROOT_LIKE, TRANS_LIKE, normalise_key
from cloaf.poses.record import PoseFile

MAX_BLOCKS = 100
"""A file may have a block for every frame. They are alike, so only the first are looked at."""
FAR_FROM_ORIGIN_M = 30.0
GENERIC_PRODUCERS = ("unknown", "AMASS", "VIBE, PARE or the like")
"""Other tools borrow these layouts, and add keys of their own."""
WEAK_CAMERA_LIKE = re.compile("cam(?!t$)")
"""A weak-perspective camera has three numbers too, but is no translation."""
ROTATION_WIDTHS = (3, 4, 6, 9)
HAND_WIDTHS = (45, 90, 135, 270)
"""The numbers of one hand or of both, as axis-angle, 6D or matrices."""


def find_warnings(file: PoseFile) -> list[str]:
    """Return warnings of unread keys that look like part of the pose, and of a translation in another unit."""
    warnings = [warning for block in file.blocks[:MAX_BLOCKS] for warning in _unread_part_warnings(file, block)]
    warnings = list(dict.fromkeys(warnings))

    block = file.blocks[0]
    # A crop's camera may well be far from the person, so only other translations are doubted.
    is_cameras = "cam" in str(block.keys.get("trans"))
    metres_are_assumed = file.producer in GENERIC_PRODUCERS and block.unit == 1 and not is_cameras
    distances = np.linalg.norm(file.trans[np.isfinite(file.trans).all(axis=1)], axis=1)
    if metres_are_assumed and len(distances) and np.median(distances) > FAR_FROM_ORIGIN_M:
        warnings.append(
            f"its translation is about {np.median(distances):.0f} m from the origin; "
            "if it is not in metres, pass --unit"
        )
    return warnings


def unread_keys(file: PoseFile) -> list[str]:
    """Return the keys that stand beside the poses and were not read, in the file's order."""
    names = []
    for block in file.blocks[:MAX_BLOCKS]:
        read_keys = set(block.keys.values())
        for mapping in (block.mapping, *block.owners):
            # An outer mapping's key for the block itself has been read.
            names += [str(key) for key, value in mapping.items() if key not in read_keys and value is not block.mapping]
    return list(dict.fromkeys(names))


def _unread_part_warnings(file: PoseFile, block: Block) -> Iterator[str]:
    """Yield a warning for each unread array that looks like a root, a translation, a scale or fingers."""
    is_generic = file.producer in GENERIC_PRODUCERS
    has_root = "root" in block.keys or "poses" in block.keys
    has_trans = "trans" in block.keys or "positions" in block.keys
    # A known producer's other keys are known too, so they matter only where its root or translation is missing.
    if not is_generic and has_root and has_trans:
        return
    for key, values in _unread_arrays(file, block):
        name = normalise_key(key)
        width = values.size / block.num_rows
        is_root = width in ROTATION_WIDTHS and _is_named_like_root(name, has_root) and (is_generic or not has_root)
        # Where no translation has been found, any three numbers may be it.
        is_trans = width == 3 and (TRANS_LIKE.search(name) or not (has_trans or WEAK_CAMERA_LIKE.search(name)))
        is_scale = width <= 1 and "scal" in name and "bbox" not in name and not np.allclose(values, 1)
        is_fingers = width in HAND_WIDTHS and "hand" in name and file.poses.shape[1] == 72
        if is_root:
            yield f"`{key}` looks like a root rotation, and is not read; call it `global_orient` if it is the one"
        elif is_trans:
            yield f"`{key}` looks like a translation, and is not read; call it `trans` if it is SMPL's"
        elif is_generic and is_scale:
            yield f"`{key}` looks like a scale, and is not read; apply it yourself, or pass --unit"
        elif is_generic and is_fingers:
            yield f"`{key}` looks like fingers, and is not read; call the two `left_hand_pose` and `right_hand_pose`"


def _unread_arrays(file: PoseFile, block: Block) -> Iterator[tuple[Any, NDArray]]:
    """Yield the key and numbers of each unread entry, unless it is zero or repeats the root or the translation."""
    roots = file.poses[block.file_rows, :3]
    trans = file.trans[block.file_rows]
    for key, value in block.mapping.items():
        if key in block.keys.values() or value is None or isinstance(value, dict | str):
            continue
        try:
            values = np.asarray(value, np.float64)
        except (TypeError, ValueError, OverflowError):
            continue
        if values.any() and not _is_copy(values, roots) and not _is_copy(values, trans):
            yield key, values


def _is_copy(values: NDArray, original: NDArray) -> bool:
    return values.size == original.size and np.allclose(values.ravel(), original.ravel(), equal_nan=True)


def _is_named_like_root(name: str, has_root: bool) -> bool:
    """Return whether a normalised key suggests a root rotation. A vague likeness will do if no root has been found."""
    if ROOT_LIKE.search(name) or name in ("r", "rot", "rotation", "root"):
        return True
    return not has_root and bool(re.search("root|rot|glob", name)) and not TRANS_LIKE.search(name)
