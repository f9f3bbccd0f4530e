"""Points on a body model beyond COCO's keypoints: OpenPose's whole-body landmarks, and those that datasets label."""

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.skeleton import ANKLES, FINGER_JOINTS, HEAD, NECK, TOES, WRISTS
from cloaf.errors import InputError

COUNT = 116
TRUNK_AND_LIMBS = slice(0, 17)
"""COCO's keypoints."""
FEET = slice(17, 23)
"""The left big toe, small toe and heel, and then the right."""
FACE = slice(65, 116)
"""The inner 51 of the 68-point face."""
HANDS = slice(23, 44), slice(44, 65)
"""Left and right: the wrist, then four points out along each finger, from the thumb."""
KNUCKLES = [hand.start + point for hand in HANDS for point in (5, 9, 13, 17)]
_FINGER_ORDER = (4, 0, 1, 3, 2)
"""The models' fingers in OpenPose's order. The models have the index, middle, little and ring finger, and the thumb."""

EXTRA_KEYPOINTS = (
    *(f"{side}_{part}" for side in ("left", "right") for part in ("big_toe", "small_toe", "heel")),
    "neck",
    "head_top",
)
"""The keypoints beside COCO's 17 that a dataset may label. The feet are in the order of `FEET`."""
MIRRORED_EXTRA_KEYPOINTS = [3, 4, 5, 0, 1, 2, 6, 7]


def extra_keypoints(body: Body, poses: Tensor, betas: Tensor | None) -> Float[Tensor, "N 8 3"]:
    """Return `EXTRA_KEYPOINTS` in metres, differentiably, for the arguments of `Body.pose`."""
    vertex_ids = body.derived("extra keypoints", lambda: _extra_vertex_ids(body))
    posed = body.pose(poses, betas, vertex_ids=vertex_ids)
    feet, head_top = posed.vertices.split([6, 1], dim=1)
    neck = posed.joints[:, NECK, None]
    return torch.cat([feet, neck, head_top], dim=1)


def _extra_vertex_ids(body: Body) -> NDArray[np.int64]:
    """Return the vertices (7,) of the feet's six keypoints, and of the top of the head."""
    head_top = _furthest_vertex(body, HEAD, [0, 1, 0])
    columns = np.array([*_foot_columns(body, 0), *_foot_columns(body, 1), head_top])
    return columns - body.num_joints


def landmark_regressor(body: Body) -> NDArray[np.float64]:
    """Return weights (116, J + V) on the posed joints and then the vertices. A landmark that the body lacks is zero."""
    if body.keypoint_regressor is None:
        raise InputError(f"{body.name}: its mesh has no known keypoints; use SMPL, SMPL-X or the open body")
    regressor = np.zeros((COUNT, body.num_joints + len(body.template)))
    regressor[TRUNK_AND_LIMBS] = body.keypoint_regressor
    landmarks = np.arange(COUNT)
    regressor[landmarks[FEET], [*_foot_columns(body, 0), *_foot_columns(body, 1)]] = 1
    if body.num_joints > 24:
        for side, hand in enumerate(HANDS):
            regressor[landmarks[hand], _hand_columns(body, side)] = 1
    if body.face_regressor is not None and len(body.face_regressor) == len(landmarks[FACE]):
        regressor[FACE, body.num_joints :] = body.face_regressor
    return regressor


def _foot_columns(body: Body, side: int) -> list[int]:
    """Return the regressor's columns for the big toe, small toe and heel of the left (0) or right (1) foot."""
    outward = 1 if side == 0 else -1
    big_toe = _furthest_vertex(body, TOES[side], [-0.3 * outward, 0, 1])
    small_toe = _furthest_vertex(body, TOES[side], [2 * outward, 0, 1])
    heel = _furthest_vertex(body, ANKLES[side], [0, -0.7, -1])
    return [big_toe, small_toe, heel]


def _hand_columns(body: Body, side: int) -> list[int]:
    """Return the regressor's columns for the wrist, and for each finger's three joints and its tip."""
    rest_joints = body.joint_regressor @ body.template
    first_of_hand = body.num_joints - FINGER_JOINTS + side * FINGER_JOINTS // 2
    columns = [WRISTS[side]]
    for finger in _FINGER_ORDER:
        knuckle, middle, last = range(first_of_hand + 3 * finger, first_of_hand + 3 * finger + 3)
        tip = _furthest_vertex(body, last, rest_joints[last] - rest_joints[middle])
        columns += [knuckle, middle, last, tip]
    return columns


def _furthest_vertex(body: Body, joint: int, direction: NDArray | list[float]) -> int:
    """Return the regressor's column for the joint's vertex that lies furthest in a direction, at rest."""
    is_carried = body.weights.argmax(axis=1) == joint
    if not is_carried.any():  # The joint leads no vertex, so take those that follow it most.
        is_carried = body.weights[:, joint] >= body.weights[:, joint].max()
    vertex_ids = np.flatnonzero(is_carried)
    return body.num_joints + vertex_ids[(body.template[vertex_ids] @ direction).argmax()]
