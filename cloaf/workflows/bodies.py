"""Writing the open body as a model file, for code that expects SMPL's or SMPL-X's."""

from pathlib import Path
from typing import Any

import numpy as np

from cloaf.io.atomic import atomic_path
from cloaf.io.bodies import OPEN_BODIES


def export_body(output: str | Path, family: str = "smpl") -> str:
    """Write the open body with the keys of that family's model files, and return the body's name."""
    asset_path, body_name = OPEN_BODIES[family]
    arrays: dict[str, Any] = {}
    with np.load(asset_path) as asset:
        for key, array in asset.items():
            # The asset is stored in narrow types to keep it small. The published models have double precision.
            wide_type = np.float64 if array.dtype.kind == "f" else np.int64
            arrays[key] = array.astype(wide_type)
    with atomic_path(output) as scratch, scratch.open("wb") as stream:
        np.savez_compressed(stream, **arrays)
    return body_name
