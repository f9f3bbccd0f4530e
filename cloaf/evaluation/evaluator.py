"""Posing estimates and their ground truth so that a protocol can compare them, also across SMPL, SMPL-H and SMPL-X."""

from dataclasses import dataclass, field

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.model import Body, PosedBody
from cloaf.body.skeleton import SHARED_JOINTS, SMPL_JOINTS, SMPLX_JOINTS
from cloaf.evaluation.poses import Estimates
from cloaf.evaluation.protocols import (
    H36M_PELVIS,
    H36M_TO_J14,
    J14_HIPS,
    J19_PELVIS,
    J19_TO_J14,
    SMPL_HIPS,
    Protocol,
)


@dataclass(frozen=True)
class Evaluator:
    """A protocol with the body models and the regressors that it needs."""

    protocol: Protocol
    body: Body
    """The model that the estimates are posed on, unless they state their genders."""
    truth_bodies: dict[str, Body]
    """The models that the ground truth is posed on, by gender. There are none if it has no poses."""
    joint_regressor: Float[Tensor, "R V"] | None = None
    """It gives the protocol's joints from SMPL's posed vertices. Without one, the body's own joints are compared."""
    smplx_to_smpl: Float[Tensor, "V X"] | None = None
    """A sparse matrix that gives SMPL's vertices as weighted sums of SMPL-X's."""
    stated_bodies: dict[str, Body] = field(default_factory=dict)
    """The models for estimates that state their genders, by gender."""

    @property
    def num_joints(self) -> int:
        """How many joints are compared. The fingers and the face of SMPL-H and SMPL-X are not."""
        if not self.protocol.uses_skeleton:
            return len(H36M_TO_J14)
        has_smpl_joints = self.joint_regressor is not None or self.body.num_joints == SMPL_JOINTS
        return SMPL_JOINTS if has_smpl_joints else SHARED_JOINTS

    def bodies_of(self, estimates: Estimates) -> list[tuple[Body, NDArray[np.bool_]]]:
        """Return each model that some of the estimates are posed on, with a mask (N,) of those rows."""
        if estimates.genders is None:
            return [(self.body, np.ones(len(estimates), bool))]
        return [(self.stated_bodies[gender], estimates.genders == gender) for gender in np.unique(estimates.genders)]

    def keypoints2d(self, estimates: Estimates) -> Float[NDArray, "N 17 2"] | None:
        """Return the estimates' COCO keypoints in pixels, or None if their cameras or their keypoints are unknown."""
        keypoints2d = np.zeros((len(estimates), 17, 2))
        for body, rows in self.bodies_of(estimates):
            projected = estimates.take(rows).keypoints2d(body)
            if projected is None:
                return None
            keypoints2d[rows] = projected
        return keypoints2d

    def joints_and_vertices(self, posed: PosedBody) -> tuple[Float[Tensor, "N K 3"], Float[Tensor, "N V 3"]]:
        """Return the joints and the vertices that are compared, in metres. The joints are about the pelvis."""
        vertices = self._vertices(posed)
        if self.joint_regressor is None:
            all_joints = posed.joints[:, : self.num_joints]
        else:
            all_joints = self.joint_regressor.to(vertices) @ vertices
        joints, pelvis = self._joints_and_pelvis(all_joints)
        if self.protocol.centres_vertices:
            vertices = vertices - pelvis
        return joints - pelvis, vertices

    def _vertices(self, posed: PosedBody) -> Float[Tensor, "N V 3"]:
        """Return a body's vertices, on SMPL's mesh if SMPL-X has to be compared there."""
        if self.smplx_to_smpl is None or posed.joints.shape[1] != SMPLX_JOINTS:
            return posed.vertices
        # A sparse product takes no batch, so the bodies go side by side.
        side_by_side = posed.vertices.transpose(0, 1).flatten(1)
        smpl_vertices = torch.sparse.mm(self.smplx_to_smpl.to(side_by_side.dtype), side_by_side)
        return smpl_vertices.unflatten(1, (-1, 3)).transpose(0, 1)

    def _joints_and_pelvis(self, joints: Tensor) -> tuple[Float[Tensor, "N K 3"], Float[Tensor, "N 1 3"]]:
        """Return the protocol's choice among a skeleton's or a regressor's joints, and what it calls the pelvis."""
        match self.protocol.pelvis:
            case "joint":
                return joints, joints[:, :1]
            case "hip_joints":
                return joints, joints[:, SMPL_HIPS].mean(dim=1, keepdim=True)
            case "j19":
                return joints[:, J19_TO_J14], joints[:, J19_PELVIS, None]
            case "h36m":
                return joints[:, H36M_TO_J14], joints[:, H36M_PELVIS, None]
            case "hips":
                j14 = joints[:, H36M_TO_J14]
                return j14, j14[:, J14_HIPS].mean(dim=1, keepdim=True)
