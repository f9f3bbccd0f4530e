"""Small tables that ship with the package. `scripts/build_pose_assets.py` rebuilds them."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from cloaf.paths import ASSETS

KEYPOSES_FILE = ASSETS / "keyposes.npz"
POSE_MIXTURE_FILE = ASSETS / "pose_mixture.npz"


@cache
def shipped_keyposes() -> NDArray[np.float64]:
    """Return the shipped keyposes as axis-angle rows (128, 66). All callers share the array."""
    with np.load(KEYPOSES_FILE) as data:
        return data["poses"].astype(np.float64)
