"""Reading cloaf's own npz, which `writing.npz` writes."""

from typing import Any

from cloaf.io.containers import as_text
from cloaf.poses.options import Reading
from cloaf.poses.reading.keys import has_keys
from cloaf.poses.reading.mappings import read_mapping
from cloaf.poses.record import PoseFile

VERSION = 1
VERSION_KEY = "cloaf_version"


def read_cloaf(content: Any, reading: Reading) -> PoseFile | None:
    """Return the poses of a file that cloaf wrote."""
    if not has_keys(content, VERSION_KEY):
        return None
    version = as_text(content[VERSION_KEY])
    if version != str(VERSION):
        raise ValueError(f"it has format version {version[:20]}, newer than this cloaf reads; upgrade")
    file = read_mapping(content, reading, poses="poses")
    # These describe the run that wrote the file, and must not pass through to the next run's output.
    for key in (VERSION_KEY, "status", "strict"):
        file.extras.pop(key, None)
    if "betas_body" in file.extras:
        file.body_id = as_text(file.extras.pop("betas_body"))
    file.shared_space = as_text(file.extras.pop("shared_space", True)) != "False"
    file.has_relaxed_hands = as_text(file.extras.pop("relaxed_hands", False)) == "True"
    return file.attribute_to("cloaf", f"it has `{VERSION_KEY}`")
