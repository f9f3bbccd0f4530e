"""Noticing that a checkpoint means the other of EFT's two cameras."""

import logging

import torch
from jaxtyping import Float
from torch import Tensor

from cloaf.body.model import Body
from cloaf.hps.camera import project_to_crop
from cloaf.hps.regressor import Prediction, Regressor, rescaled

log = logging.getLogger(__name__)
FEWEST_PEOPLE, MOST_PEOPLE = 4, 256


class CameraCheck:
    """Give it predictions with their labelled keypoints. It warns once, when the evidence is clear."""

    def __init__(self, network: Regressor, body: Body, setting: str) -> None:
        """`setting` is what the user would change."""
        self.network, self.body, self.setting = network, body, setting
        self.misses, self.seen, self.done = torch.zeros(0, 2), 0, body.keypoint_regressor is None

    @torch.no_grad()
    def add(self, prediction: Prediction, keypoints: Float[Tensor, "N 17 3"]) -> None:
        """`keypoints` are in crop coordinates, with a confidence."""
        if self.done:
            return
        power, other = (-1, "sX+t") if self.network.camera_form == "s(X+t)" else (1, "s(X+t)")
        points, weights = self.body.keypoints(prediction.rotations, prediction.betas), keypoints[..., 2]
        flat = (
            project_to_crop(points, camera, self.network.focal_length)
            for camera in (prediction.camera, rescaled(prediction.camera, power))
        )
        misses = torch.stack([((one - keypoints[..., :2]).norm(dim=2) * weights).sum(1) for one in flat], 1)
        misses = (misses / weights.sum(1, keepdim=True)).cpu()
        self.misses = torch.cat([self.misses, misses[misses.isfinite().all(1)]])
        count, (own, theirs) = len(self.misses), self.misses.T
        self.seen += len(misses)
        self.done = count >= MOST_PEOPLE or self.seen >= 4 * MOST_PEOPLE
        gain = own - theirs
        if count >= FEWEST_PEOPLE and gain.mean() > max(0.1 * own.mean(), 2.5 * gain.std() / count**0.5):
            self.done = True
            log.warning(
                "on %d people, the labelled keypoints fit the camera %s better than %s: they miss by %.1f%% of the "
                "crop, not %.1f%%. If the checkpoint is EFT's, set %s to '%s'",
                *(count, other, self.network.camera_form, 50 * theirs.mean(), 50 * own.mean(), self.setting, other),
            )
