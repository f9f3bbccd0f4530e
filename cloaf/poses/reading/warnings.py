"""What a reading has left out or may have got wrong, so that it is never silent."""

import re
from collections.abc import Iterator

import numpy as np

from cloaf.poses.reading.keys import PLACES, ROOTS, bare
from cloaf.poses.record import PoseFile, Source

FAR_M = 30.0
MOST_SOURCES = 100
_CAMERA = re.compile("cam(?!t$)")
"""Of a weak camera, which has three numbers too."""
PLAIN_PRODUCERS = ("unknown", "AMASS", "VIBE, PARE or the like")
"""Their marks are borrowed by others, who add keys of their own."""


def unread_keys(file: PoseFile) -> list[str]:
    names: dict[str, None] = {}
    for source in file.sources[:MOST_SOURCES]:
        read = set(source.keys.values())
        for mapping in (source.mapping, *source.homes):
            names |= {
                str(key): None for key, value in mapping.items() if key not in read and value is not source.mapping
            }
    return list(names)


def _is_root(name: str, has_one: bool) -> bool:
    """A file whose root has not been found is asked for less likeness."""
    like = ROOTS.search(name) or name in ("r", "rot", "rotation", "root")
    return bool(like or (not has_one and re.search("root|rot|glob", name) and not PLACES.search(name)))


def _unread_parts(file: PoseFile, source: Source) -> Iterator[str]:
    """A known producer's other keys are known too, so they count only where its own root or translation is missing."""
    plain, has_root = file.producer in PLAIN_PRODUCERS, "root" in source.keys or "poses" in source.keys
    has_place = "trans" in source.keys or "positions" in source.keys
    if not plain and has_root and has_place:
        return
    known = file.poses[source.rows, :3], file.trans[source.rows]
    for key, value in source.mapping.items():
        if key in source.keys.values() or isinstance(value, dict | str) or value is None:
            continue
        try:
            name, values = bare(key), np.asarray(value, np.float64)
        except (TypeError, ValueError, OverflowError):
            continue
        copied = any(
            values.size == own.size and np.allclose(values.ravel(), own.ravel(), equal_nan=True) for own in known
        )
        if copied or not values.any():
            continue
        by_row = values.size / source.count
        if by_row in (3, 4, 6, 9) and _is_root(name, has_root) and (plain or not has_root):
            yield f"`{key}` looks like a root rotation, and is not read; call it `global_orient` if it is the one"
        elif by_row == 3 and (PLACES.search(name) or not (has_place or _CAMERA.search(name))):
            yield f"`{key}` looks like a translation, and is not read; call it `trans` if it is SMPL's"
        elif plain and "scal" in name and by_row <= 1 and not np.allclose(values, 1) and "bbox" not in name:
            yield f"`{key}` looks like a scale, and is not read; apply it yourself, or pass --unit"
        elif by_row in (45, 90, 135, 270) and "hand" in name and plain and file.poses.shape[1] == 72:
            yield f"`{key}` looks like fingers, and is not read; call the two `left_hand_pose` and `right_hand_pose`"


def doubts(file: PoseFile) -> Iterator[str]:
    yield from dict.fromkeys(doubt for source in file.sources[:MOST_SOURCES] for doubt in _unread_parts(file, source))
    source, reach = file.sources[0], np.linalg.norm(file.trans[np.isfinite(file.trans).all(1)], axis=1)
    in_metres = file.producer in PLAIN_PRODUCERS and "cam" not in str(source.keys.get("trans")) and source.unit == 1
    if in_metres and len(reach) and np.median(reach) > FAR_M:
        yield f"its translation is about {np.median(reach):.0f} m from the origin; if it is not in metres, pass --unit"
