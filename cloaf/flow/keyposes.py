"""Keyposes: a small dictionary of clean poses that covers a set of motions."""

from pathlib import Path

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from cloaf.body.arrays import BodyArrays
from cloaf.body.model import Body
from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.collision.check import check
from cloaf.errors import InputError
from cloaf.poses.motions import read_clips

KEYPOSES = 128
MOST_CANDIDATES = 20_000


def choose_keyposes(body: Body, poses: Float[Tensor, "N D"], count: int = KEYPOSES) -> Float[Tensor, "K 66"]:
    """Return the clean poses nearest to the centres of a k-means clustering of the joints, without root rotation."""
    from scipy.cluster.vq import kmeans2

    stride = 1 + len(poses) // MOST_CANDIDATES
    candidates = poses[::stride, : 3 * SHARED_JOINTS].detach().cpu().double().clone()
    candidates[:, :3] = 0
    candidates = candidates[check(body, candidates).clean].unique(dim=0)
    if not len(candidates):
        raise InputError("none of the poses to take keyposes from is free of collisions; give other motions")
    if len(candidates) <= count:
        return candidates.float()

    joints = body.skeleton(candidates, None).joints.flatten(1)
    centres, _ = kmeans2(joints.numpy(), count, iter=20, minit="++", seed=0)
    nearest = torch.cdist(torch.from_numpy(centres), joints).argmin(dim=1)
    return candidates[nearest.unique()].float()


def keyposes_from(body: BodyArrays, motions: Path) -> Float[Tensor, "K 66"]:
    """Return the keyposes of a motion file, or of a folder of them."""
    poses = np.concatenate([clip.poses for clip in read_clips(motions)])
    return choose_keyposes(Body.of(body), torch.from_numpy(poses))
