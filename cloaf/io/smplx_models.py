"""Between cloaf's bodies and the models of the `smplx` package.

Both ways lead through a model's *content*: its arrays, under the keys that its file has.
"""

import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays
from cloaf.collision.rows import as_numpy
from cloaf.errors import InputError
from cloaf.io.body_tables import HAND_POSE_SIZE

if TYPE_CHECKING:
    import smplx

    from cloaf.body.model import Body

FULL_SHAPES = 300
FULL_EXPRESSIONS = 100
SMALL_SPACE = 10
"""An SMPL-X file has 300 shapes and then 100 expressions, or else 10 of each."""
_LICENSED_VERTICES = {24: 6890, 52: 6890, 55: 10475}
"""The vertex count of each family's licensed mesh, by its number of joints."""
_FILE_KEYS = {"v_template": "v_template", "J_regressor": "J_regressor", "lbs_weights": "weights", "faces_tensor": "f"}
"""The file's key for each attribute that `smplx` holds unchanged."""


def smplx_layer(body: "Body", **options: Any) -> "smplx.SMPL":
    """Return a body, the open one included, as an `smplx.SMPL`, `SMPLH` or `SMPLX`, by its number of joints.

    The layer's vertices equal those of `body.pose` for the same full pose and betas, and `load_body` takes it back.
    So it has all of the body's shapes and expressions, and takes fingers as axis-angle relative to flat hands.
    The joints that `smplx` picks by vertex id, such as the nose and the fingertips, are there only for licensed meshes.

    Args:
        body: a body from `load_body`.
        options: keywords for the `smplx` class, such as `batch_size`, `num_betas` or `dtype`.
    """
    import smplx

    if not isinstance(body, BodyArrays):
        raise InputError(f"a {type(body).__name__} is no cloaf body; give what `cloaf.load_body` returns")
    content = _body_content(body)
    defaults: dict[str, Any] = {"num_betas": body.num_shapes}
    if body.num_joints != 24:
        defaults.update(use_pca=False, flat_hand_mean=True, num_pca_comps=len(content["hands_componentsl"]))

    if body.num_joints == 55:
        defaults["num_expression_coeffs"] = body.num_betas - body.num_shapes
        # Unlike the other two classes, SMPLX reads only files.
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            path = Path(folder, "model.npz")
            np.savez(path, **content)
            layer = smplx.SMPLX(str(path), **(defaults | options))
    else:
        model_class = smplx.SMPL if body.num_joints == 24 else smplx.SMPLH
        layer = model_class("", data_struct=smplx.utils.Struct(**content), **(defaults | options))

    # On any other mesh, the licensed mesh's vertex ids would give points in the wrong places.
    has_licensed_mesh = not body.is_open and len(body.template) == _LICENSED_VERTICES[body.num_joints]
    if not has_licensed_mesh and "vertex_ids" not in options:
        selector = layer.vertex_joint_selector
        selector.extra_joints_idxs = selector.extra_joints_idxs[:0]
    return layer


def _body_content(body: BodyArrays) -> dict[str, Any]:
    """Return the content of a model file from which `smplx` takes all of a body. What the body lacks is empty."""
    # From a file with less than the full space, `smplx` would take only ten shapes, and print a warning.
    shapes, expressions = np.split(body.shapedirs.astype(np.float32), [body.num_shapes], axis=-1)
    content: dict[str, Any] = {
        "v_template": body.template,
        "f": body.faces.copy(),  # The layer keeps this very array.
        "shapedirs": _join_spaces(shapes, FULL_SHAPES, expressions, FULL_EXPRESSIONS if body.num_joints == 55 else 0),
        "posedirs": body.posedirs.astype(np.float32),
        "J_regressor": body.joint_regressor,
        "weights": body.weights,
        "kintree_table": np.stack([body.parents, np.arange(body.num_joints)]),
    }
    hand_mean = np.zeros((2, HAND_POSE_SIZE)) if body.hand_mean is None else body.hand_mean
    hand_components = np.zeros((2, 0, HAND_POSE_SIZE)) if body.hand_components is None else body.hand_components
    for side, mean, components in zip("lr", hand_mean, hand_components, strict=True):
        content[f"hands_mean{side}"] = mean
        content[f"hands_components{side}"] = components.copy()

    # A landmark lies on the triangle whose corners have all of its weight.
    landmarks = np.zeros((0, len(body.template))) if body.face_regressor is None else body.face_regressor
    triangles = np.abs(landmarks)[:, body.faces].sum(axis=-1).argmax(axis=1)
    content["lmk_faces_idx"] = triangles
    content["lmk_bary_coords"] = np.take_along_axis(landmarks, body.faces[triangles], axis=1)
    return content


def smplx_content(model: Any) -> dict[str, NDArray]:
    """Return the content of the file that an `smplx` model came from, as far as the model has kept it."""
    for name in (*_FILE_KEYS, "shapedirs", "posedirs", "parents"):
        if not hasattr(model, name):
            raise InputError(
                f"a {type(model).__name__} is no body, since it has no `{name}`; give the path of a model file, "
                "or an SMPL, SMPLH or SMPLX object from `smplx`"
            )
    content = {key: as_numpy(getattr(model, name)) for name, key in _FILE_KEYS.items()}
    parents = as_numpy(model.parents)
    content["kintree_table"] = np.stack([parents, np.arange(len(parents))])
    posedirs = as_numpy(model.posedirs)  # `smplx` holds them as (P, 3 V), and files as (V, 3, P).
    content["posedirs"] = posedirs.T.reshape(-1, 3, len(posedirs))

    shapes = as_numpy(model.shapedirs)
    content["shapedirs"] = shapes
    if hasattr(model, "expr_dirs"):
        # `smplx` keeps only the first few shapes and expressions, and files have each at a fixed place.
        expressions = as_numpy(model.expr_dirs)
        if max(shapes.shape[-1], expressions.shape[-1]) <= SMALL_SPACE:
            content["shapedirs"] = _join_spaces(shapes, SMALL_SPACE, expressions, SMALL_SPACE)
        else:
            content["shapedirs"] = _join_spaces(shapes, FULL_SHAPES, expressions, FULL_EXPRESSIONS)

    if hasattr(model, "left_hand_mean") and len(model.np_left_hand_components):
        for side in ("left", "right"):
            content[f"hands_mean{side[0]}"] = as_numpy(getattr(model, f"{side}_hand_mean"))
            content[f"hands_components{side[0]}"] = getattr(model, f"np_{side}_hand_components")
    if len(getattr(model, "lmk_faces_idx", ())):
        content["lmk_faces_idx"] = as_numpy(model.lmk_faces_idx)
        content["lmk_bary_coords"] = as_numpy(model.lmk_bary_coords)
    return content


def _join_spaces(shapes: NDArray, num_shapes: int, expressions: NDArray, num_expressions: int) -> NDArray:
    """Return shape directions (V, 3, S) and then expression directions (V, 3, E), each padded with zeros or cut."""
    joined = np.zeros((*shapes.shape[:2], num_shapes + num_expressions), shapes.dtype)
    shapes = shapes[..., :num_shapes]
    expressions = expressions[..., :num_expressions]
    joined[..., : shapes.shape[-1]] = shapes
    joined[..., num_shapes : num_shapes + expressions.shape[-1]] = expressions
    return joined
