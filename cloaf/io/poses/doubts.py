"""What a reading has left out or may have got wrong, so that it is never silent."""

from collections.abc import Iterator

import numpy as np

from cloaf.io.poses.fields import bare
from cloaf.io.poses.record import PoseFile
from cloaf.io.poses.renewal import PLACES, ROOTS

FAR_M = 30.0
PLAIN_PRODUCERS = ("unknown", "AMASS", "VIBE, PARE or the like")
"""Their marks are borrowed by others, who add keys of their own."""


def unread_keys(file: PoseFile) -> list[str]:
    names = {}
    for source in file.sources[:100]:
        read = set(source.keys.values())
        for mapping in (source.mapping, *source.homes):
            names |= {
                str(key): None for key, value in mapping.items() if key not in read and value is not source.mapping
            }
    return list(names)


def doubts(file: PoseFile) -> Iterator[str]:
    if file.producer not in PLAIN_PRODUCERS:
        return
    source = file.sources[0]
    known = file.poses[source.rows, :3], file.trans[source.rows]
    for key, value in source.mapping.items():
        if key in source.keys.values() or isinstance(value, dict | str) or value is None:
            continue
        try:
            name, values = bare(key), np.asarray(value, np.float64)
        except (TypeError, ValueError, OverflowError):
            continue
        if any(
            values.size == own.size and np.allclose(values.reshape(own.shape), own, equal_nan=True) for own in known
        ):
            continue
        by_row = values.size / source.count
        if "scal" in name and by_row <= 1 and not np.allclose(values, 1) and "bbox" not in name:
            yield f"`{key}` looks like a scale, and is not read; apply it yourself, or pass --unit"
        elif (
            (ROOTS.search(name) or name in ("r", "rot", "rotation", "root")) and by_row in (3, 4, 6, 9) and values.any()
        ):
            yield f"`{key}` looks like a root rotation, and is not read; call it `global_orient` if it is the one"
        elif by_row == 3 and values.any() and (PLACES.search(name) or (file.anchoring is None and "cam" not in name)):
            yield f"`{key}` looks like a translation, and is not read; call it `trans` if it is SMPL's"
    reach = np.linalg.norm(file.trans[np.isfinite(file.trans).all(1)], axis=1)
    if len(reach) and np.median(reach) > FAR_M and "cam" not in str(source.keys.get("trans")) and source.unit == 1:
        yield f"its translation is about {np.median(reach):.0f} m from the origin; if it is not in metres, pass --unit"
