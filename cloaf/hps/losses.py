"""The terms that train a regressor."""

from typing import Literal, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from pydantic import NonNegativeFloat
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.skeleton import LIMB_KEYPOINTS
from cloaf.datasets.crops import Sample
from cloaf.datasets.projected import HIT_RADIUS
from cloaf.hps.camera import project_to_crop
from cloaf.hps.models.locator import cell_centres
from cloaf.hps.regressor import Prediction
from cloaf.settings import Settings

LOSS_VERTICES = 1000
SPIN_ROWS_2D, SPIN_ROWS_3D = 49, 24


class SupervisedWeights(Settings):
    """With `averaging: spin` the defaults are SPIN's loss, its overall factor of 60 included."""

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
    averaging: Literal["coco", "spin"] = "coco"
    """`coco`: keypoint terms are means over 17 keypoints and all images, and a labelled pose gives 3D keypoints too.
    `spin`: over 49 rows in 2D; in 3D over 24 rows, and only the images whose 3D keypoints are labelled as such."""
    detections: NonNegativeFloat = 5.0
    """For a photo regressor: the place, depth and confidence of the keypoints that it lifts."""

    def penalty(self, errors: Tensor) -> Tensor:
        return errors.square() if self.distance == "squared" else errors.abs()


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


def _where(labelled: Tensor, errors: Tensor) -> Tensor:
    """The mean of errors (N, ...) over the rows of a mask (N,), or zero."""
    return (errors.flatten(1).mean(1) * labelled).sum() / labelled.sum().clamp_min(1)


class Labels(NamedTuple):
    """A batch's labels, and what follows from them on a body."""

    batch: Sample
    rotations: Tensor
    betas: Tensor
    solid: Float[Tensor, "N 17 4"]
    """Keypoints about the hips, as labelled or else from the pose, and a confidence."""
    is_given: Bool[Tensor, " N"]
    """Where `solid` is labelled as such."""

    @staticmethod
    @torch.no_grad()
    def of(body: Body, batch: Sample, betas: Tensor) -> "Labels":
        """`betas` stand in where a pose is labelled and its shape is not."""
        rotations, betas = body.joint_rotations(batch.pose)[:, :24], batch.betas.where(batch.has_shape[:, None], betas)
        given = batch.keypoints3d[..., 3:] * (batch.keypoints3d[:, 11:13, 3:] > 0).all(1, keepdim=True)
        is_given = given.any(1, keepdim=True)
        solid = _about_hips(torch.where(is_given, batch.keypoints3d[..., :3], body.keypoints(rotations, betas)))
        confidence = torch.where(is_given, given, batch.has_pose.to(given)[:, None, None])
        return Labels(batch, rotations, betas, torch.cat([solid, confidence], 2), is_given[:, 0, 0])


def _pose_terms(labels: Labels, rotations: Tensor, keypoints: Tensor, weights: SupervisedWeights) -> dict[str, Tensor]:
    solid = labels.solid[..., 3:] * weights.penalty(_about_hips(keypoints) - labels.solid[..., :3])
    return {
        "keypoints3d": _where(labels.is_given, solid) * 17 / SPIN_ROWS_3D
        if weights.averaging == "spin"
        else solid.mean(),
        "rotations": _where(labels.batch.has_pose, (rotations - labels.rotations).square()),
    }


def supervised_terms(
    body: Body, prediction: Prediction, labels: Labels, focal_length: float, weights: SupervisedWeights
) -> dict[str, Tensor]:
    """The weighted terms. Each counts only where it is labelled."""
    batch, keypoints = labels.batch, body.keypoints(prediction.rotations, prediction.betas)
    misses = project_to_crop(keypoints, prediction.camera, focal_length) - batch.keypoints2d[..., :2]
    rows = SPIN_ROWS_2D if weights.averaging == "spin" else 17
    terms = {
        "keypoints2d": (batch.keypoints2d[..., 2:] * weights.penalty(misses)).mean() * 17 / rows,
        **_pose_terms(labels, prediction.rotations, keypoints, weights),
        "shape": _where(batch.has_shape, (prediction.betas - batch.betas).square()),
        "camera": torch.exp(-20 * prediction.camera[:, 0]).mean(),
    }
    if prediction.heatmaps is not None:
        terms["heatmaps"] = _heatmap_loss(prediction.heatmaps, batch.keypoints2d)
    return {name: getattr(weights, name) * term for name, term in terms.items()}


def guess_loss(body: Body, rotations: Tensor, labels: Labels, weights: SupervisedWeights) -> Tensor:
    """The 3D terms, for the pose that a lifter starts from."""
    terms = _pose_terms(labels, rotations, body.keypoints(rotations, labels.betas), weights)
    return torch.stack([getattr(weights, name) * term for name, term in terms.items()]).sum()


def detection_loss(keypoints: Float[Tensor, "N 17 4"], labels: Labels) -> Tensor:
    """For the limb keypoints of a `Detection`. One that is left out of a labelled person is probably out of view."""
    flat, depth, sure = keypoints[:, LIMB_KEYPOINTS].split([2, 1, 1], 2)
    true, known = labels.batch.keypoints2d[:, LIMB_KEYPOINTS].split([2, 1], 2)
    solid, known = labels.solid[:, LIMB_KEYPOINTS], (known > 0).to(flat)

    def spread(points: Tensor) -> Tensor:
        centre = (known * points).sum(1, keepdim=True) / known.sum(1, keepdim=True).clamp_min(1)
        return (known * (points - centre).square()).sum((1, 2), keepdim=True).sqrt()

    scale = spread(true) / spread(solid[..., :2]).clamp_min(1e-3)
    hit = known * (-((flat.detach() - true) / HIT_RADIUS).square().sum(2, keepdim=True) / 2).exp()
    doubt = -hit * (sure + 1e-6).log() - (1 - hit) * (1 - sure + 1e-6).log()
    return (
        (known * (flat - true).abs().clamp_max(2 * HIT_RADIUS)).mean()
        + 2 * (known * solid[..., 3:] * (depth - scale * solid[..., 2:3]).abs()).mean()
        + 0.2 * ((0.3 + 0.7 * known) * known.amax(1, keepdim=True) * doubt).mean()
    )


def displacement(body: Body, poses: Tensor, corrected: Tensor, betas: Tensor) -> Tensor:
    """|x - x'|: the mean distance in metres between the vertices of two batches of poses."""
    ids = np.linspace(0, len(body.template) - 1, LOSS_VERTICES).astype(np.int64)
    before, after = body.pose(torch.cat([poses, corrected]), betas.repeat(2, 1), vertex_ids=ids).vertices.chunk(2)
    # Smooth at zero, where the limbs that did not move would otherwise give rounding noise a gradient of full size.
    return (((before - after).square().sum(-1) + 1e-8).sqrt() - 1e-4).mean()
