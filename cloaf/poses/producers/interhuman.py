"""InterHuman: two people in one space."""

from typing import Any

from cloaf.poses.options import Reading
from cloaf.poses.reading.keys import has, holds_poses
from cloaf.poses.reading.mappings import from_mapping
from cloaf.poses.record import PoseFile, join


def read(content: Any, reading: Reading) -> PoseFile | None:
    if not (has(content, "person1", "person2") and holds_poses(content["person1"]) and holds_poses(content["person2"])):
        return None
    shared = {key: content[key] for key in ("mocap_framerate",) if key in content}
    people = content["person1"], content["person2"]
    parts = [
        from_mapping({**shared, **person}, reading, homes=[person]).labelled(number)
        for number, person in enumerate(people)
    ]
    return join(parts).by("InterHuman", "it has `person1` and `person2`", up="z", family="smplh")
