"""The SHA-256 of files, by which a report or a record tells what was read or written."""

import hashlib
from pathlib import Path

from cloaf.io.text import CHUNK_BYTES

SHA256_DIGITS = 64


def sha256_of(*paths: Path) -> str:
    """Return the SHA-256 of some files' bytes, one after another. For one file, it is what `sha256sum` prints."""
    checksum = hashlib.sha256()
    for path in paths:
        with path.open("rb") as stream:
            while chunk := stream.read(CHUNK_BYTES):
                checksum.update(chunk)
    return checksum.hexdigest()
