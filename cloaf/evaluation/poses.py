"""The two sides of an evaluation: estimated poses, and their ground truth."""

from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.poses import PoseRows
from cloaf.hps.camera import project


@dataclass(kw_only=True, eq=False)
class Estimates(PoseRows[Tensor]):
    intrinsics: Tensor | None = None
    """With `trans`, where the bodies are in their images."""

    def pixels(self, body: Body) -> NDArray | None:
        """(N, 17, 2) the bodies' keypoints in their images, if their cameras are known."""
        if self.trans is None or self.intrinsics is None or body.keypoint_regressor is None:
            return None
        points = body.keypoints(self.poses, self.betas, self.trans)
        return project(points, self.intrinsics.to(points)).numpy()

    poses: Tensor = field(kw_only=False)  # OLD: pass it by name
    betas: Tensor = field(kw_only=False)  # OLD: pass it by name
    _replace = replace  # OLD: use dataclasses.replace

    def __getitem__(self, part: slice) -> tuple[Tensor, ...]:  # OLD: use .poses and .betas
        return (self.poses, self.betas)[part]


@dataclass(kw_only=True, eq=False)
class GroundTruth(PoseRows[Tensor]):
    """Rows in the order that the protocol measures them."""

    tracks: NDArray[np.int64] = field()
    frames: NDArray[np.int64] = field()
    genders: NDArray[np.str_]
    sequences: NDArray[np.str_]
    extra_joints: Float[Tensor, "N 19 3"] | None = None
    """For HMR2.0's protocol, which has these in place of posed bodies."""
    keypoints3d: Float[Tensor, "N 17 4"] | None = None
    """For a set with 3D keypoints and no poses: x, y, z in metres and a confidence, in the estimates' axes."""
