"""The conventions under which published figures are measured.

Papers differ in which joints they compare, which point they call the pelvis, and which frames they keep. Their
figures can be compared only under one such protocol.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from cloaf.body.model import Body, PosedBody
from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.errors import InputError
from cloaf.evaluation.settings import EvaluationSettings
from cloaf.io.bodies import chosen_path, find_beside, load_body, read_regressor

SMPL_JOINTS = 24

# SPIN, VIBE and WHAM regress Human3.6M's 17 joints from the mesh, and compare the 14 that LSP has too.
H36M_TO_J14 = [6, 5, 4, 1, 2, 3, 16, 15, 14, 11, 12, 13, 8, 10]
H36M_PELVIS = 0
J14_HIPS = [2, 3]

# HMR2.0 regresses 19 joints, which are rows 25 to 43 of its 44. It compares rows 25 to 37 and 43, about row 39.
J19_TO_J14 = [*range(13), 18]
J19_PELVIS = 14


class _RegressorFile(NamedTuple):
    """A joint regressor that users take from another project."""

    name: str
    num_joints: int
    origin: str


H36M_FILE = _RegressorFile("J_regressor_h36m.npy", num_joints=17, origin="SPIN's")
J19_FILE = _RegressorFile("SMPL_to_J19.pkl", num_joints=19, origin="4D-Humans'")


@dataclass(frozen=True)
class Protocol:
    """One paper's conventions."""

    name: str
    pelvis: Literal["joint", "h36m", "hips", "j19"]
    """What is subtracted: the body's root joint, Human3.6M's pelvis, the middle of the 14 joints' hips, or the pelvis
    of HMR2.0's 19 joints. With the last, the true joints are those that the dataset stores."""
    gendered: bool = True
    """Whether the truth is posed on the model of the person's gender. Predictions are always neutral."""
    centres_vertices: bool = True
    """Whether the pelvis is subtracted from the vertices too, for PVE."""
    needs_valid_camera: bool = True
    """Whether frames with an invalid camera pose are left out."""
    needs_detections: bool = False
    """Whether a frame needs over 6 of its 12 limb keypoints detected with a confidence above 0.3."""
    accel_across_tracks: bool = False
    """Whether the acceleration is also taken over the joins between tracks, and over gaps."""
    accel_unit: Literal["mm/frame^2", "m/s^2"] = "mm/frame^2"


PROTOCOLS = {
    "body": Protocol("body", pelvis="joint"),
    "spin": Protocol("spin", pelvis="h36m", centres_vertices=False),
    "vibe": Protocol(
        "vibe",
        pelvis="hips",
        gendered=False,
        centres_vertices=False,
        needs_valid_camera=False,
        needs_detections=True,
        accel_across_tracks=True,
    ),
    "wham": Protocol("wham", pelvis="hips", needs_valid_camera=False, needs_detections=True, accel_unit="m/s^2"),
    "hmr2": Protocol("hmr2", pelvis="j19", gendered=False),
}


@dataclass(frozen=True)
class Evaluator:
    """A protocol with the body models and the joint regressor that it needs."""

    protocol: Protocol
    body: Body
    """The model that the estimates are posed on."""
    truth_bodies: dict[str, Body]
    """The models that the ground truth is posed on, by gender. There are none if it has no poses."""
    joint_regressor: Float[Tensor, "R V"] | None = None
    """Without one, the body's own joints are compared."""

    @property
    def num_joints(self) -> int:
        """How many joints are compared. The fingers and the face of SMPL-H and SMPL-X are not."""
        if self.joint_regressor is not None:
            return len(H36M_TO_J14)
        return SMPL_JOINTS if self.body.num_joints == SMPL_JOINTS else SHARED_JOINTS

    def joints_and_vertices(self, posed: PosedBody) -> tuple[Float[Tensor, "N K 3"], Float[Tensor, "N V 3"]]:
        """Return the joints and the vertices that are compared, in metres. The joints are about the pelvis."""
        joints, pelvis = self._joints_and_pelvis(posed)
        vertices = posed.vertices - pelvis if self.protocol.centres_vertices else posed.vertices
        return joints - pelvis, vertices

    def _joints_and_pelvis(self, posed: PosedBody) -> tuple[Float[Tensor, "N K 3"], Float[Tensor, "N 1 3"]]:
        """Return the protocol's joints, and the point that it calls the pelvis."""
        if self.joint_regressor is None:
            return posed.joints[:, : self.num_joints], posed.joints[:, :1]

        regressed = self.joint_regressor.to(posed.vertices) @ posed.vertices
        if self.protocol.pelvis == "j19":
            return regressed[:, J19_TO_J14], regressed[:, J19_PELVIS, None]
        joints = regressed[:, H36M_TO_J14]
        if self.protocol.pelvis == "h36m":
            return joints, regressed[:, H36M_PELVIS, None]
        return joints, joints[:, J14_HIPS].mean(dim=1, keepdim=True)


def centred_j19(joints: Float[Tensor, "N 19 3"]) -> Float[Tensor, "N 14 3"]:
    """Return those of HMR2.0's 19 joints that it compares, about their pelvis."""
    return joints[:, J19_TO_J14] - joints[:, J19_PELVIS, None]


def load_evaluator(settings: EvaluationSettings, body: Body, body_path: Path | None, genders: set[str]) -> Evaluator:
    """Load what the settings' protocol needs for people of these genders, or say what is missing.

    Nothing is ever substituted, since the figures would then look comparable with published ones and not be.
    """
    protocol = PROTOCOLS[settings.protocol]
    body_path = chosen_path(body_path)
    truth_bodies = dict.fromkeys(genders, body)
    if protocol.gendered:
        for gender in sorted(genders - {"neutral"}):
            truth_bodies[gender] = _load_gendered_body(protocol, gender, body, body_path)

    if protocol.pelvis == "joint":
        return Evaluator(protocol, body, truth_bodies)
    joint_regressor = _load_joint_regressor(protocol, settings.joint_regressor, body, body_path)
    return Evaluator(protocol, body, truth_bodies, joint_regressor)


def _load_gendered_body(protocol: Protocol, gender: str, body: Body, body_path: Path | None) -> Body:
    """Return the male or the female SMPL model, from the folder that the body came from."""
    if body_path is None or not body_path.is_dir():
        raise InputError(
            f"protocol `{protocol.name}` poses the truth on the {gender} model, but the body is {body.name} alone; "
            "pass the folder that holds all three SMPL models as `--body`"
        )
    return load_body(body_path, gender=gender, family="smpl")


def _load_joint_regressor(
    protocol: Protocol, path: Path | None, body: Body, body_path: Path | None
) -> Float[Tensor, "R V"]:
    """Return the protocol's joint regressor, from `path` or else from beside the body."""
    if body.is_open:
        raise InputError(
            f"protocol `{protocol.name}` regresses joints from SMPL's vertices; pass `--body`, or use protocol `body`"
        )
    file = J19_FILE if protocol.pelvis == "j19" else H36M_FILE
    if path is None and body_path is not None:
        path = find_beside(body_path, file.name)
    if path is None:
        raise InputError(
            f"protocol `{protocol.name}` needs {file.name}, which is not with {body_path}; "
            f"take it from {file.origin} data download and put it there, or set `eval.joint_regressor`"
        )
    return torch.from_numpy(read_regressor(path, (file.num_joints, len(body.template))))
