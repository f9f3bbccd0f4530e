"""A motion's blend shapes as a few morph targets, for players that know only morphing and linear blend skinning.

SMPL has a blend shape for every beta and 207 more for the pose correctives. One motion uses few combinations of them,
which principal component analysis finds.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays

MIN_TARGET_RMS_M = 2e-6
"""A morph target that moves the mesh less than this, over the whole motion, is left out."""


class Morphs(NamedTuple):
    """The unposed mesh of frame t is `mean_vertices` plus the sum over k of `weights[t, k] * targets[k]`."""

    mean_vertices: NDArray
    """(V, 3) in metres."""
    targets: NDArray
    """(K, V, 3) offsets in metres."""
    weights: NDArray
    """(T, K) between -1 and 1."""


def fit_morphs(body: BodyArrays, rotations: NDArray, betas: NDArray, max_targets: int) -> Morphs:
    """Return the morph targets that best give the blend shapes of local rotations (T, J, 3, 3) and betas (T, B)."""
    num_frames = len(rotations)
    # SMPL's pose correctives are linear in R - I of every joint but the root.
    pose_features = (rotations[:, 1:] - np.eye(3)).reshape(num_frames, -1)
    coefficients = np.concatenate([betas, pose_features], axis=1)
    blend_shapes = np.concatenate([body.shapedirs[..., : betas.shape[1]], body.posedirs], axis=2)
    blend_shapes = blend_shapes.reshape(-1, coefficients.shape[1])
    mean_coefficients = coefficients.mean(axis=0)
    deviations = coefficients - mean_coefficients

    # The vertex offsets (T, 3 V) are too large to decompose. With a square root of the blend shapes' Gram matrix in
    # place of the blend shapes, the left singular vectors and the singular values are the same.
    eigenvalues, eigenvectors = np.linalg.eigh(blend_shapes.T @ blend_shapes)
    gram_root = eigenvectors * np.sqrt(eigenvalues.clip(0))
    components, singular_values, _ = np.linalg.svd(deviations @ gram_root, full_matrices=False)
    is_visible = singular_values > MIN_TARGET_RMS_M * np.sqrt(num_frames * len(body.template))
    components = components[:, is_visible][:, :max_targets]

    # Each target is scaled so that its largest weight is 1.
    peaks = np.abs(components).max(axis=0)
    targets = (peaks[:, None] * components.T @ deviations) @ blend_shapes.T
    mean_vertices = body.template + (blend_shapes @ mean_coefficients).reshape(-1, 3)
    return Morphs(mean_vertices, targets.reshape(-1, *body.template.shape), components / peaks)
