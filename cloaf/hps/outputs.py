"""Checking what someone's network gives, before a wrong shape fails somewhere far from its cause."""

import logging
from functools import cache
from typing import Any

from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.skeleton import JOINT_NAMES, NUM_KEYPOINTS, SHARED_JOINTS, SMPL_JOINTS
from cloaf.errors import InputError

log = logging.getLogger(__name__)

JOINT_COUNTS = (SHARED_JOINTS, *JOINT_NAMES)


def check_outputs(outputs: Any, count: int, network_name: str) -> None:
    """Refuse what `forward` returned for `count` crops, unless it has the fields and the shapes of a `Prediction`."""
    forward = f"{network_name}.forward"
    if not isinstance(outputs, tuple | list) or len(outputs) not in (3, 4):
        found = f"{len(outputs)} values" if isinstance(outputs, tuple | list) else f"a {type(outputs).__name__}"
        raise InputError(
            f"{forward} returned {found}; return `Prediction(rotations, betas, camera)`, "
            f"with the shapes ({count}, J, 3, 3), ({count}, B) and ({count}, 3)"
        )

    def refuse(field: str, output: Any, wanted: str) -> InputError:
        found = f"of shape {tuple(output.shape)}" if isinstance(output, Tensor) else f"as a {type(output).__name__}"
        return InputError(f"{forward} returned `{field}` {found}; give {wanted}")

    rotations, betas, camera = outputs[:3]
    if not any(_has_shape(rotations, count, num_joints, 3, 3) for num_joints in JOINT_COUNTS):
        wanted = (
            f"rotation matrices ({count}, 24, 3, 3) for SMPL, or 52 for SMPL-H, 55 for SMPL-X, "
            "or the 22 that they share, with the root first; `roma.rotvec_to_rotmat` converts axis-angle"
        )
        raise refuse("rotations", rotations, wanted)
    if not _has_shape(betas, count, None) or not betas.shape[1]:
        raise refuse("betas", betas, f"a tensor ({count}, B), such as ({count}, 10)")
    if not _has_shape(camera, count, 3):
        raise refuse("camera", camera, f"a tensor ({count}, 3) of the scale and the shift, (s, tx, ty)")
    heatmaps = outputs[3] if len(outputs) == 4 else None
    if heatmaps is not None and not _has_shape(heatmaps, count, NUM_KEYPOINTS, None, None):
        raise refuse("heatmaps", heatmaps, f"logits ({count}, 17, H, W) for COCO's keypoints, or None")


def _has_shape(output: Any, *sizes: int | None) -> bool:
    """Return whether an output is a tensor of these sizes. None stands for any size."""
    if not isinstance(output, Tensor) or output.ndim != len(sizes):
        return False
    return all(wanted is None or found == wanted for found, wanted in zip(output.shape, sizes, strict=True))


def warn_of_other_body(body: Body, rotations: Tensor, betas: Tensor) -> None:
    """Warn once if predicted rotations (N, J, 3, 3) have fingers, or betas (N, B) shapes, that a body cannot take."""
    num_joints = rotations.shape[1]
    if num_joints > SMPL_JOINTS and num_joints != body.num_joints:
        _warn_once(
            f"the regressor predicts {num_joints} joints and {body.name} has {body.num_joints}, so only the "
            f"{SHARED_JOINTS} that they share are posed; pass the regressor's own model as `--body`"
        )
    # SMPL-X's expression follows its shape, and a regressor may predict exactly both.
    num_betas = betas.shape[1]
    if num_betas > body.num_shapes and num_betas != body.num_betas:
        _warn_once(
            f"the regressor predicts {num_betas} betas, and only the first {body.num_shapes} are shapes of "
            f"{body.name}; pass a model with more shapes as `--body`"
        )


@cache
def _warn_once(message: str) -> None:
    log.warning(message)
