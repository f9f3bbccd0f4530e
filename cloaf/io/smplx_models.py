"""The tables of a model that the `smplx` package has loaded, under the keys of the file that it came from."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.collision.rows import as_numpy
from cloaf.errors import InputError

_RENAMED = {"v_template": "v_template", "J_regressor": "J_regressor", "lbs_weights": "weights", "faces_tensor": "f"}


def smplx_content(model: Any) -> dict[str, NDArray]:
    for name in (*_RENAMED, "shapedirs", "posedirs", "parents"):
        if not hasattr(model, name):
            raise InputError(
                f"a {type(model).__name__} is no body, since it has no `{name}`; give the path of a model file, "
                "or an SMPL, SMPLH or SMPLX object from `smplx`"
            )
    content = {key: as_numpy(getattr(model, name)) for name, key in _RENAMED.items()}
    parents, posedirs, shapedirs = as_numpy(model.parents), as_numpy(model.posedirs), as_numpy(model.shapedirs)
    content["kintree_table"] = np.stack([parents, np.arange(len(parents))])
    content["posedirs"] = posedirs.T.reshape(-1, 3, len(posedirs))
    content["shapedirs"] = shapedirs
    if hasattr(model, "expr_dirs"):  # `smplx` keeps only the first few of each, and files have them at fixed places
        parts = shapedirs, as_numpy(model.expr_dirs)
        sizes = (10, 10) if max(part.shape[-1] for part in parts) <= 10 else (300, 100)
        padded = [np.pad(a, ((0, 0), (0, 0), (0, size - a.shape[-1]))) for a, size in zip(parts, sizes, strict=True)]
        content["shapedirs"] = np.concatenate(padded, -1)
    for side in ("left", "right") if hasattr(model, "left_hand_mean") else ():
        content[f"hands_mean{side[0]}"] = as_numpy(getattr(model, f"{side}_hand_mean"))
        content[f"hands_components{side[0]}"] = getattr(model, f"np_{side}_hand_components")
    for key in ("lmk_faces_idx", "lmk_bary_coords") if hasattr(model, "lmk_faces_idx") else ():
        content[key] = as_numpy(getattr(model, key))
    return content
