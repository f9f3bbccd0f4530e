"""The conventions under which published figures are measured, by name."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import torch
from jaxtyping import Float
from torch import Tensor

from cloaf.body.model import Body, PosedBody
from cloaf.errors import InputError
from cloaf.io.bodies import chosen_path, find_beside, load_body, read_regressor

ProtocolName = Literal["body", "spin", "vibe", "wham", "hmr2"]
H36M_TO_J14 = [6, 5, 4, 1, 2, 3, 16, 15, 14, 11, 12, 13, 8, 10]
H36M_FILE = "J_regressor_h36m.npy"
J19_FILE = "SMPL_to_J19.pkl"
J19_SCORED, J19_PELVIS = [*range(13), 18], 14
"""Rows 25 to 37 and 43, and row 39, of HMR2.0's 44 joints."""


@dataclass(frozen=True)
class Protocol:
    name: str
    pelvis: Literal["joint", "h36m", "hips", "j19"]
    """What is subtracted: the body's root, row 0 of the H36M regressor, the middle of the 14 joints' hips, or the
    pelvis of HMR2.0's 19 joints. With the last, the true joints are those that the dataset stores."""
    gendered: bool = True
    """Whether the truth is posed on the model of the person's gender. Predictions are always neutral."""
    centred_vertices: bool = True
    trusted_only: bool = True
    """Whether frames with an invalid camera are left out."""
    seen_only: bool = False
    """Whether a frame needs over 6 of its 12 limb keypoints detected with a confidence above 0.3."""
    across_tracks: bool = False
    """Whether acceleration runs over the joins between tracks."""
    accel_unit: Literal["mm/frame^2", "m/s^2"] = "mm/frame^2"


PROTOCOLS = {
    "body": Protocol("body", "joint"),
    "spin": Protocol("spin", "h36m", centred_vertices=False),
    "vibe": Protocol(
        "vibe", "hips", gendered=False, centred_vertices=False, trusted_only=False, seen_only=True, across_tracks=True
    ),
    "wham": Protocol("wham", "hips", trusted_only=False, seen_only=True, accel_unit="m/s^2"),
    "hmr2": Protocol("hmr2", "j19", gendered=False),
}


@dataclass(frozen=True)
class Evaluator:
    """A protocol with the files that it needs."""

    protocol: Protocol
    body: Body
    truth_bodies: dict[str, Body]
    """By gender; empty where there is no 3D truth."""
    regressor: Float[Tensor, "R V"] | None = None

    def centred(self, posed: PosedBody) -> tuple[Float[Tensor, "N K 3"], Float[Tensor, "N V 3"]]:
        """The joints and vertices that are compared."""
        if self.regressor is None:
            joints = posed.joints[:, : 24 if posed.joints.shape[1] == 24 else 22]
            pelvis = joints[:, :1]
        elif self.protocol.pelvis == "j19":
            joints = self.regressor.to(posed.vertices) @ posed.vertices
            joints, pelvis = joints[:, J19_SCORED], joints[:, J19_PELVIS, None]
        else:
            h36m = self.regressor.to(posed.vertices) @ posed.vertices
            joints = h36m[:, H36M_TO_J14]
            pelvis = h36m[:, :1] if self.protocol.pelvis == "h36m" else joints[:, 2:4].mean(1, keepdim=True)
        return joints - pelvis, posed.vertices - pelvis * self.protocol.centred_vertices


def evaluator_for(
    name: str, body: Body, body_path: Path | None, genders: set[str], regressor: Path | None
) -> Evaluator:
    """Gather what a protocol needs, or say what is missing. Nothing is ever substituted."""
    protocol, chosen = PROTOCOLS[name], chosen_path(body_path)
    bodies = dict.fromkeys(genders, body)
    for gender in sorted(genders - {"neutral"}) if protocol.gendered else ():
        if chosen is None or not chosen.is_dir():
            raise InputError(
                f"protocol `{name}` poses the truth on the {gender} model, but the body is {body.name} alone; "
                "pass the folder that holds all three SMPL models as `--body`"
            )
        bodies[gender] = load_body(chosen, gender=gender, family="smpl")
    if protocol.pelvis == "joint":
        return Evaluator(protocol, body, bodies)
    if body.is_open:
        raise InputError(
            f"protocol `{name}` regresses joints from SMPL's vertices; pass `--body`, or use protocol `body`"
        )
    file, rows, origin = (J19_FILE, 19, "4D-Humans'") if protocol.pelvis == "j19" else (H36M_FILE, 17, "SPIN's")
    if (path := regressor or (chosen and find_beside(chosen, file))) is None:
        raise InputError(
            f"protocol `{name}` needs {file}, which is not with {chosen}; "
            f"take it from {origin} data download and put it there, or set `eval.joint_regressor`"
        )
    return Evaluator(protocol, body, bodies, torch.from_numpy(read_regressor(path, (rows, len(body.template)))))
