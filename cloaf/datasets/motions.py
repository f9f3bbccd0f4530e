"""Short motions to learn from, drawn from a small shipped model."""

from collections.abc import Iterator

import numpy as np

from cloaf.io.assets import POSE_MIXTURE_FILE
from cloaf.poses.motions import FPS, Clip


def sample_clips(count: int, frames: int, rng: np.random.Generator) -> Iterator[Clip]:
    """Short motions from the shipped mixture of Gaussians: each glides between two nearby draws of one component."""
    with np.load(POSE_MIXTURE_FILE) as model:
        shares, means, axes = (model[key].astype(np.float64) for key in ("shares", "means", "axes"))
    angles = np.arange(frames)[:, None] / FPS * 1.5
    for number in range(count):
        component = rng.choice(len(shares), p=shares / shares.sum())
        first, second = rng.normal(size=(2, axes.shape[1]))
        poses = means[component] + (np.cos(angles) * first + np.sin(angles) * second) @ axes[component]
        yield Clip(f"sampled_{number:05d}", np.pad(poses, ((0, 0), (0, 6))).astype(np.float32))
