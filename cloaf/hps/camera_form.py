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
    """Compares predictions with their labelled keypoints, and warns once if the other camera clearly fits better.

    Each call costs a transfer from the device, so it stops after 256 labelled people, or 1024 of any kind.
    """

    def __init__(self, network: Regressor, body: Body, setting: str) -> None:
        """`setting` is what the user would change."""
        self.network = network
        self.body = body
        self.setting = setting
        self.errors = torch.zeros(0, 2)
        """Each labelled person's mean error in crop coordinates, under the network's camera and under the other."""
        self.seen = 0
        self.done = body.keypoint_regressor is None

    @torch.no_grad()
    def add(self, prediction: Prediction, keypoints: Float[Tensor, "N 17 3"]) -> None:
        """`keypoints` are in crop coordinates, with a confidence."""
        if self.done:
            return
        power, other_form = (-1, "sX+t") if self.network.camera_form == "s(X+t)" else (1, "s(X+t)")
        points = self.body.keypoints(prediction.rotations, prediction.betas)
        confidence = keypoints[..., 2]

        def mean_errors(camera: Tensor) -> Tensor:
            projected = project_to_crop(points, camera, self.network.focal_length)
            distances = (projected - keypoints[..., :2]).norm(dim=2)
            return (distances * confidence).sum(1) / confidence.sum(1)

        errors = torch.stack([mean_errors(prediction.camera), mean_errors(rescaled(prediction.camera, power))], 1).cpu()
        # A person with no labels has errors of NaN.
        self.errors = torch.cat([self.errors, errors[errors.isfinite().all(1)]])
        self.seen += len(errors)
        self.done = len(self.errors) >= MOST_PEOPLE or self.seen >= 4 * MOST_PEOPLE
        self._warn_if_clear(other_form)

    def _warn_if_clear(self, other_form: str) -> None:
        count = len(self.errors)
        if count < FEWEST_PEOPLE:
            return
        own, other = self.errors.T
        gain = own - other
        standard_error = gain.std() / count**0.5
        if gain.mean() > max(0.1 * own.mean(), 2.5 * standard_error):
            self.done = True
            log.warning(
                "on %d people, the labelled keypoints fit the camera %s better than %s: they miss by %.1f%% of the "
                "crop, not %.1f%%. If the checkpoint is EFT's, set %s to '%s'",
                *(count, other_form, self.network.camera_form, 50 * other.mean(), 50 * own.mean()),
                *(self.setting, other_form),
            )
