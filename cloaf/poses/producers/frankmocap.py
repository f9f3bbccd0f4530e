"""FrankMocap: a file for each image, with a list of people."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from cloaf.io.containers import as_text
from cloaf.poses.options import Reading
from cloaf.poses.reading.keys import has
from cloaf.poses.reading.mappings import from_mapping
from cloaf.poses.record import PoseFile, join


def read(content: Any, reading: Reading) -> PoseFile | None:
    if not has(content, "pred_output_list"):
        return None
    people = enumerate(content["pred_output_list"])
    parts = [
        from_mapping(person, reading, **_pose_in(person)).labelled(number, 0) for number, person in people if person
    ]
    found = join(parts).by("FrankMocap", "it has `pred_output_list`", up="-y")
    return replace(found, family="smplx") if as_text(content.get("smpl_type")) == "smplx" else found


def _pose_in(person: Mapping) -> dict[str, Any]:
    return {"poses": "pred_body_pose"} if "pred_body_pose" in person else {}
