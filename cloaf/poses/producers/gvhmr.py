"""GVHMR: one person for SMPL-X, in the world and in the camera."""

from typing import Any

from cloaf.poses.options import Reading
from cloaf.poses.reading.keys import has
from cloaf.poses.reading.mappings import from_mapping
from cloaf.poses.record import PoseFile


def read(content: Any, reading: Reading) -> PoseFile | None:
    key = next((key for key in ("smpl_params_global", "smpl_params_incam") if has(content, key)), None)
    if key is None:
        return None
    found = from_mapping({**content, **content[key]}, reading, homes=[content, content[key]])
    return found.by("GVHMR", f"it has `{key}`", family="smplx", up="y" if key.endswith("global") else "-y")
