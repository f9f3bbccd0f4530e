"""Body, hands and face: which vertices and which bones belong to each."""

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays

BODY, LEFT_HAND, RIGHT_HAND, FACE, FEATURES = range(5)
"""`FEATURES` is the part of the face round the eyes and the mouth."""
HANDS = (LEFT_HAND, RIGHT_HAND)
FEATURE_RADIUS_M = 0.015
_ROOTS = {20: LEFT_HAND, 21: RIGHT_HAND, 15: FACE}
_EYES_AND_MOUTH = slice(19, None)


def regions_of_joints(parents: NDArray[np.int64]) -> NDArray[np.uint8]:
    """Return the region (J,) of each joint."""
    regions = np.full(len(parents), BODY, np.uint8)
    for joint in range(1, len(parents)):
        regions[joint] = _ROOTS.get(joint, regions[parents[joint]])
    return regions


def regions_of_vertices(body: BodyArrays) -> NDArray[np.uint8]:
    """Return the region (V,) of each vertex, which is that of the joint with its largest weight."""
    return body.derived("regions", lambda: _label_vertices(body))


def _label_vertices(body: BodyArrays) -> NDArray[np.uint8]:
    """Compute `regions_of_vertices`."""
    regions = regions_of_joints(body.parents)[body.weights.argmax(axis=1)]
    if body.face_regressor is not None:
        landmarks = (body.face_regressor @ body.template)[_EYES_AND_MOUTH]
        distances = np.linalg.norm(body.template[:, None] - landmarks, axis=2).min(axis=1)
        regions[distances < FEATURE_RADIUS_M] = FEATURES
    return regions
