"""4D-Humans: by frame, with parallel lists of people. Those only tracked, not seen, are gaps."""

from collections.abc import Mapping
from typing import Any

from cloaf.poses.options import Reading
from cloaf.poses.reading.keys import has
from cloaf.poses.reading.mappings import from_mapping
from cloaf.poses.record import PoseFile, join


def read(content: Any, reading: Reading) -> PoseFile | None:
    entries = (
        [entry for entry in content.values() if isinstance(entry, Mapping)] if isinstance(content, Mapping) else []
    )
    if not entries or not all(has(entry, "tid", "smpl") for entry in entries):
        return None
    parts = []
    for name, frame in content.items():
        for k, track in enumerate(frame["tid"]):
            if frame["tracked_time"][k] == 0:
                listed = {
                    key: frame[key][k]
                    for key in ("camera", "bbox", "3d_joints", "2d_joints")
                    if len(frame.get(key, ())) > k
                }
                person = {**frame["smpl"][k], "image": str(name), **listed}
                found = from_mapping(person, reading, homes=[frame["smpl"][k], frame])
                parts.append(found.labelled(int(track), int(frame["time"])))
    if not parts:
        raise ValueError("nobody was detected in any of its frames")
    return join(parts).by("4D-Humans", "its frames have `tid` and `smpl`", up="-y")
