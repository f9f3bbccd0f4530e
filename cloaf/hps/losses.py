"""The terms that train a regressor."""

from typing import Literal

import numpy as np
import torch
from pydantic import NonNegativeFloat
from torch import Tensor

from cloaf.body.model import Body
from cloaf.datasets.crops import Sample
from cloaf.hps.camera import project_to_crop
from cloaf.hps.locator import cell_centres
from cloaf.hps.regressor import Prediction
from cloaf.settings import Settings

LOSS_VERTICES = 1000


class SupervisedWeights(Settings):
    """The defaults are SPIN's, its overall factor of 60 included."""

    keypoints2d: NonNegativeFloat = 300.0
    keypoints3d: NonNegativeFloat = 300.0
    rotations: NonNegativeFloat = 60.0
    shape: NonNegativeFloat = 0.06
    camera: NonNegativeFloat = 60.0
    """Keeps the scale positive."""
    heatmaps: NonNegativeFloat = 1.0
    """For networks that predict them."""
    distance: Literal["squared", "absolute"] = "squared"
    """How a keypoint's error counts. SPIN squares it; HMR2.0 does not."""


def _about_hips(keypoints: Tensor) -> Tensor:
    return keypoints - keypoints[:, 11:13].mean(1, keepdim=True)


def _heatmap_loss(logits: Tensor, keypoints: Tensor) -> Tensor:
    """Cross-entropy against each keypoint shared among its four nearest cells, whose mean is then the keypoint."""
    across, down = (
        (1 - (cell_centres(size, logits) - keypoints[..., axis, None]).abs() * size / 2).clamp_min(0)
        for axis, size in enumerate(logits.shape[:1:-1])
    )
    wanted = keypoints[..., 2, None] * (down[..., None] * across[:, :, None]).flatten(2)
    return -(wanted * logits.flatten(2).log_softmax(2)).sum(2).mean()


def supervised_terms(
    body: Body, prediction: Prediction, batch: Sample, focal_length: float, weights: SupervisedWeights
) -> dict[str, Tensor]:
    """Each term counts only where it is labelled. A labelled pose also gives 3D keypoints."""
    penalty = torch.square if weights.distance == "squared" else torch.abs
    keypoints = body.keypoints(prediction.rotations, prediction.betas)
    flat = project_to_crop(keypoints, prediction.camera, focal_length)
    posed = batch.has_pose.to(keypoints)
    with torch.no_grad():
        true_rotations = body.joint_rotations(batch.pose)[:, :24]
        given = batch.keypoints3d[..., 3:] * (batch.keypoints3d[:, 11:13, 3:] > 0).all(1, keepdim=True)
        is_given = given.any(1, keepdim=True)
        solid = torch.where(is_given, batch.keypoints3d[..., :3], body.keypoints(true_rotations, batch.betas))
        confidence = torch.where(is_given, given, posed[:, None, None])

    def where_posed(errors: Tensor) -> Tensor:
        return (errors.flatten(1).mean(1) * posed).sum() / posed.sum().clamp_min(1)

    terms = {
        "keypoints2d": (batch.keypoints2d[..., 2:] * penalty(flat - batch.keypoints2d[..., :2])).mean(),
        "keypoints3d": (confidence * penalty(_about_hips(keypoints) - _about_hips(solid))).mean(),
        "rotations": where_posed((prediction.rotations - true_rotations).square()),
        "shape": where_posed((prediction.betas - batch.betas).square()),
        "camera": torch.exp(-20 * prediction.camera[:, 0]).mean(),
    }
    if prediction.heatmaps is not None:
        terms["heatmaps"] = _heatmap_loss(prediction.heatmaps, batch.keypoints2d)
    return {name: getattr(weights, name) * term for name, term in terms.items()}


def displacement(body: Body, poses: Tensor, corrected: Tensor, betas: Tensor) -> Tensor:
    """|x - x'|: the mean distance in metres between the vertices of two batches of poses (N, 72)."""
    ids = np.linspace(0, len(body.template) - 1, LOSS_VERTICES).astype(np.int64)
    before, after = body.pose(torch.cat([poses, corrected]), betas.repeat(2, 1), vertex_ids=ids).vertices.chunk(2)
    # Smooth at zero, where the limbs that did not move would otherwise give rounding noise a gradient of full size.
    return (((before - after).square().sum(-1) + 1e-8).sqrt() - 1e-4).mean()
