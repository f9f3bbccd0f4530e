"""The landmarks that bodies are fitted to: COCO's 17 keypoints, followed by the left and the right toes."""

from collections.abc import Iterable

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.skeleton import NUM_KEYPOINTS, TOES

NUM_LANDMARKS = NUM_KEYPOINTS + len(TOES)

# COCO's numbers. Each pair is left, then right.
NOSE = 0
EYES = [1, 2]
EARS = [3, 4]
SHOULDERS = [5, 6]
ELBOWS = [7, 8]
WRISTS = [9, 10]
HIPS = [11, 12]
KNEES = [13, 14]
ANKLES = [15, 16]
FACE = [NOSE, *EYES, *EARS]
ARMS = [*SHOULDERS, *ELBOWS, *WRISTS]
LEGS = [*HIPS, *KNEES, *ANKLES]

POSING_BATCH = 256
_LANDMARK_ROWS = [*range(NUM_KEYPOINTS), *(NUM_KEYPOINTS + joint for joint in TOES)]
"""Where the landmarks are in `Body.landmarks`, which has the keypoints and then all the joints."""


def pose_landmarks(body: Body, poses: Tensor, betas: Tensor | None = None) -> Float[Tensor, "N 19 3"]:
    """Return the landmarks of posed bodies in metres, differentiably."""
    return body.landmarks(poses, betas)[:, _LANDMARK_ROWS]


def keypoints_and_joints(body: Body, poses: Tensor, betas: Tensor) -> tuple[Tensor, Tensor]:
    """Return the keypoints (N, 17, 3) and joints (N, J, 3) in metres, in bounded memory for any number of rows."""
    batches = zip(poses.split(POSING_BATCH), betas.split(POSING_BATCH), strict=True)
    points = torch.cat([body.landmarks(*batch) for batch in batches])
    return points[:, :NUM_KEYPOINTS], points[:, NUM_KEYPOINTS:]


def pad_landmarks(keypoints: NDArray) -> NDArray:
    """Return 17 or 19 rows (K, 3) as (19, 3). Missing toes are zeros, and so have no confidence."""
    return np.pad(keypoints, ((0, NUM_LANDMARKS - len(keypoints)), (0, 0)))


def stack_landmarks(per_person: Iterable[NDArray | None]) -> NDArray:
    """Return people's landmarks as one array (N, 19, 3), with zeros for those who have none."""
    rows = [np.zeros((NUM_LANDMARKS, 3)) if landmarks is None else landmarks for landmarks in per_person]
    return np.array(rows).reshape(-1, NUM_LANDMARKS, 3)
