"""How far neighbouring spheres may overlap, since skin folds into itself at armpits, knees and hips in clean poses.

Spheres are too coarse to tell a fold from a crossing by distances along the surface, so the exact test is asked, once
for each body: two may overlap as far as they do in all but a few of some clean poses.
"""

import numpy as np
import torch
from numpy.typing import NDArray

from cloaf.body.model import Body
from cloaf.body.skeleton import SHARED_JOINTS, mirrored
from cloaf.body.skinning import chain, skin
from cloaf.collision.check import check
from cloaf.flow.neural.spheres import Spheres

POSES = 1536
NOISE_RAD = 0.15
DEEPER_SHARE = 0.003
"""The share of those clean poses in which a pair overlaps by more than it may."""
ALWAYS, NEVER = 0.7, 1.1
"""In crease distances along the surface: nearer spheres may overlap at will, and further ones not at all."""
LARGE_M, LARGE_SHARE = 0.16, 0.25
"""Two radii that add up to more than this stand for the hips only roughly, and get this share of the excess too."""


@torch.no_grad()
def allowances(body: Body, spheres: Spheres, keyposes: NDArray, crease: float) -> NDArray:
    """(M, M) how far each two spheres may overlap, in metres."""
    keys = np.pad(keyposes[:, : 3 * SHARED_JOINTS], ((0, 0), (0, 6)))
    keys = np.resize(np.r_[keys, mirrored(keys)], (POSES, 72))[:, : 3 * SHARED_JOINTS]
    poses = torch.from_numpy(keys + np.random.default_rng(0).normal(0, NOISE_RAD, keys.shape))
    poses = poses[check(body, poses, crease=crease).clean].float()
    first, second = np.nonzero(spheres.along < NEVER * crease)
    count = 1 + int(DEEPER_SHARE * len(poses))
    deepest = torch.full((count, len(first)), -torch.inf)
    for some in poses.split(128):
        local = body.joint_rotations(some)
        centres, radii, joints = spheres.unposed(body, local, None)
        centres = skin(centres, torch.from_numpy(spheres.weights).float(), joints, *chain(body.parents, local, joints))
        depths = (radii[:, None] + radii[..., None] - torch.cdist(centres, centres))[:, first, second]
        deepest = torch.cat([deepest, depths]).topk(count, 0)[0]
    table = np.zeros_like(spheres.along)
    radii = spheres.unposed(body, body.joint_rotations(torch.zeros(1, 72)), None)[1][0]
    table[first, second] = deepest[-1].clamp_min(0) + LARGE_SHARE * (radii[first] + radii[second] - LARGE_M).clamp_min(
        0
    )
    return np.where(spheres.along <= ALWAYS * crease, 1.0, table)
