"""mmhuman3d's HumanData: converted data sets, and its demo's results."""

from typing import Any

from cloaf.poses.options import Reading
from cloaf.poses.reading.keys import has, holds_poses
from cloaf.poses.reading.mappings import from_mapping
from cloaf.poses.record import PoseFile


def read(content: Any, reading: Reading) -> PoseFile | None:
    if not (has(content, "__key_strict__") or has(content, "__data_len__")):
        return None
    family = next((name for name in ("smplx", "smpl") if holds_poses(content.get(name))), None)
    if family is None:
        raise ValueError("it is HumanData with no `smpl` or `smplx` entry")
    meta = content.get("meta")
    gender = {"gender": meta["gender"]} if has(meta, "gender") else {}
    found = from_mapping({**content, **gender, **content[family]}, reading, homes=[content, content[family]])
    demo = "pred_cams" in content or "person_id" in content
    return found.by("HumanData", "it has `__data_len__`", up="-y" if demo else None, unrelated=not demo, family=family)
