"""The entries of a report that say where its figures came from, so that a colleague can trace them."""

from pathlib import Path

import cloaf
from cloaf.body.model import Body
from cloaf.evaluation.reports import Report
from cloaf.evaluation.settings import EvaluationSettings
from cloaf.io.cache import digest
from cloaf.io.checksums import sha256_of
from cloaf.poses.files import numbered_files


def describe_setup(body: Body, settings: EvaluationSettings) -> Report:
    """Return cloaf's version, the body's name with a hash of its shape space, and the settings of the repair."""
    return {
        "cloaf_version": cloaf.__version__,
        "body": body.name,
        "body_digest": digest(body.template, body.shapedirs),
        "repair": settings.model_dump(include={"repair", "start", "field", "smooth"}),
    }


def describe_poses(path: str | Path, role: str = "source") -> Report:
    """Return a pose file's name and its SHA-256. That of a folder of frames is of its files, one after another."""
    place = Path(path).expanduser()
    files = sorted(numbered_files(place)) if place.is_dir() else [place]
    return {role: str(path), f"{role}_sha256": sha256_of(*files)}
