"""The result of inference."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.poses import concatenate_rows


@dataclass(frozen=True)
class Inferred:
    """One row for each person and frame, in camera space: +x right, +y down, +z away, in metres."""

    poses: Float[Tensor, "N D"]
    """Axis-angle rotations in radians, with the root's in the camera's axes. D is 72, but SMPL-H and SMPL-X have
    three for each of their joints."""
    betas: Float[Tensor, "N B"]
    """B is 10, or as many as a regressor predicts."""
    trans: Float[Tensor, "N 3"]
    intrinsics: Float[Tensor, "N 3 3"]
    """The camera, in pixels, that projects each body onto its image."""
    joints: Float[Tensor, "N J 3"]
    keypoints2d: Float[Tensor, "N 17 2"]
    """The body's COCO keypoints projected through `intrinsics`, in the upright image's pixels."""
    status: NDArray[np.str_]
    """(N,) as for `untangle`. Without the repair, `failed` marks the rows that collide."""
    image: NDArray[np.str_]
    """(N,) file names, relative to the folder that was given."""
    track_ids: NDArray[np.int64]
    """(N,) which person each row shows. In photos, everyone has a track of their own."""
    frame_ids: NDArray[np.int64]
    """(N,) the frame's number in a video, or the image's in a folder."""
    annotation_ids: NDArray[np.int64]
    """(N,) the person's id in a COCO file, or else -1."""
    boxes: NDArray[np.float64]
    """(N, 3) centre x, y and side of a square around the person."""
    observed: NDArray[np.float64]
    """(N, 17, 3) the keypoints that were detected or given, with their confidence, which is zero out of view."""
    unreadable: tuple[str, ...] = ()
    """What was wrong with each file of a folder that had to be left out."""
    confidence: NDArray[np.float64] | None = None
    """(N,) from 0 to 1, that a person is there and has been seen well. It is 1 for those whom the user has located."""
    keypoint_confidence: NDArray[np.float64] | None = None
    """(N, 17) that each of `keypoints2d` is right: the detector's confidence, lowered by the reprojection error."""
    times: NDArray[np.float64] | None = None
    """(N,) seconds, in a video."""
    unrepaired: Float[Tensor, "N D"] | None = None
    """The poses before the repair."""
    strict: NDArray[np.bool_] | None = None
    """(N,) if strict meshes have been written: the rows that have one."""
    joints_seen: NDArray[np.bool_] | None = None
    """(N, J) which of `joints` the observed keypoints show. The others are guesses."""

    def __len__(self) -> int:
        return len(self.status)

    @staticmethod
    def join(parts: list["Inferred"]) -> "Inferred":
        """Return the rows of one or more results, one after another. A column that any of them lacks is None."""
        unreadable = tuple(fault for part in parts for fault in part.unreadable)
        # A result with nobody in it cannot know how wide a regressor's poses and betas are.
        with_people = [part for part in parts if len(part)]
        return replace(concatenate_rows(with_people or parts), unreadable=unreadable)
