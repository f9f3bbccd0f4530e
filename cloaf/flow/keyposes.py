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
    """The clean poses nearest to the centres of a k-means clustering on joint positions, without root rotation."""
    from scipy.cluster.vq import kmeans2

    poses = poses[:: 1 + len(poses) // MOST_CANDIDATES, : 3 * SHARED_JOINTS].detach().cpu().double().clone()
    poses[:, :3] = 0
    poses = poses[check(body, poses).clean].unique(dim=0)
    if not len(poses):
        raise InputError("none of the poses to take keyposes from is free of collisions; give other motions")
    if len(poses) <= count:
        return poses.float()
    joints = body.pose(poses, vertex_ids=np.zeros(1, np.int64)).joints.flatten(1)
    centres = kmeans2(joints.numpy(), count, iter=20, minit="++", seed=0)[0]
    return poses[torch.cdist(torch.from_numpy(centres), joints).argmin(1).unique()].float()


def keyposes_from(body: BodyArrays, motions: Path) -> Float[Tensor, "K 66"]:
    return choose_keyposes(Body.of(body), torch.from_numpy(np.concatenate([c.poses for c in read_clips(motions)])))
