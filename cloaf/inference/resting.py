"""The pose of what no keypoint shows: limbs hang, the trunk is upright, and hands are relaxed.

The pose prior cannot give this. It has learned from athletes and dancers, whose mean pose is a crouch.
"""

from typing import NamedTuple

import roma
import torch
from jaxtyping import Bool, Float
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import normalize

from cloaf.body.model import Body
from cloaf.body.skeleton import FINGER_JOINTS, JOINT_NAMES, SHARED_JOINTS
from cloaf.inference.bodies import POSE_WIDTH
from cloaf.inference.landmarks import ANKLES, ELBOWS, FACE, HIPS, KNEES, SHOULDERS, WRISTS, pose_landmarks
from cloaf.inference.observations import Observations
from cloaf.inference.visibility import is_head_up

_LIMB_RESTS = (
    ("hip", (-0.05, 0.0, 0.02), (KNEES, ANKLES)),
    ("knee", (0.12, 0.0, 0.0), (ANKLES,)),
    ("ankle", (0.0, 0.0, 0.0), (ANKLES,)),
    ("shoulder", (0.1, -0.15, -1.25), (ELBOWS, WRISTS)),
    ("elbow", (0.0, -0.35, 0.0), (WRISTS,)),
    ("wrist", (0.0, 0.0, 0.0), ()),
)
"""Each left joint's rotation vector at rest. It rests if none of these keypoints is seen, as a wrist always does."""
_SPINE = ("spine1", "spine2", "spine3")
_UP = (0.0, -1.0, 0.0)
"""In the camera's axes. The camera is taken to be level."""

REST_WEIGHT = 100.0
"""Of a resting joint's squared distance from its rest, in radians."""
LEAN_SIGMA_RAD = 0.1
"""Of a trunk with no legs in view, toward the camera or away from it."""
TILT_SIGMA_RAD = 0.15
"""Of a trunk with no hips in view, across the picture."""


class Resting(NamedTuple):
    """The parts of each row that rest."""

    joints: Bool[Tensor, "N 22"]
    rotvecs: Float[Tensor, "22 3"]
    """The rotations at which they rest."""
    lean: Bool[Tensor, " N"]
    """Nothing shows how far the trunk leans in depth, since both legs are out of view."""
    tilt: Bool[Tensor, " N"]
    """Nothing shows how it tilts across the picture either, since the hips are out of view too."""

    @staticmethod
    def of(observed: Observations) -> "Resting":
        """Return what rests, given that the landmarks with no weight are out of view."""
        is_hidden = observed.weights == 0
        names = JOINT_NAMES[24]
        joints = is_hidden.new_zeros(len(observed), SHARED_JOINTS)
        rotvecs = observed.weights.new_zeros(SHARED_JOINTS, 3)
        for name, (x, y, z), pairs in _LIMB_RESTS:
            for column, (side, sign) in enumerate([("left", 1), ("right", -1)]):
                joint = names.index(f"{side}_{name}")
                joints[:, joint] = is_hidden[:, [pair[column] for pair in pairs]].all(dim=1)
                rotvecs[joint] = rotvecs.new_tensor([x, sign * y, sign * z])

        lacks_legs = is_hidden[:, KNEES + ANKLES].all(dim=1)
        joints[:, [names.index(name) for name in _SPINE]] = lacks_legs[:, None]
        lean = lacks_legs & _has_head_up(observed)
        return Resting(joints, rotvecs, lean, tilt=lean & is_hidden[:, HIPS].all(dim=1))

    def apply(self, body: Body, rotations: Float[Tensor, "N 22 3 3"]) -> Float[Tensor, "N 22 3 3"]:
        """Return joint rotations with the resting parts at rest."""
        rested = torch.where(self.joints[..., None, None], roma.rotvec_to_rotmat(self.rotvecs), rotations)
        rows = self.lean
        if rows.any():
            trunks = _trunk_directions(pose_landmarks(body, rested[rows]))
            up = trunks.new_tensor(_UP)
            in_picture_plane = normalize(trunks * trunks.new_tensor([1, 1, 0]), dim=1)
            # A trunk that points down, under a head that is up, was lifted from made-up keypoints.
            is_free = self.tilt[rows] | (trunks @ up <= 0)
            targets = torch.where(is_free[:, None], up, in_picture_plane)
            rested[rows, 0] = _least_rotations(trunks, targets) @ rested[rows, 0]
        return rested

    def loss(self, rotvecs: Float[Tensor, "N 21 3"], landmarks: Float[Tensor, "N 19 3"]) -> Float[Tensor, ""]:
        """Return the terms that keep the resting parts at rest, for the joints below the root and their landmarks."""
        squared_angles = (rotvecs - self.rotvecs[1:]).square().sum(dim=2)
        across, _, in_depth = _trunk_directions(landmarks).unbind(dim=1)
        joint_loss = REST_WEIGHT * (self.joints[:, 1:] * squared_angles).sum()
        lean_loss = (self.lean * in_depth.square()).sum() / LEAN_SIGMA_RAD**2
        tilt_loss = (self.tilt * across.square()).sum() / TILT_SIGMA_RAD**2
        return joint_loss + lean_loss + tilt_loss


def with_relaxed_hands(body: Body, poses: Float[Tensor, "N D"]) -> Float[Tensor, "N E"]:
    """Return poses that lack fingers with the model's relaxed hands, on a body that has them. Others are unchanged."""
    if body.hand_mean is None or poses.shape[1] > POSE_WIDTH or 3 * body.num_joints <= POSE_WIDTH:
        return poses
    rotvecs = body.joint_rotvecs(poses).clone()
    rotvecs[:, -FINGER_JOINTS:] = torch.tensor(body.hand_mean).view(FINGER_JOINTS, 3).to(poses)
    return rotvecs.flatten(1)


def _has_head_up(observed: Observations) -> Bool[Tensor, " N"]:
    """Return whether each row's face and shoulders are seen, with the face above. Anyone else may be lying."""
    is_seen = observed.weights > 0
    has_both = is_seen[:, FACE].any(dim=1) & is_seen[:, SHOULDERS].any(dim=1)

    def middle(landmarks: list[int]) -> NDArray:
        shares = normalize(is_seen[:, landmarks].float(), p=1, dim=1)
        return (shares[..., None] * observed.keypoints2d[:, landmarks]).sum(dim=1).numpy()

    return has_both & torch.from_numpy(is_head_up(middle(FACE), middle(SHOULDERS)))


def _trunk_directions(landmarks: Float[Tensor, "N 19 3"]) -> Float[Tensor, "N 3"]:
    """Return the unit vectors from the middle of the hips to the middle of the shoulders."""
    return normalize(landmarks[:, SHOULDERS].mean(dim=1) - landmarks[:, HIPS].mean(dim=1), dim=1)


def _least_rotations(sources: Float[Tensor, "N 3"], targets: Float[Tensor, "N 3"]) -> Float[Tensor, "N 3 3"]:
    """Return the smallest rotations that take unit vectors to others."""
    axes = torch.linalg.cross(sources, targets)
    angles = torch.atan2(axes.norm(dim=1), (sources * targets).sum(dim=1))
    return roma.rotvec_to_rotmat(normalize(axes, dim=1) * angles[:, None])
