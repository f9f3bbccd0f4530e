"""Where shipped assets and the user's cache live."""

import os
from pathlib import Path

from platformdirs import user_cache_path

_PACKAGE = Path(__file__).parent
ASSETS = _PACKAGE / "assets"
# A wheel carries the recipes inside the package; a checkout has them beside it.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def cache_dir() -> Path:
    """Return the folder for everything that can be rebuilt: `CLOAF_CACHE`, or the platform's cache folder."""
    return Path(os.environ.get("CLOAF_CACHE") or user_cache_path("cloaf")).expanduser()
