"""How far two spheres may overlap before they count as a contact.

Spheres stand out of the skin, so they overlap wherever limbs touch. They overlap by far more where skin folds into
itself, at armpits, knees and hips. Distances along the surface cannot tell how far, so the exact test is asked, once
for each body: two may overlap as far as they do in all but a few of some clean poses.
"""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.skeleton import SHARED_JOINTS, mirror_poses
from cloaf.body.skinning import skin
from cloaf.collision.check import check
from cloaf.flow.contacts.spheres import Cover
from cloaf.io.assets import shipped_keyposes

POSES = 1536
NOISE_RAD = 0.15
DEEPER_SHARE = 0.003
"""The share of those clean poses in which a pair overlaps by more than it may."""
ALWAYS = 0.7
NEVER = 1.1
"""In crease distances along the surface: nearer spheres may overlap at will, and further ones lie in no fold."""
LARGE_M = 0.16
LARGE_SHARE = 0.25
"""Two radii that add up to more than this stand for the hips only roughly, and get this share of the excess too."""
TOUCH_M = 0.015
"""The overlap of two spheres whose skins touch."""
FOLD_TOUCH_M = 0.01
"""What touching adds to the overlap in a fold."""
UNLIMITED_M = 10.0


@torch.no_grad()
def allowed_overlaps(body: Body, cover: Cover, crease: float) -> Float[Tensor, "M M"]:
    """Return how far each two spheres may overlap, in metres. Only a pair's earlier segment has a limit in its row."""
    rest_centres, radii = cover.spheres.shaped(torch.zeros(1, 0, dtype=torch.float64))
    reaches = radii[0] + radii[0].T
    rest_joints = torch.from_numpy(body.joint_regressor @ body.template)
    is_in_fold = torch.from_numpy(cover.geodesics < NEVER * crease)
    clean_poses = _clean_poses(body, crease)
    # For each pair, the few deepest overlaps so far. The least of them is its limit.
    deepest = torch.full((1 + int(DEEPER_SHARE * len(clean_poses)), int(is_in_fold.sum())), -torch.inf)
    for poses in clean_poses.split(128):
        posed = body.skeleton(poses, None)
        rest = rest_centres.mT.expand(len(poses), -1, -1)
        joints = rest_joints.expand_as(posed.joints)
        centres = skin(rest, cover.spheres.weights, joints, posed.orientations, posed.joints)
        overlaps = reaches[is_in_fold] - torch.cdist(centres, centres)[:, is_in_fold]
        deepest = torch.cat([deepest, overlaps]).topk(len(deepest), dim=0).values

    in_folds = deepest[-1].relu() + LARGE_SHARE * (reaches[is_in_fold] - LARGE_M).relu()
    allowed = torch.full_like(reaches, TOUCH_M)
    allowed[is_in_fold] = (in_folds + FOLD_TOUCH_M).clamp_min(TOUCH_M)
    is_unlimited = (cover.geodesics <= ALWAYS * crease) | (cover.segments[:, None] >= cover.segments)
    return allowed.masked_fill(torch.from_numpy(is_unlimited), UNLIMITED_M)


def _clean_poses(body: Body, crease: float) -> Float[Tensor, "N 66"]:
    """Return the shipped key poses and their mirror images, with noise, where they pass the exact test."""
    keyposes = np.pad(shipped_keyposes(), ((0, 0), (0, 6)))
    poses = np.resize(np.concatenate([keyposes, mirror_poses(keyposes)]), (POSES, 72))[:, : 3 * SHARED_JOINTS]
    noisy = torch.from_numpy(poses + np.random.default_rng(0).normal(0, NOISE_RAD, poses.shape))
    return noisy[check(body, noisy, crease=crease).clean]
