"""The two sides of an evaluation: estimated poses, and their ground truth. Both are on the CPU."""

from dataclasses import dataclass, field

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.poses import PoseRows
from cloaf.hps.camera import project


@dataclass(kw_only=True, eq=False)
class Estimates(PoseRows[Tensor]):
    """Predicted bodies, in the axes of their cameras."""

    intrinsics: Float[Tensor, "N 3 3"] | None = None
    """Each row's pinhole camera, in the pixels of its whole image. With `trans`, it places the body in that image."""
    genders: NDArray[np.str_] | None = None
    """(N,) which of an `Evaluator`'s `stated_bodies` each row is posed on. Without these, all are on its `body`."""

    def keypoints2d(self, body: Body) -> Float[NDArray, "N 17 2"] | None:
        """Return the bodies' COCO keypoints in pixels, or None if their cameras or their keypoints are unknown."""
        if self.trans is None or self.intrinsics is None or body.keypoint_regressor is None:
            return None
        keypoints3d = body.keypoints(self.poses, self.betas, self.trans)
        return project(keypoints3d, self.intrinsics.to(keypoints3d)).numpy()

    @torch.no_grad()
    def centred_vertices(self, body: Body) -> Float[Tensor, "N V 3"]:
        """Return the meshes, in metres from their pelvises."""
        posed = body.pose(self.poses, self.betas)
        return posed.vertices - posed.joints[:, :1]


@dataclass(kw_only=True, eq=False)
class GroundTruth(PoseRows[Tensor]):
    """What estimates are measured against, sorted by track and then by frame."""

    # A bare `field()` removes the default of None that these two have in `PoseRows`.
    tracks: NDArray[np.int64] = field()
    frames: NDArray[np.int64] = field()
    genders: NDArray[np.str_]
    """(N,) which of an `Evaluator`'s `truth_bodies` each row is posed on."""
    sequences: NDArray[np.str_]
    """(N,) the names of the videos. They are empty for photos."""
    extra_joints: Float[Tensor, "N 19 3"] | None = None
    """For HMR2.0's protocol, which measures against these stored joints and not against posed bodies. In metres."""
    keypoints3d: Float[Tensor, "N 17 4"] | None = None
    """For a set with 3D keypoints and no poses: x, y, z in metres and a confidence, in the estimates' axes."""
