"""Telling estimates that do not belong with their ground truth from estimates that are merely bad.

A large error proves nothing, since an untrained regressor has one too. Estimates are refused only if they are good
once a convention is changed, such as the axes or the unit, because no bad regressor is that.
"""

import logging
from pathlib import Path
from typing import NamedTuple

import numpy as np
import roma
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.skeleton import LIMB_KEYPOINTS
from cloaf.datasets.records import Records
from cloaf.errors import InputError
from cloaf.evaluation.metrics import mean_of_known, pa_mpjpe, pck_hits, pck_labelled
from cloaf.evaluation.poses import Estimates, GroundTruth
from cloaf.hps.camera import project

log = logging.getLogger(__name__)

# Poses are compared on 12 points, in COCO's order: shoulders, elbows, wrists, hips, knees and ankles, left first.
LIMBS_IN_SMPL = [16, 17, 18, 19, 20, 21, 1, 2, 4, 5, 7, 8]
LIMBS_IN_J19 = [9, 8, 10, 7, 11, 6, 3, 2, 4, 1, 5, 0]
SHOULDERS = [0, 1]
HIPS = [6, 7]

MAX_CHECKED_ROWS = 256
MAX_SEARCHED_ROWS = 32
"""Each of these is compared with every row of the truth."""
OTHER_AXES_DEG = 45
"""Regressors miss the root's orientation by about 10 degrees, and a world's up axis is 90 or more from a camera's."""
BETTER_THAN_CHANCE = 0.6
"""Estimates follow the truth if their P-MPJPE is under this share of that against the wrong rows."""
ACCURATE_M = 0.05
"""A P-MPJPE that only a trained regressor reaches."""
MIN_VARIATION = 0.25
"""Estimates that vary by less than this share of what the truth does may be one guess for all images."""
OTHER_ROW_IS_NEARER = 0.25
"""Rows are out of order if another row of the truth is within this share of the distance to their own."""
HOPELESS_PCK = 15
GOOD_PCK = 50
OTHER_IMAGE_SIZE = 1.4
"""The least factor between two sizes of an image that a poor estimate of the depth is not mistaken for."""
AXES = {"-y": "the camera's axes", "y": "world axes with y up", "z": "world axes with z up"}


class StatedAxes(NamedTuple):
    """The up axis that each side states, or that its producer implies: `y`, `z`, `-y` for a camera, or None."""

    estimates: str | None = None
    truth: str | None = "-y"

    @property
    def differ(self) -> bool:
        """Whether both sides state their axes, and those are not the same."""
        return None not in self and self.estimates != self.truth


class Limbs(NamedTuple):
    """The 12 limb points of N estimates and of their truth, in metres from the middle of the hips."""

    estimated: Float[Tensor, "N 12 3"]
    true: Float[Tensor, "N 12 3"]
    at_rest: Float[Tensor, "1 12 3"]
    """The rest pose's points, which are about what an untrained regressor predicts."""


@torch.no_grad()
def limbs_of(body: Body, estimates: Estimates, truth: GroundTruth) -> Limbs:
    """Return the limb points, on the body's mean shape, of the rows in which the truth has all of them."""
    poses = estimates.poses.double()
    poses_and_rest = torch.cat([poses, torch.zeros_like(poses[:1])])
    is_labelled = torch.ones(len(poses), dtype=torch.bool)
    if truth.keypoints3d is not None:
        points = body.keypoints(poses_and_rest)[:, LIMB_KEYPOINTS]
        true_points = truth.keypoints3d[:, LIMB_KEYPOINTS, :3].double()
        is_labelled = (truth.keypoints3d[:, LIMB_KEYPOINTS, 3] > 0).all(dim=1)
    else:
        points = body.skeleton(poses_and_rest, None).joints[:, LIMBS_IN_SMPL]
        if truth.extra_joints is None:
            true_points = body.skeleton(truth.poses.double(), None).joints[:, LIMBS_IN_SMPL]
        else:
            true_points = truth.extra_joints[:, LIMBS_IN_J19].double()
    estimated, at_rest = _from_hips(points).split([len(poses), 1])
    return Limbs(estimated[is_labelled], _from_hips(true_points)[is_labelled], at_rest)


def check_axes(source: str | Path, truth_name: str, limbs: Limbs, stated: StatedAxes) -> None:
    """Refuse estimates that are in other axes than their truth. If only their heading differs, warn of that."""
    if not len(limbs.true):
        return
    rows = _spread_rows(len(limbs.true), MAX_CHECKED_ROWS)
    estimated = limbs.estimated[rows]
    true = limbs.true[rows]
    rotations = roma.rigid_points_registration(estimated, true)[0]
    angle_deg = roma.rotmat_to_rotvec(rotations).norm(dim=1).rad2deg().median().item()
    if angle_deg < OTHER_AXES_DEG:
        return  # Whatever a file states, these are the truth's axes.

    remedy = "rotate the roots into the same axes, which for a dataset are the camera's: x right, y down, z forward"
    if stated.differ:
        raise InputError(
            f"{source}: is in {AXES[str(stated.estimates)]}, but {truth_name} is in {AXES[str(stated.truth)]}; {remedy}"
        )
    if not _follows_truth(estimated, true, limbs.at_rest):
        return
    finding = f"{source}: its poses fit those of {truth_name}, but the bodies are turned by {angle_deg:.0f} degrees"
    # A regressor may take a person's front for their back, but not for long their head for their feet.
    cosines = torch.cosine_similarity(estimated[:, SHOULDERS].mean(dim=1), true[:, SHOULDERS].mean(dim=1))
    tilt_deg = cosines.clamp(-1, 1).acos().rad2deg().median().item()
    if tilt_deg > OTHER_AXES_DEG:
        raise InputError(f"{finding}, so the two are in different axes, such as a world's and a camera's; {remedy}")
    log.warning("%s about their spines. If the two are in different axes, only P-MPJPE means anything", finding)


def warn_of_other_order(source: Path, points: Float[NDArray, "N K D"], true_points: Float[NDArray, "N K D"]) -> None:
    """Warn if a file's points are far nearer to other rows of the truth than to their own. NaN is not labelled."""
    rows = _spread_rows(len(points), MAX_SEARCHED_ROWS)
    if len(rows) < 2:
        return
    distances = np.stack([mean_of_known(np.linalg.norm(true_points - points[row], axis=-1), axis=1) for row in rows])
    distances = np.nan_to_num(distances, nan=np.inf)
    own_distances = distances[np.arange(len(rows)), rows]
    nearest_rows = distances.argmin(axis=1)

    fits_others = np.median(distances.min(axis=1)) < OTHER_ROW_IS_NEARER * np.median(own_distances)
    is_one_guess = len(np.unique(nearest_rows)) <= len(rows) / 2
    if fits_others and not is_one_guess:
        log.warning(
            "%s: its rows fit other rows of the truth far better than those that they are scored against, so their "
            "order, frame numbers or `annotation_ids` seem wrong; give each row its image's name, under `image`",
            source,
        )


@torch.no_grad()
def check_placement(source: Path, body: Body, estimates: Estimates, records: Records, up: str | None) -> None:
    """Refuse a file whose bodies miss their 2D labels, but hit them in another unit, other axes or another image size.

    Args:
        estimates: with `trans` and `intrinsics`.
        up: the axis that the file states.
    """
    assert estimates.intrinsics is not None and estimates.trans is not None
    labelled_rows = np.flatnonzero(pck_labelled(records.keypoints2d))
    if not len(labelled_rows):
        return
    rows = labelled_rows[_spread_rows(len(labelled_rows), MAX_CHECKED_ROWS)]
    labels = records.keypoints2d[rows]
    keypoints = body.keypoints(estimates.poses[rows], estimates.betas[rows])
    trans = estimates.trans[rows, None].to(keypoints)
    intrinsics = estimates.intrinsics[rows].to(keypoints)

    def pixels_of(points: Tensor) -> NDArray:
        return project(points, intrinsics).numpy()

    def pck_of(pixels: NDArray) -> float:
        return 100 * pck_hits(pixels, labels, records.box[rows]).sum() / pck_labelled(labels).sum()

    placed = keypoints + trans
    if pck_of(pixels_of(placed)) >= HOPELESS_PCK:
        return
    if StatedAxes(up).differ:
        raise InputError(f"{source}: is in {AXES[str(up)]}, so it misses its images; give it in the camera's axes")

    to_camera = "give it in the camera's axes: x right, y down, z forward"
    explanations = {
        "its `trans` is in millimetres; give it in metres": pixels_of(keypoints + trans / 1000),
        "its `trans` is in centimetres; give it in metres": pixels_of(keypoints + trans / 100),
        f"its axes have y up and z backward; {to_camera}": pixels_of(placed * torch.tensor([1, -1, -1])),
        f"its axes have x left and y up; {to_camera}": pixels_of(placed * torch.tensor([-1, -1, 1])),
    }
    scales = _image_scales(pixels_of(placed), labels)
    if (scales > 0).all() and np.abs(np.log(scales)).max() > np.log(OTHER_IMAGE_SIZE):
        cause = f"its `intrinsics` are for images {1 / scales[0]:.3g} times as wide"
        explanations[f"{cause}; give them in the pixels of the labelled images"] = pixels_of(placed) * scales
    for explanation, pixels in explanations.items():
        if pck_of(pixels) >= GOOD_PCK:
            raise InputError(f"{source}: its bodies miss their labelled keypoints, because {explanation}")


def _follows_truth(
    estimated: Float[Tensor, "N 12 3"], true: Float[Tensor, "N 12 3"], at_rest: Float[Tensor, "1 12 3"]
) -> bool:
    """Return whether estimates know the true poses, apart from their orientation, as no guess could."""

    def distance(first: Tensor, second: Tensor) -> float:
        return float(np.median(pa_mpjpe(first, second)))

    error = distance(estimated, true)
    other_rows = np.roll(np.arange(len(true)), len(true) // 2)
    if error < BETTER_THAN_CHANCE * distance(estimated, true[other_rows]):
        return True

    # In a short clip the wrong rows are much like the right ones, so the rest pose stands for chance.
    beats_rest_pose = error < BETTER_THAN_CHANCE * distance(at_rest.expand_as(true), true)
    varies = distance(estimated, estimated[other_rows]) > MIN_VARIATION * distance(true, true[other_rows])
    return error < ACCURATE_M and beats_rest_pose and varies


def _image_scales(pixels: Float[NDArray, "N 17 2"], labels: Float[NDArray, "N 17 3"]) -> Float[NDArray, " 2"]:
    """Return the factors on x and on y that take most of the pixels to their labels."""
    is_labelled = labels[..., 2] > 0
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = labels[is_labelled, :2] / pixels[is_labelled]
    return np.median(np.nan_to_num(ratios), axis=0)


def _from_hips(points: Float[Tensor, "N 12 3"]) -> Float[Tensor, "N 12 3"]:
    return points - points[:, HIPS].mean(dim=1, keepdim=True)


def _spread_rows(count: int, most: int) -> NDArray[np.int64]:
    """Return at most so many of `count` row numbers, spread evenly over all."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)
