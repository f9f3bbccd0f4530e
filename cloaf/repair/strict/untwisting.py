"""A second start for a limb that is twisted so far that linear blend skinning has wrung it to a thread."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from cloaf.body.arrays import BodyArrays
from cloaf.body.dual_quaternions import dual_quaternion_skinning

COLLAPSED_VOLUME = (0.6, 0.9)
"""A vertex whose blended rotation keeps the first share of the volume is skinned anew, and from the second on not."""


def untwisting_offsets(body: BodyArrays, rest_vertices: NDArray, rotations: NDArray, translations: NDArray) -> NDArray:
    """Return offsets (V, 3) in metres from linear blend skinning to dual quaternions, where the first loses volume.

    `rest_vertices` (V, 3) include the pose correctives. Each joint takes them to the posed body by its global rotation
    (J, 3, 3) and then its translation (J, 3).
    """
    quaternions = Rotation.from_matrix(rotations).as_quat()
    # q and -q are one rotation, but a blend goes the short way only between quaternions of one hemisphere.
    for joint, parent in enumerate(body.parents[1:], start=1):
        if quaternions[joint] @ quaternions[parent] < 0:
            quaternions[joint] *= -1
    rigid_vertices = dual_quaternion_skinning(rest_vertices, body.weights, quaternions, translations)

    blended_rotations = np.tensordot(body.weights, rotations, axes=1)
    linear_vertices = np.einsum("vij,vj->vi", blended_rotations, rest_vertices) + body.weights @ translations
    collapse = np.interp(np.linalg.det(blended_rotations), COLLAPSED_VOLUME, (1, 0))
    return collapse[:, None] * (rigid_vertices - linear_vertices)
