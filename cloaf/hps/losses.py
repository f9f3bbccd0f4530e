"""The supervised terms that train a regressor. They are SPIN's, with further ones for heat maps and detections."""

from typing import Literal, NamedTuple

import torch
from jaxtyping import Bool, Float
from pydantic import NonNegativeFloat
from torch import Tensor
from torch.nn.functional import pad

from cloaf.body.landmarks import extra_keypoints
from cloaf.body.model import Body
from cloaf.body.skeleton import HIP_KEYPOINTS, LIMB_KEYPOINTS, NUM_KEYPOINTS
from cloaf.body.skinning import identity
from cloaf.datasets.crops import Sample
from cloaf.datasets.detector_noise import HIT_RADIUS
from cloaf.hps.camera import CropContext, Pinhole
from cloaf.hps.models.heatmaps import cell_centres
from cloaf.hps.regressor import Prediction
from cloaf.settings import Settings

Distance = Literal["squared", "absolute"]

# SPIN averages over all the keypoints of its own formats, labelled or not, and its weights presume that.
SPIN_ROWS_2D = 49
SPIN_ROWS_3D = 24

# These are parts of `detection_loss`, beside a weight of 1 for the keypoints' places.
DEPTH_WEIGHT = 2
CONFIDENCE_WEIGHT = 0.2
UNLABELLED_WEIGHT = 0.3
"""A keypoint that is left out of a labelled person is probably out of view, so it counts too, but for less."""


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
    distance: Distance = "squared"
    """How a keypoint's error counts. SPIN squares it; HMR2.0 does not."""
    averaging: Literal["coco", "spin"] = "coco"
    """`coco`: keypoint terms are means over 17 keypoints and the labelled images, and a pose gives 3D keypoints too.
    `spin`: over 49 rows in 2D; in 3D over 24 rows, and only the images whose 3D keypoints are labelled as such."""
    detections: NonNegativeFloat = 5.0
    """For a photo regressor: the place, depth and confidence of the keypoints that it lifts."""


def _penalty(residuals: Tensor, distance: Distance) -> Tensor:
    """Return the square or the absolute value of each residual."""
    return residuals.square() if distance == "squared" else residuals.abs()


def _centre_on_hips(keypoints: Float[Tensor, "N 17 3"]) -> Float[Tensor, "N 17 3"]:
    """Return keypoints relative to the middle of the hips."""
    return keypoints - keypoints[:, HIP_KEYPOINTS].mean(dim=1, keepdim=True)


def mean_over(rows: Bool[Tensor, " N"], errors: Tensor) -> Tensor:
    """Return the mean of errors (N, ...) over the rows of a mask, or zero if it has none."""
    row_means = errors.flatten(1).mean(dim=1)
    return (row_means * rows).sum() / rows.sum().clamp_min(1)


def _first_betas(betas: Float[Tensor, "N B"], count: int) -> Float[Tensor, "N C"]:
    """Return exactly `count` betas of each shape. Those that it lacks are zero, as they are when a body is posed."""
    return pad(betas, (0, count - betas.shape[1]))


def context_of(batch: Sample) -> CropContext:
    """Return the boxes and the cameras of a batch's crops."""
    return CropContext(batch.box, batch.image_size, batch.intrinsics)


class Labels(NamedTuple):
    """A batch's labels, and what follows from them on a body."""

    batch: Sample
    rotations: Float[Tensor, "N J 3 3"]
    """Of the body's own joints."""
    betas: Float[Tensor, "N B"]
    keypoints3d: Float[Tensor, "N 17 4"]
    """Metres from the middle of the hips, as labelled or else from the pose, and a confidence."""
    has_keypoints3d: Bool[Tensor, " N"]
    """Where `keypoints3d` is labelled as such."""
    is_labelled: Bool[Tensor, " N"]
    """The rows with a label of any kind. The others are in no supervised term, nor in the count that divides it."""

    @staticmethod
    @torch.no_grad()
    def of(body: Body, batch: Sample, betas: Tensor) -> "Labels":
        """Return a batch's labels. `betas` (N, B) stand in where a pose is labelled and its shape is not."""
        rotations = body.joint_rotations(batch.pose)
        num_betas = max(batch.betas.shape[1], betas.shape[1])
        labelled_betas = _first_betas(batch.betas, num_betas)
        betas = torch.where(batch.has_shape[:, None], labelled_betas, _first_betas(betas, num_betas))

        # 3D keypoints are compared about the hips, so they are of no use without both.
        points, confidence = batch.keypoints3d.split([3, 1], dim=2)
        has_keypoints3d = (confidence[:, HIP_KEYPOINTS, 0] > 0).all(dim=1)
        use_labels = has_keypoints3d[:, None, None]
        points = torch.where(use_labels, points, body.keypoints(rotations, betas))
        confidence = torch.where(use_labels, confidence, batch.has_pose.to(confidence)[:, None, None])
        keypoints3d = torch.cat([_centre_on_hips(points), confidence], dim=2)

        has_keypoints2d = (batch.keypoints2d[..., 2] > 0).any(dim=1)
        is_labelled = has_keypoints2d | has_keypoints3d | batch.has_pose | batch.has_shape
        return Labels(batch, rotations, betas, keypoints3d, has_keypoints3d, is_labelled)


def _heatmap_loss(logits: Float[Tensor, "N 17 H W"], labels: Labels) -> Tensor:
    """Return the cross-entropy of heat maps against the labelled keypoints."""

    def bilinear_weights(coordinates: Tensor, size: int) -> Tensor:
        distances_in_cells = (cell_centres(size, logits) - coordinates).abs() * size / 2
        return (1 - distances_in_cells).clamp_min(0)

    # The target shares each keypoint among its four nearest cells, so that its mean is exactly the keypoint.
    x, y, confidence = labels.batch.keypoints2d.split(1, dim=2)
    across = bilinear_weights(x, logits.shape[3])
    down = bilinear_weights(y, logits.shape[2])
    target = confidence * (down[..., None] * across[:, :, None]).flatten(2)
    cross_entropy = -(target * logits.flatten(2).log_softmax(dim=2)).sum(dim=2)
    return mean_over(labels.is_labelled, cross_entropy)


def keypoints2d_errors(projected: Tensor, keypoints2d: Tensor, distance: Distance) -> Tensor:
    """Return the reprojection errors (..., K, 2) in crop coordinates, times the keypoints' confidences."""
    target, confidence = keypoints2d.split([2, 1], dim=-1)
    return confidence * _penalty(projected - target, distance)


def camera_penalty(camera: Float[Tensor, "N 3"]) -> Float[Tensor, "N 1"]:
    """Return SPIN's penalty on a camera whose scale s is not positive, which is exp(-10 s) squared."""
    return torch.exp(-20 * camera[:, :1])


def _keypoints2d_loss(
    body: Body,
    prediction: Prediction,
    keypoints: Float[Tensor, "N 17 3"],
    labels: Labels,
    pinhole: Pinhole,
    weights: SupervisedWeights,
) -> Tensor:
    """Return the mean reprojection error in crop coordinates, of a prediction that has these keypoints in metres."""
    targets = labels.batch.keypoints2d
    if labels.batch.extra_keypoints2d.shape[1]:
        keypoints = torch.cat([keypoints, extra_keypoints(body, prediction.rotations, prediction.betas)], dim=1)
        targets = torch.cat([targets, labels.batch.extra_keypoints2d], dim=1)
    errors = keypoints2d_errors(pinhole.project(keypoints, prediction.camera), targets, weights.distance)
    # Extra keypoints add to the sum and not to its divisor, so COCO's own count the same with them as without.
    loss = mean_over(labels.is_labelled, errors) * (targets.shape[1] / NUM_KEYPOINTS)
    return loss * NUM_KEYPOINTS / SPIN_ROWS_2D if weights.averaging == "spin" else loss


def _keypoints3d_loss(keypoints: Float[Tensor, "N 17 3"], labels: Labels, weights: SupervisedWeights) -> Tensor:
    """Return the mean error of keypoints in metres, relative to the hips."""
    target, confidence = labels.keypoints3d.split([3, 1], dim=2)
    errors = confidence * _penalty(_centre_on_hips(keypoints) - target, weights.distance)
    if weights.averaging == "spin":
        return mean_over(labels.has_keypoints3d, errors) * NUM_KEYPOINTS / SPIN_ROWS_3D
    return mean_over(labels.is_labelled, errors)


def _rotations_loss(body: Body, rotations: Float[Tensor, "N K 3 3"], labels: Labels) -> Tensor:
    """Return the mean squared error of the entries of the predicted matrices. A joint that the body lacks must rest."""
    count, num_joints = rotations.shape[:2]
    num_used = body.joints_used(num_joints)
    unturned = identity(3, rotations).expand(count, num_joints - num_used, 3, 3)
    target = torch.cat([labels.rotations[:, :num_used], unturned], dim=1)
    return mean_over(labels.batch.has_pose, (rotations - target).square())


def shape_loss(betas: Float[Tensor, "N B"], labels: Labels) -> Tensor:
    """Return the mean squared error of the predicted betas."""
    target = _first_betas(labels.batch.betas, betas.shape[1])
    return mean_over(labels.batch.has_shape, (betas - target).square())


def supervised_terms(
    body: Body, prediction: Prediction, labels: Labels, pinhole: Pinhole, weights: SupervisedWeights
) -> dict[str, Tensor]:
    """Return the weighted terms by name. Adding rows with no labels to the batch changes none of them."""
    keypoints = body.keypoints(prediction.rotations, prediction.betas)
    terms = {
        "keypoints2d": _keypoints2d_loss(body, prediction, keypoints, labels, pinhole, weights),
        "keypoints3d": _keypoints3d_loss(keypoints, labels, weights),
        "rotations": _rotations_loss(body, prediction.rotations, labels),
        "shape": shape_loss(prediction.betas, labels),
        "camera": mean_over(labels.is_labelled, camera_penalty(prediction.camera)),
    }
    if prediction.heatmaps is not None:
        terms["heatmaps"] = _heatmap_loss(prediction.heatmaps, labels)
    return {name: getattr(weights, name) * term for name, term in terms.items()}


def guess_loss(body: Body, rotations: Float[Tensor, "N 24 3 3"], labels: Labels, weights: SupervisedWeights) -> Tensor:
    """Return the weighted sum of the 3D terms, for the pose that a lifter starts from."""
    keypoints3d_loss = _keypoints3d_loss(body.keypoints(rotations, labels.betas), labels, weights)
    return weights.keypoints3d * keypoints3d_loss + weights.rotations * _rotations_loss(body, rotations, labels)


def detection_loss(keypoints: Float[Tensor, "N 17 4"], labels: Labels) -> Tensor:
    """Return the loss on the place, depth and confidence of a `Detection`'s limb keypoints."""
    points, depth, confidence = keypoints[:, LIMB_KEYPOINTS].split([2, 1, 1], dim=2)
    target, label_confidence = labels.batch.keypoints2d[:, LIMB_KEYPOINTS].split([2, 1], dim=2)
    target_xy, target_z, confidence3d = labels.keypoints3d[:, LIMB_KEYPOINTS].split([2, 1, 1], dim=2)
    visible = (label_confidence > 0).to(points)

    # The error is capped, because a keypoint that is far off is on the wrong limb, and no small step would mend it.
    place_errors = visible * (points - target).abs().clamp_max(2 * HIT_RADIUS)

    # Depths are in crop coordinates, and the labels in metres. The person's size in both gives the factor.
    crop_units_per_metre = _spread(target, visible) / _spread(target_xy, visible).clamp_min(1e-3)
    depth_errors = visible * confidence3d * (depth - crop_units_per_metre * target_z).abs()

    confidence_errors = _confidence_errors(confidence, points.detach() - target, visible)
    place_loss = mean_over(labels.is_labelled, place_errors)
    depth_loss = mean_over(labels.is_labelled, depth_errors)
    confidence_loss = mean_over(labels.is_labelled, confidence_errors)
    return place_loss + DEPTH_WEIGHT * depth_loss + CONFIDENCE_WEIGHT * confidence_loss


def _spread(points: Float[Tensor, "N K 2"], visible: Float[Tensor, "N K 1"]) -> Float[Tensor, "N 1 1"]:
    """Return the root of the visible points' summed squared distances from their mean."""
    centre = (visible * points).sum(dim=1, keepdim=True) / visible.sum(dim=1, keepdim=True).clamp_min(1)
    return (visible * (points - centre).square()).sum(dim=(1, 2), keepdim=True).sqrt()


def _confidence_errors(
    confidence: Float[Tensor, "N K 1"], residuals: Float[Tensor, "N K 2"], visible: Float[Tensor, "N K 1"]
) -> Float[Tensor, "N K 1"]:
    """Return the binary cross-entropy of each keypoint's confidence against a Gaussian of its residual."""
    squared_errors = (residuals / HIT_RADIUS).square().sum(dim=2, keepdim=True)
    hit = visible * (-squared_errors / 2).exp()
    cross_entropy = -hit * (confidence + 1e-6).log() - (1 - hit) * (1 - confidence + 1e-6).log()
    keypoint_weights = UNLABELLED_WEIGHT + (1 - UNLABELLED_WEIGHT) * visible
    has_any_label = visible.amax(dim=1, keepdim=True)
    return keypoint_weights * has_any_label * cross_entropy
