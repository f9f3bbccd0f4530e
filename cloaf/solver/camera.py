"""The camera that saw a pose, and the metric in which a move along its rays costs less than a move across them.

A photo fixes where a limb lies in the image, and says little about its depth. So a point's move d costs
d^T (I - (1 - w) r r^T) d, where r is the unit ray from the camera to the point's target, and w is the depth weight.
"""

import logging
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from cloaf.body.rotations import to_matrices
from cloaf.body.vectors import Vec
from cloaf.collision.rows import as_numpy
from cloaf.errors import InputError, ranges

log = logging.getLogger(__name__)

NEAREST_CAMERA_M = 0.3
"""A camera that is nearer than this to the body's origin is in the trunk or against it, and cannot have seen a pose."""
FARTHEST_CAMERA_M = 1000.0
"""A camera further off is brought this near. Its rays are parallel anyway, and their sums would lose precision."""


class Camera(NamedTuple):
    """A camera in the solver's frame, which is the body's without the root's rotation."""

    centre: Vec  # metres
    depth_weight: float

    def foreshortened(self, moves: Float[NDArray, "S 3"], points: Float[NDArray, "S 3"]) -> Float[NDArray, "S 3"]:
        """Return the moves of some points, shrunk along their rays so that their lengths are those of the metric."""
        if self.depth_weight == 1:
            return moves
        rays = points - self.centre
        along_rays = np.einsum("sk,sk->s", moves, rays) / np.einsum("sk,sk->s", rays, rays)
        # The metric's square root is I - (1 - sqrt(w)) r r^T.
        return moves - (1 - np.sqrt(self.depth_weight)) * along_rays[:, None] * rays

    def rounded(self, grid_rad: float) -> "Camera":
        """Return the camera on a grid whose cells look about `grid_rad` radians wide from the body."""
        if self.depth_weight == 1:
            return self
        # The distance is rounded down to a power of two, so that nearby cameras share a grid.
        cell = grid_rad * 2 ** np.floor(np.log2(np.linalg.norm(self.centre)))
        centre = np.round(np.array(self.centre) / cell) * cell
        return Camera(tuple(centre.tolist()), self.depth_weight)


NO_CAMERA = Camera((0.0, 0.0, 0.0), 1.0)
"""With a depth weight of 1, a move costs the same in every direction, and the centre is never read."""


def checked_translations(camera_translation: Any, count: int) -> Float[NDArray, "N 3"] | None:
    """Return a caller's `camera_translation` for `count` poses in float64, with NaN in the rows that are no camera."""
    if camera_translation is None:
        return None
    translations = as_numpy(camera_translation)
    if translations.shape != (count, 3) or translations.dtype.kind not in "fiu":
        raise InputError(
            f"camera_translation is {translations.dtype} of shape {translations.shape}; "
            f"give ({count}, 3) numbers, the translation in metres that puts each body into its camera's space"
        )
    translations = translations.astype(np.float64)
    distances = np.hypot.reduce(translations, axis=1)  # A sum of squares could overflow.
    usable = np.isfinite(distances) & (distances >= NEAREST_CAMERA_M)
    if not usable.all():
        log.warning(
            "camera_translation is not finite, or puts the camera inside the body, in rows %s; "
            "their repair prefers no direction",
            ranges(np.flatnonzero(~usable).tolist()),
        )
    translations[~usable] = np.nan
    shrinkage = np.minimum(1, FARTHEST_CAMERA_M / np.where(usable, distances, 1))
    return translations * shrinkage[:, None]


def camera_of(
    translation: Float[NDArray, " 3"],
    root_rotvec: Float[NDArray, " 3"],
    pelvis: Float[NDArray, " 3"],
    depth_weight: float,
) -> Camera:
    """Return the camera of one row of `checked_translations`. `pelvis` is the root joint at rest, in metres."""
    if np.isnan(translation).any():
        return NO_CAMERA
    # The camera's centre is at minus the translation, and the root turns the body about the pelvis.
    root = to_matrices(root_rotvec[None])[0]
    centre = pelvis + root.T @ (-translation - pelvis)
    return Camera(tuple(centre.tolist()), float(depth_weight))
