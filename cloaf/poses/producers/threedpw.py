"""3DPW's sequences: each entry is a list over people."""

from typing import Any

from cloaf.io.arrays import numbers
from cloaf.poses.options import Reading
from cloaf.poses.reading.keys import has
from cloaf.poses.reading.mappings import from_mapping
from cloaf.poses.record import PoseFile, join


def read(content: Any, reading: Reading) -> PoseFile | None:
    if not has(content, "campose_valid", "genders", "poses"):
        return None
    count, parts = len(content["poses"]), []
    listed = [key for key, value in content.items() if isinstance(value, list | tuple) and len(value) == count]
    for track in range(count):
        person = {key: content[key][track] for key in {*listed, "poses", "trans", "betas", "genders"} if key in content}
        person["betas"] = numbers(person.get("betas", ()), "betas")[..., :10]
        parts.append(from_mapping(dict(sorted(person.items())), reading, homes=[content]).labelled(track))
    return join(parts).by("3DPW", "it has `campose_valid` and `genders`", ["poses_60Hz", "trans_60Hz"], fps=30.0)
