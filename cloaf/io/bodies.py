"""Reading body model files."""

from pathlib import Path

import numpy as np

from cloaf.body.model import Body
from cloaf.paths import ASSETS


def load_body(path: str | Path | None = None) -> Body:
    """Load a body model; by default the open body."""
    data = np.load(path or ASSETS / "open_body.npz")
    parents = data["kintree_table"][0].astype(np.int64)
    parents[0] = -1
    real = {key: data[key].astype(np.float64) for key in data.files if data[key].dtype.kind == "f"}
    return Body(
        template=real["v_template"],
        faces=data["f"].astype(np.int64),
        shapedirs=real["shapedirs"],
        posedirs=real["posedirs"],
        joint_regressor=real["J_regressor"],
        weights=real["weights"],
        parents=parents,
        keypoint_regressor=real.get("coco_regressor"),
        name="open body" if path is None else str(path),
    )
