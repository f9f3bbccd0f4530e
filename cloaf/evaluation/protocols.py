"""The conventions under which published figures are measured.

Papers differ in which joints they compare, which point they call the pelvis, and which frames they keep. Their
figures can be compared only under one such protocol.
"""

from dataclasses import dataclass
from typing import Literal

from jaxtyping import Float
from torch import Tensor

SMPL_HIPS = [1, 2]

# SPIN, VIBE and WHAM regress Human3.6M's 17 joints from the mesh, and compare the 14 that LSP has too.
H36M_TO_J14 = [6, 5, 4, 1, 2, 3, 16, 15, 14, 11, 12, 13, 8, 10]
H36M_PELVIS = 0
J14_HIPS = [2, 3]

# HMR2.0 regresses 19 joints, which are rows 25 to 43 of its 44. It compares rows 25 to 37 and 43, about row 39.
J19_TO_J14 = [*range(13), 18]
J19_PELVIS = 14


@dataclass(frozen=True)
class Protocol:
    """One paper's conventions."""

    name: str
    pelvis: Literal["joint", "hip_joints", "h36m", "hips", "j19"]
    """What is subtracted: the skeleton's root, the middle of its hips, Human3.6M's pelvis, the middle of the 14 joints'
    hips, or the pelvis of HMR2.0's 19 joints. With the last, the true joints are those that the dataset stores."""
    gendered: bool = True
    """Whether the truth is posed on the model of the person's gender."""
    gendered_predictions: bool = False
    """Whether a file of predictions may state its genders. Otherwise predictions are posed on the neutral model."""
    centres_vertices: bool = True
    """Whether the pelvis is subtracted from the vertices too, for PVE."""
    needs_valid_camera: bool = True
    """Whether frames with an invalid camera pose are left out."""
    needs_detections: bool = False
    """Whether a frame needs over 6 of its 12 limb keypoints detected with a confidence above 0.3."""
    window: int = 1
    """A track's kept frames are scored in whole windows of this many, and those that are left over are not."""
    accel_across: Literal["nothing", "gaps", "tracks"] = "nothing"
    """What the acceleration is also taken across: the gaps in a track, or those and the joins between tracks."""
    accel_neighbours: int = 1
    """A frame's acceleration counts if it has this many neighbours on each side."""
    accel_unit: Literal["mm/frame^2", "m/s^2"] = "mm/frame^2"

    @property
    def uses_skeleton(self) -> bool:
        """Whether the body's own joints are compared, and not those of another project's regressor."""
        return self.pelvis in ("joint", "hip_joints")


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
        window=16,
        accel_across="tracks",
    ),
    # WHAM takes second differences over a track's kept frames, and then drops the first and the last of them.
    "wham": Protocol(
        "wham",
        pelvis="hips",
        needs_valid_camera=False,
        needs_detections=True,
        accel_across="gaps",
        accel_neighbours=2,
        accel_unit="m/s^2",
    ),
    "hmr2": Protocol("hmr2", pelvis="j19", gendered=False),
    # EMDB's own code has no acceleration error, so that is the one which WHAM reports on EMDB.
    "emdb": Protocol(
        "emdb",
        pelvis="hip_joints",
        gendered_predictions=True,
        accel_across="gaps",
        accel_neighbours=2,
        accel_unit="m/s^2",
    ),
}


def centred_j19(joints: Float[Tensor, "N 19 3"]) -> Float[Tensor, "N 14 3"]:
    """Return those of HMR2.0's 19 joints that it compares, about their pelvis."""
    return joints[:, J19_TO_J14] - joints[:, J19_PELVIS, None]
