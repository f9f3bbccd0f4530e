"""Short motions to learn from, drawn from a small shipped mixture of Gaussians over poses."""

from collections.abc import Iterator

import numpy as np

from cloaf.io.assets import POSE_MIXTURE_FILE
from cloaf.poses.motions import FPS, Clip

RADIANS_PER_SECOND = 1.5
"""How fast a motion goes round its ellipse in pose space."""
HAND_COLUMNS = 6
"""The mixture lacks SMPL's last two joints, so the hands stay flat."""


def sample_clips(count: int, frames: int, rng: np.random.Generator) -> Iterator[Clip]:
    """Yield `count` motions of `frames` poses. Each glides between two draws from one component of the mixture."""
    with np.load(POSE_MIXTURE_FILE) as mixture:
        weights = mixture["shares"].astype(np.float64)
        means = mixture["means"].astype(np.float64)
        principal_axes = mixture["axes"].astype(np.float64)  # Each is scaled by its deviation.

    phases = np.arange(frames)[:, None] / FPS * RADIANS_PER_SECOND
    for number in range(count):
        component = rng.choice(len(weights), p=weights / weights.sum())
        first, second = rng.normal(size=(2, principal_axes.shape[1]))
        # As cos^2 + sin^2 = 1, every frame is itself a standard normal draw. A straight line would sag to the mean.
        latents = np.cos(phases) * first + np.sin(phases) * second
        poses = means[component] + latents @ principal_axes[component]
        poses = np.pad(poses, ((0, 0), (0, HAND_COLUMNS)))
        yield Clip(f"sampled_{number:05d}", poses.astype(np.float32))
