"""Writing a file whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cloaf.errors import InputError


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yield a scratch path to write to, which replaces `path` only if the block succeeds."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path}: is a folder; give a file name to write to")
    # A rename is atomic only within one file system. The suffix stays because libraries choose a format by it.
    scratch = path.parent / f".{uuid.uuid4().hex[:12]}.partial{path.suffix}"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        scratch.replace(path)
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"{path}: cannot be written ({reason}); choose a writable place with free space") from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def check_writable(*paths: Path | None) -> None:
    """Raise an InputError if a path cannot be written, so that a command fails before its long work and not after."""
    for path in filter(None, paths):
        # Missing folders are made on writing, so the nearest one that exists decides.
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise InputError(
                f"{path}: cannot be written, since {folder} is not a writable folder; choose another place"
            )
