"""The whole-body landmarks that OpenPose finds, on a body model."""

import numpy as np
from numpy.typing import NDArray

from cloaf.body.model import Body
from cloaf.body.skeleton import FINGER_JOINTS, TOES, WRISTS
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
_ANKLES = (7, 8)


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
    heel = _furthest_vertex(body, _ANKLES[side], [0, -0.7, -1])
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
