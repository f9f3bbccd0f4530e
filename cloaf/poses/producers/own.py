"""cloaf's own npz."""

from typing import Any

from cloaf.io.containers import as_text
from cloaf.poses.options import Reading
from cloaf.poses.reading.keys import has
from cloaf.poses.reading.mappings import from_mapping
from cloaf.poses.record import PoseFile

VERSION = 1
VERSION_KEY = "cloaf_version"


def read(content: Any, reading: Reading) -> PoseFile | None:
    if not has(content, VERSION_KEY):
        return None
    if (version := as_text(content[VERSION_KEY])) != str(VERSION):
        raise ValueError(f"it has format version {version[:20]}, newer than this cloaf reads; upgrade")
    found = from_mapping(content, reading, poses="poses")
    stated = {
        key: as_text(found.extras.pop(key))
        for key in (VERSION_KEY, "betas_body", "shared_space", "status", "strict")
        if key in found.extras
    }
    return found.by(
        "cloaf",
        f"it has `{VERSION_KEY}`",
        body_id=stated.get("betas_body"),
        shared_space=stated.get("shared_space") != "False",
    )
