"""Rebuild the shipped keyposes and the demo's pose model from training motions. See docs/assets.md."""

import argparse
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.cluster.vq import kmeans2
from scipy.spatial.transform import Rotation

from cloaf.body.skeleton import mirror_poses
from cloaf.flow.keyposes import choose_keyposes
from cloaf.io.assets import KEYPOSES_FILE, POSE_MIXTURE_FILE
from cloaf.io.bodies import OPEN_BODY, load_body
from cloaf.poses.motions import read_clips

COMPONENTS, AXES = 96, 12


def without_heading(poses: NDArray) -> NDArray:
    """Keep the root's tilt and drop its turn about the vertical, which the camera supplies."""
    root = Rotation.from_rotvec(poses[:, :3])
    twist = Rotation.from_quat(root.as_quat() * [0, 1, 0, 1] + [0, 0, 0, 1e-9])
    return np.c_[(twist.inv() * root).as_rotvec(), poses[:, 3:]]


def fit_mixture(poses: NDArray) -> dict[str, NDArray]:
    """Gaussians of low rank around k-means clusters."""
    means, labels = kmeans2(poses, COMPONENTS, iter=20, minit="++", seed=0)
    shares, axes = np.bincount(labels, minlength=COMPONENTS), np.zeros((COMPONENTS, AXES, poses.shape[1]))
    for k in np.flatnonzero(shares > AXES):
        _, sizes, directions = np.linalg.svd(poses[labels == k] - means[k], full_matrices=False)
        axes[k] = sizes[:AXES, None] * directions[:AXES] / np.sqrt(shares[k])
    return {"shares": shares / shares.sum(), "means": means.astype(np.float16), "axes": axes.astype(np.float16)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("motions", type=Path, help="a folder in AMASS's layout")
    frames = np.concatenate([clip.poses[::4] for clip in read_clips(parser.parse_args().motions)])
    np.savez(KEYPOSES_FILE, poses=choose_keyposes(load_body(OPEN_BODY), torch.from_numpy(frames)).numpy())
    frames = without_heading(frames)
    np.savez(POSE_MIXTURE_FILE, allow_pickle=False, **fit_mixture(np.r_[frames, mirror_poses(frames)][:, :66]))
