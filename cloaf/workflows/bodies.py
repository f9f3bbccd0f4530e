"""Body models as files."""

from pathlib import Path
from typing import Any

import numpy as np

from cloaf.io.atomic import atomic_path
from cloaf.io.bodies import OPEN_BODIES


def export_body(output: str | Path, family: str = "smpl") -> str:
    """Write the open body with the keys and the double precision of that family's model files, and name it."""
    with np.load(OPEN_BODIES[family][0]) as file:
        arrays: dict[str, Any] = {
            key: array.astype(np.float64 if array.dtype.kind == "f" else np.int64) for key, array in file.items()
        }
    with atomic_path(output) as scratch, scratch.open("wb") as stream:
        np.savez_compressed(stream, **arrays)
    return OPEN_BODIES[family][1]
