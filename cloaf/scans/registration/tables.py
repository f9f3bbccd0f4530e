"""What registration needs to know of a body model. It is computed once, for all frames."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body import landmarks
from cloaf.body.model import Body
from cloaf.body.regions import HANDS, regions_of_vertices
from cloaf.body.skeleton import FINGER_JOINTS, HEAD, JAW, WRISTS, limbs_of_joints
from cloaf.body.surfaces import mesh_geometry, sample_surface
from cloaf.io.bodies import FAMILIES
from cloaf.scans.generated import FINGER_CURL, THUMB_CURL

NUM_SKIN_POINTS = 1000
NUM_HAND_POINTS = 100
FACE_WEIGHT_FOR_BODY = 0.1
"""The face's landmarks turn the head. They are many, and must not outweigh the limbs."""
LOWER_LEGS = (4, 5, 7, 8, 10, 11)


class BodyTables:
    """Index sets and weights for one body, in float32.

    Attributes:
        joint_groups: the joints that the stages free together, by name. The root's group is first.
        relaxed_pose: (J, 3) axis-angle, which is zero but for relaxed fingers.
        fists: (2, J, 3) what a left and a right fist add to that pose.
        landmark_vertices: (M,) the ids of the vertices that any landmark depends on.
        landmark_regressor: (116, J + M) from the joints, followed by those vertices, to the landmarks.
        landmark_weights: (116,) for the stages of the `body`, the `hands` and the `face`.
        skin_vertices: (P,) the ids of the vertices that are matched to a scan. Only `with_hands` are some on those.
        skin_normals: (P, 3) their normals in the rest pose.
        skin_joints: (P,) the joint that moves each of them most.
        may_touch: (P, P) a mask of the pairs of them in which the two are on different legs, below the knees.
    """

    def __init__(self, body: Body, with_hands: bool) -> None:
        num_joints = body.num_joints
        self.joint_groups = _joint_groups(body)
        self.relaxed_pose = torch.zeros(num_joints, 3)
        if body.hand_mean is not None and self.joint_groups["fingers"]:
            self.relaxed_pose[-FINGER_JOINTS:] = torch.from_numpy(body.hand_mean).view(FINGER_JOINTS, 3)
        self.fists = torch.zeros(2, num_joints, 3)
        if self.joint_groups["fingers"]:
            self.fists[:, -FINGER_JOINTS:] = _closing_of_hands(self.relaxed_pose[-FINGER_JOINTS:])

        # Only the vertices that are used are ever skinned, so the regressor keeps only their columns.
        regressor = landmarks.landmark_regressor(body)
        self.landmark_vertices = np.flatnonzero(regressor[:, num_joints:].any(axis=0))
        columns = np.concatenate([np.arange(num_joints), num_joints + self.landmark_vertices])
        self.landmark_regressor = torch.from_numpy(regressor[:, columns]).float()
        self.landmark_weights = _landmark_weights(body_has=np.count_nonzero(regressor, axis=1) > 0)

        self.skin_vertices = _skin_vertices(body, with_hands)
        rest_normals = np.asarray(mesh_geometry(body.template, body.faces).normals)
        self.skin_normals = torch.from_numpy(rest_normals[self.skin_vertices]).float()
        self.skin_joints = body.weights[self.skin_vertices].argmax(axis=1)
        limbs = limbs_of_joints(body.parents)[self.skin_joints]
        is_low = np.isin(self.skin_joints, LOWER_LEGS)
        self.may_touch = torch.from_numpy(is_low[:, None] & is_low & (limbs[:, None] != limbs))


def _joint_groups(body: Body) -> dict[str, list[int]]:
    """Return the joints of each group. A group that the body lacks is empty."""
    family = FAMILIES[body.num_joints]
    fingers = range(body.num_joints - FINGER_JOINTS, body.num_joints)
    return {
        "root": [0],
        "head": [HEAD],
        "wrists": list(WRISTS),
        "jaw": [JAW] if family == "smplx" else [],
        "fingers": [] if family == "smpl" else list(fingers),
        "body": [joint for joint in range(1, min(WRISTS)) if joint != HEAD],
    }


def _landmark_weights(body_has: NDArray[np.bool_]) -> dict[str, Tensor]:
    """Return the weights (116,) for each kind of stage, given a mask of the landmarks that the body has."""
    weights = {name: np.zeros(landmarks.COUNT) for name in ("body", "hands", "face")}
    weights["body"][landmarks.TRUNK_AND_LIMBS] = 1
    weights["body"][landmarks.FEET] = 1
    weights["body"][landmarks.KNUCKLES] = 1  # They turn the wrists, whatever the fingers do.
    weights["body"][landmarks.FACE] = FACE_WEIGHT_FOR_BODY
    for hand in landmarks.HANDS:
        weights["hands"][hand] = 1
    weights["face"][landmarks.FACE] = 1
    return {name: torch.from_numpy(values * body_has).float() for name, values in weights.items()}


def _closing_of_hands(relaxed: Tensor) -> Tensor:
    """Return the changes (2, 30, 3) to both hands' relaxed fingers (30, 3) that close the left hand, and the right."""
    # The axes are the hand, the finger with the thumb last, its joint, and x, y and z.
    closed = torch.zeros(2, 5, 3, 3)
    closed[:, :4, :, 2] = -torch.tensor(FINGER_CURL)
    closed[:, 4, :, 1] = torch.tensor(THUMB_CURL)
    closed[1] *= -1  # The right hand mirrors the left.
    changes = closed - relaxed.view_as(closed)
    is_own_hand = torch.eye(2).view(2, 2, 1, 1, 1)
    return (is_own_hand * changes).flatten(1, 3)


def _skin_vertices(body: Body, with_hands: bool) -> NDArray[np.int64]:
    """Return the ids of vertices that are spread evenly by area. Scans blur the hands, so those are optional."""
    rng = np.random.default_rng(0)
    is_on_hand = np.isin(regions_of_vertices(body), HANDS)
    vertices = sample_surface(body.template, body.faces, NUM_SKIN_POINTS, rng).nearest_corners()
    vertices = vertices[~is_on_hand[vertices]]
    if with_hands:
        hand_faces = body.faces[is_on_hand[body.faces[:, 0]]]
        vertices = np.r_[vertices, sample_surface(body.template, hand_faces, NUM_HAND_POINTS, rng).nearest_corners()]
    return np.unique(vertices)
