"""A second start for a limb that is twisted so far that linear blend skinning has wrung it to a thread."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from cloaf.body.arrays import BodyArrays
from cloaf.body.dual_quaternions import rigidly_blended
from cloaf.body.rig import SHIFT

WRUNG = (0.6, 0.9)
"""A vertex's blended rotation keeps a share of the volume.

Up to the first it is skinned anew, and from the second not.
"""


def untwisted(body: BodyArrays, rest: NDArray, frames: NDArray) -> NDArray:
    """Offsets (V, 3) from linear blending to dual quaternions, where the first loses volume.

    `rest` are the vertices with their correctives, and `frames` are as in `cloaf.body.rig`.
    """
    frames = frames.reshape(-1, 5, 4)[..., :3]
    turns, shifts = frames[:, :3].swapaxes(1, 2), frames[:, SHIFT]
    real = Rotation.from_matrix(turns).as_quat()
    for joint, parent in enumerate(body.parents[1:], 1):
        real[joint] *= 1 if real[joint] @ real[parent] >= 0 else -1
    rigid, blend = rigidly_blended(rest, body.weights, real, shifts), np.tensordot(body.weights, turns, 1)
    linear = np.einsum("vij,vj->vi", blend, rest) + body.weights @ shifts
    return np.interp(np.linalg.det(blend), WRUNG, (1, 0))[:, None] * (rigid - linear)
