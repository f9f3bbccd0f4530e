"""Rebuild the shipped keyposes and the demo's pose model from training motions. See docs/assets.md."""

import argparse
from pathlib import Path

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from scipy.cluster.vq import kmeans2
from scipy.spatial.transform import Rotation

from cloaf.body.skeleton import mirror_poses
from cloaf.flow.keyposes import choose_keyposes
from cloaf.io.assets import KEYPOSES_FILE, POSE_MIXTURE_FILE
from cloaf.io.bodies import OPEN_BODY, load_body
from cloaf.poses.motions import read_clips

NUM_COMPONENTS = 96
RANK = 12
"""The number of principal axes that each Gaussian keeps."""


def without_heading(poses: Float[NDArray, "N 72"]) -> Float[NDArray, "N 72"]:
    """Return poses that keep the root's tilt and lose its rotation about the vertical, which the camera supplies."""
    root = Rotation.from_rotvec(poses[:, :3])
    # The twist about y is the quaternion's y and w. The small w keeps it defined for a person who is upside down.
    twist = Rotation.from_quat(root.as_quat() * [0, 1, 0, 1] + [0, 0, 0, 1e-9])
    return np.c_[(twist.inv() * root).as_rotvec(), poses[:, 3:]]


def fit_mixture(poses: Float[NDArray, "N D"]) -> dict[str, NDArray]:
    """Return Gaussians of low rank around k-means clusters: `shares` (K,), `means` (K, D) and `axes` (K, RANK, D).

    An axis is as long as the standard deviation along it. A cluster with too few poses has none.
    """
    means, labels = kmeans2(poses, NUM_COMPONENTS, iter=20, minit="++", seed=0)
    counts = np.bincount(labels, minlength=NUM_COMPONENTS)
    axes = np.zeros((NUM_COMPONENTS, RANK, poses.shape[1]))
    for cluster in np.flatnonzero(counts > RANK):
        _, singular_values, directions = np.linalg.svd(poses[labels == cluster] - means[cluster], full_matrices=False)
        axes[cluster] = singular_values[:RANK, None] * directions[:RANK] / np.sqrt(counts[cluster])
    return {"shares": counts / counts.sum(), "means": means.astype(np.float16), "axes": axes.astype(np.float16)}


def build(motions: Path) -> None:
    """Write both assets from every fourth frame of a folder of motions."""
    frames = np.concatenate([clip.poses[::4] for clip in read_clips(motions)])
    keyposes = choose_keyposes(load_body(OPEN_BODY), torch.from_numpy(frames))
    np.savez(KEYPOSES_FILE, poses=keyposes.numpy())

    frames = without_heading(frames)
    with_mirrored = np.concatenate([frames, mirror_poses(frames)])
    np.savez(POSE_MIXTURE_FILE, allow_pickle=False, **fit_mixture(with_mirrored[:, :66]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("motions", type=Path, help="a folder in AMASS's layout")
    build(parser.parse_args().motions)
