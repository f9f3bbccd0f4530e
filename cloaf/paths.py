"""Where shipped assets and the user's cache live."""

import os
from pathlib import Path

from platformdirs import user_cache_path

ASSETS = Path(__file__).parent / "assets"
# A wheel carries the recipes inside the package; a checkout has them beside it.
CONFIGS = ASSETS.parent / "configs" if (ASSETS.parent / "configs").is_dir() else ASSETS.parent.parent / "configs"


def cache_dir() -> Path:
    """The folder for everything that can be rebuilt: `CLOAF_CACHE`, or the platform's cache folder."""
    return Path(os.environ.get("CLOAF_CACHE") or user_cache_path("cloaf")).expanduser()
