"""Exemplar fine-tuning (EFT; Joo et al., 2021): a regressor's own weights, tuned to one example's 2D keypoints."""

import copy

import torch
from jaxtyping import Float, UInt8
from torch import Tensor, nn
from torch.nn.functional import cosine_similarity

from cloaf.body.model import Body
from cloaf.hps.camera import CropContext
from cloaf.hps.losses import SPIN_ROWS_2D, camera_penalty, keypoints2d_errors
from cloaf.hps.regressor import Prediction, Regressor, pinhole_of, regress
from cloaf.inference.landmarks import ANKLES, HIPS, KNEES

MAX_STEPS = 20
LEARNING_RATE = 5e-6
STOP_AT_LOSS = 1e-4
"""Of the unweighted reprojection loss."""
MIN_SHIN_LENGTH = 0.0089
"""In crop coordinates. A shin under one pixel of 224 has no direction."""

# These are EFT's weights. All but the shins' are SPIN's, and the camera's is 1.
LOSS_SCALE = 60
REPROJECTION_WEIGHT = 5
SHAPE_WEIGHT = 0.001
SHIN_WEIGHT = 0.005


class ExemplarTuner:
    """Tunes a copy of a regressor on one person at a time. The regressor itself does not change."""

    def __init__(self, network: Regressor, body: Body) -> None:
        self.original = network
        self.body = body
        self.network = copy.deepcopy(network).eval().requires_grad_(True)
        # As in EFT, batch normalisation stays frozen, both its statistics and its weights.
        for module in self.network.modules():
            if isinstance(module, nn.modules.batchnorm._BatchNorm):
                module.requires_grad_(False)

    @torch.enable_grad()
    def __call__(
        self, crop: UInt8[Tensor, "3 S S"], keypoints: Float[Tensor, "17 3"], context: CropContext
    ) -> Prediction:
        """Return the tuned network's prediction, for keypoints in crop coordinates with a confidence.

        The `context` has one row, and is on the crop's device.
        """
        self.network.load_state_dict(self.original.state_dict())
        trainable = [parameter for parameter in self.network.parameters() if parameter.requires_grad]
        optimiser = torch.optim.Adam(trainable, LEARNING_RATE)
        # Hips and ankles are labelled too loosely to be matched. The shins' directions stand in for them.
        reliable_keypoints = keypoints.clone()
        reliable_keypoints[HIPS + ANKLES, 2] = 0

        pinhole = pinhole_of(self.network, context)
        for step in range(MAX_STEPS + 1):
            prediction = regress(self.network, crop[None], context)
            keypoints3d = self.body.keypoints(prediction.rotations, prediction.betas)
            projected = pinhole.project(keypoints3d, prediction.camera)[0]
            errors = keypoints2d_errors(projected, reliable_keypoints, "squared")
            # The weights and `STOP_AT_LOSS` presume a mean over SPIN's 49 keypoints, labelled or not.
            reprojection_loss = errors.sum() / (2 * SPIN_ROWS_2D)
            if step == MAX_STEPS or reprojection_loss < STOP_AT_LOSS:
                break
            loss = LOSS_SCALE * (
                REPROJECTION_WEIGHT * reprojection_loss
                + SHAPE_WEIGHT * prediction.betas.square().mean()
                + camera_penalty(prediction.camera).mean()
                + SHIN_WEIGHT * _shin_direction_loss(projected, keypoints)
            )
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
        return Prediction(prediction.rotations.detach(), prediction.betas.detach(), prediction.camera.detach())


def _shin_direction_loss(projected: Float[Tensor, "17 2"], keypoints: Float[Tensor, "17 3"]) -> Float[Tensor, ""]:
    """Return 1 less the cosine between the projected and the labelled shin, summed over the labelled shins."""
    shins = projected[ANKLES] - projected[KNEES]
    labelled_shins = keypoints[ANKLES, :2] - keypoints[KNEES, :2]
    has_both_ends = (keypoints[ANKLES, 2] > 0) & (keypoints[KNEES, 2] > 0)
    is_usable = has_both_ends & (labelled_shins.norm(dim=1) > MIN_SHIN_LENGTH)
    return (is_usable * (1 - cosine_similarity(shins, labelled_shins))).sum()
