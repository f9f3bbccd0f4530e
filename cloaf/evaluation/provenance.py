"""The entries of a report that say where its figures came from, so that a colleague can trace them."""

from collections.abc import Iterator
from pathlib import Path

import cloaf
from cloaf.body.model import Body
from cloaf.evaluation.reports import Report
from cloaf.evaluation.settings import EvaluationSettings
from cloaf.io.cache import bytes_digest, digest
from cloaf.io.text import CHUNK_BYTES
from cloaf.poses.files import numbered_files

SHA256_DIGITS = 64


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
    return {role: str(path), f"{role}_sha256": bytes_digest(_chunks_of(files), SHA256_DIGITS)}


def _chunks_of(files: list[Path]) -> Iterator[bytes]:
    """Yield the files' bytes in pieces, so that no file is held in memory whole."""
    for file in files:
        with file.open("rb") as stream:
            while chunk := stream.read(CHUNK_BYTES):
                yield chunk
