"""Noticing that a checkpoint's camera has the other `CameraForm`.

EFT's code has both s (X + t) and s X + t, and its checkpoints do not say which of them they were trained with.
"""

import logging

import torch
from jaxtyping import Float
from torch import Tensor

from cloaf.body.model import Body
from cloaf.hps.camera import CameraForm, convert_camera, project_to_crop
from cloaf.hps.regressor import Prediction, Regressor

log = logging.getLogger(__name__)

MIN_LABELLED_PEOPLE = 4
MAX_LABELLED_PEOPLE = 256
MAX_PEOPLE = 1024
MIN_RELATIVE_IMPROVEMENT = 0.1
MIN_STANDARD_ERRORS = 2.5
PERCENT_PER_CROP_UNIT = 50
"""A crop is two units of crop coordinates wide."""


class CameraCheck:
    """Compares predictions with their labelled keypoints, and warns once if the other form clearly fits better.

    Each call costs a transfer from the device, so it stops after 256 labelled people, or 1024 of any kind.
    """

    def __init__(self, network: Regressor, body: Body, setting: str) -> None:
        """`setting` is the flag or the config key that the warning tells the user to change."""
        self.network = network
        self.body = body
        self.setting = setting
        self.other_form: CameraForm = "sX+t" if network.camera_form == "s(X+t)" else "s(X+t)"
        self.errors = torch.zeros(0, 2)
        """Each labelled person's reprojection error in crop coordinates, under the network's form and the other."""
        self.num_people = 0
        # Only EFT's checkpoints are in doubt, and they have a distant camera.
        self.done = body.keypoint_regressor is None or network.full_frame

    @torch.no_grad()
    def add(self, prediction: Prediction, keypoints: Float[Tensor, "N 17 3"]) -> None:
        """Count one more batch. Its `keypoints` are in crop coordinates, with a confidence."""
        if self.done:
            return
        errors = self._reprojection_errors(prediction, keypoints).cpu()
        is_labelled = errors.isfinite().all(dim=1)  # With no confidence at all, a person's mean error is 0 / 0.
        self.errors = torch.cat([self.errors, errors[is_labelled]])
        self.num_people += len(errors)
        self.done = len(self.errors) >= MAX_LABELLED_PEOPLE or self.num_people >= MAX_PEOPLE
        if self._other_form_fits_better():
            self.done = True
            self._warn()

    def _reprojection_errors(self, prediction: Prediction, keypoints: Float[Tensor, "N 17 3"]) -> Float[Tensor, "N 2"]:
        """Return each person's mean error in crop coordinates, under the network's form and under the other."""
        keypoints3d = self.body.keypoints(prediction.rotations, prediction.betas)
        confidence = keypoints[..., 2]
        # `predict` has converted the network's outputs. Undo that, and read them as the other form.
        outputs = convert_camera(prediction.camera, "s(X+t)", self.network.camera_form)
        other_camera = convert_camera(outputs, self.other_form, "s(X+t)")

        errors = []
        for camera in (prediction.camera, other_camera):
            projected = project_to_crop(keypoints3d, camera, self.network.focal_length)
            distances = (projected - keypoints[..., :2]).norm(dim=2)
            errors.append((distances * confidence).sum(dim=1) / confidence.sum(dim=1))
        return torch.stack(errors, dim=1)

    def _other_form_fits_better(self) -> bool:
        """Return whether the other form lowers the error by an amount that is both large and unlikely to be chance."""
        if len(self.errors) < MIN_LABELLED_PEOPLE:
            return False
        errors, other_errors = self.errors.T
        improvements = errors - other_errors
        standard_error = improvements.std() / len(improvements) ** 0.5
        threshold = max(MIN_RELATIVE_IMPROVEMENT * errors.mean(), MIN_STANDARD_ERRORS * standard_error)
        return bool(improvements.mean() > threshold)

    def _warn(self) -> None:
        """Tell the user both errors, and what to set."""
        percent, other_percent = PERCENT_PER_CROP_UNIT * self.errors.mean(dim=0)
        log.warning(
            f"on {len(self.errors)} people, the labelled keypoints fit the camera {self.other_form} better than "
            f"{self.network.camera_form}: they miss by {other_percent:.1f}% of the crop, not {percent:.1f}%. "
            f"If the checkpoint is EFT's, set {self.setting} to '{self.other_form}'"
        )
