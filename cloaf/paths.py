"""Where shipped assets and the user's cache live."""

import os
import shutil
import uuid
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_path

_PACKAGE = Path(__file__).parent
ASSETS = _PACKAGE / "assets"
# A wheel carries the recipes inside the package; a checkout has them beside it.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def cache_dir() -> Path:
    """Return the folder for everything that can be rebuilt: `CLOAF_CACHE`, or the platform's cache folder."""
    return Path(os.environ.get("CLOAF_CACHE") or user_cache_path("cloaf")).expanduser()


def cache_places(path: Path) -> list[Path]:
    """Return the places to look for `cache_dir() / folder / name`. It should be written to the first.

    That is the path itself, unless its folder is read-only. Then the platform's cache folder takes what that one lacks.
    """
    own_path = user_cache_path("cloaf") / path.parent.name / path.name
    if is_writable(path.parent) or own_path == path:
        return [path]
    return [own_path, path]


def is_writable(folder: Path) -> bool:
    """Return whether this user may write in a folder, or may make it."""
    # Unlike `Path.exists`, this does not raise below a folder that may not be entered.
    nearest = next(each for each in (folder, *folder.absolute().parents) if os.access(each, os.F_OK))
    return nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)


def make_cache_folder(folder: Path) -> None:
    """Make a folder directly in the cache, open to the same users as the cache is, whatever this user's umask."""
    with suppress(FileExistsError):
        folder.mkdir(parents=True)
        with suppress(OSError):  # Some file systems have no permissions.
            shutil.copymode(folder.parent, folder)


def write_to_cache(path: Path, content: bytes) -> None:
    """Write a file whole or not at all, for all who may read its folder. A failure costs only time, and is ignored."""
    scratch = path.with_name(f".{uuid.uuid4().hex[:12]}.partial")
    with suppress(OSError):
        make_cache_folder(path.parent)
        try:
            scratch.write_bytes(content)
            with suppress(OSError):
                scratch.chmod(path.parent.stat().st_mode & 0o644)
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)
