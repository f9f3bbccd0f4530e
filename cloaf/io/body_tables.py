"""Checking the content of an SMPL, SMPL-H or SMPL-X model file, and turning it into the fields of `BodyArrays`."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.body.skeleton import JOINT_NAMES, NUM_KEYPOINTS, SHARED_JOINTS, SMPL_PARENTS
from cloaf.errors import InputError
from cloaf.io.unpickle import as_array

VERSION = 1
MAX_VERTICES = 30_000
MIN_EXTENT_M = 0.3
MAX_EXTENT_M = 4
WEIGHT_SUM_TOLERANCE = 1e-2
HAND_POSE_SIZE = 45


class _ModelContent:
    """The content of a model file, which gives out only checked arrays."""

    def __init__(self, source: Path | str, content: Any) -> None:
        self.source = source
        self.content = content if isinstance(content, dict) else {}

    def __contains__(self, key: str) -> bool:
        return key in self.content

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.source}: {cause}; give an SMPL, SMPL-H or SMPL-X model file as downloaded")

    def array(self, key: str, *shape: int | None) -> NDArray[np.float64]:
        """Return the finite array under a key. In its `shape`, None stands for any length but zero."""
        if key not in self:
            raise self.error(f"is not a body model, since it has no `{key}`")
        try:
            values = np.array(as_array(self.content[key]), np.float64, order="C")
        except Exception as error:  # A stand-in's state is whatever the file says.
            raise self.error(f"`{key}` is not an array of numbers ({str(error)[:80]})") from error
        has_shape = values.ndim == len(shape) and all(
            expected in (None, length) for expected, length in zip(shape, values.shape, strict=True)
        )
        if not has_shape or not values.size:
            raise self.error(f"`{key}` has shape {values.shape}, not {str(shape).replace('None', 'any')}")
        if not np.isfinite(values).all():
            raise self.error(f"`{key}` holds NaN")
        return values


def body_tables(source: Path | str, content: Any) -> dict[str, Any]:
    """Return the arrays of `BodyArrays` by name, from the content of a model file. Errors name its `source`."""
    model = _ModelContent(source, content)
    template = model.array("v_template", None, 3)
    kinematic_tree = model.array("kintree_table", 2, None)
    if "cloaf_body_version" in model and model.array("cloaf_body_version") > VERSION:
        raise InputError(f"{source}: was written by a newer cloaf; upgrade")
    parents = _checked_parents(model, kinematic_tree)
    num_vertices = len(template)
    num_joints = len(parents)

    faces, weights = _checked_mesh(model, template, num_joints)
    tables: dict[str, Any] = {
        "template": template,
        "faces": faces,
        "weights": weights,
        "parents": parents,
        "face_regressor": _face_regressor(model, faces, num_vertices) if "lmk_faces_idx" in model else None,
        "shapedirs": model.array("shapedirs", num_vertices, 3, None),
        "posedirs": model.array("posedirs", num_vertices, 3, 9 * (num_joints - 1)),
        "joint_regressor": model.array("J_regressor", num_joints, num_vertices),
    }
    if "coco_regressor" in model:  # Only the open body's files have this.
        tables["keypoint_regressor"] = model.array("coco_regressor", NUM_KEYPOINTS, num_joints + num_vertices)
    if "hands_meanl" in model:
        tables["hand_mean"] = np.stack([model.array(f"hands_mean{side}", HAND_POSE_SIZE) for side in "lr"])
    if "hands_componentsl" in model:
        components = [model.array(f"hands_components{side}", None, HAND_POSE_SIZE) for side in "lr"]
        tables["hand_components"] = np.stack(components)
    return tables


def _checked_parents(model: _ModelContent, kinematic_tree: NDArray) -> NDArray[np.int64]:
    """Return each joint's parent (J,), if the skeleton is of the SMPL family."""
    num_joints = kinematic_tree.shape[1]
    # The files give the root the parent 2^32 - 1. The clip keeps any other huge number from overflowing.
    parents = np.r_[-1, kinematic_tree[0, 1:].clip(-1, num_joints)].astype(np.int64)
    if num_joints not in JOINT_NAMES or tuple(parents[:SHARED_JOINTS]) != SMPL_PARENTS[:SHARED_JOINTS]:
        raise model.error(f"its skeleton of {num_joints} joints is not of the SMPL family")
    if not all(0 <= parents[joint] < joint for joint in range(1, num_joints)):
        raise model.error("`kintree_table` is not a tree")
    return parents


def _checked_mesh(model: _ModelContent, template: NDArray, num_joints: int) -> tuple[NDArray[np.int64], NDArray]:
    """Return the faces (F, 3) and the skinning weights (V, J), if they and the template (V, 3) make a body."""
    num_vertices = len(template)
    if num_vertices > MAX_VERTICES:
        raise model.error(f"it has {num_vertices:,} vertices, over the limit of {MAX_VERTICES:,}")
    extent = np.ptp(template, axis=0).max()
    if not MIN_EXTENT_M < extent < MAX_EXTENT_M:
        raise model.error(f"the body is {extent:.3g} units across, so it is not in metres")

    faces = model.array("f", None, 3)
    weights = model.array("weights", num_vertices, num_joints)
    # A surface has about two faces for each vertex.
    if faces.min() < 0 or faces.max() >= num_vertices or len(faces) > 3 * num_vertices:
        raise model.error(f"`f` is not a mesh over vertices 0 to {num_vertices - 1}")
    if np.abs(weights.sum(axis=1) - 1).max() > WEIGHT_SUM_TOLERANCE:
        raise model.error("the skinning `weights` do not sum to one")
    return faces.astype(np.int64), weights


def _face_regressor(model: _ModelContent, faces: NDArray[np.int64], num_vertices: int) -> NDArray[np.float64]:
    """Return SMPL-X's face landmarks as weights (L, V) of the vertices. The file has them as points on triangles."""
    triangles = model.array("lmk_faces_idx", None).astype(np.int64)
    if triangles.min() < 0 or triangles.max() >= len(faces):
        raise model.error("`lmk_faces_idx` names faces that it does not have")
    barycentric = model.array("lmk_bary_coords", len(triangles), 3)
    regressor = np.zeros((len(triangles), num_vertices))
    np.put_along_axis(regressor, faces[triangles], barycentric, axis=1)
    return regressor
