"""What the pose prior adds, against the same method with the prior off.

The variable `PRIOR` names other weights than the shipped ones, and `SPLIT=val` is for choosing settings.
"""

import os

import numpy as np
import roma
import torch
from jaxtyping import Float
from torch import Tensor

import cloaf
from benchmarks.common import clips, drifting, main, percent, report
from cloaf.evaluation.metrics import procrustes_align
from cloaf.hps.camera import pinhole_intrinsics, project
from cloaf.inference.detections import DetectedPerson
from cloaf.inference.fitting import Observations, fit_people
from cloaf.prior import denoise, load, pretrained
from cloaf.prior.mistakes import bend_backwards
from cloaf.prior.network import PoseNDF, PriorSizes, body_quaternions
from cloaf.training.recipes.prior import separation_auc
from tests.reference import mean_moves

BODY = cloaf.load_body()
PRIOR = load(os.environ["PRIOR"]) if "PRIOR" in os.environ else pretrained()
MOTIONS = clips(os.environ.get("SPLIT", "test"))
LIMBS = ([16, 18, 20], [17, 19, 21], [1, 4, 7], [2, 5, 8])
"""The joints of the left arm, the right arm, the left leg and the right leg."""


class ZeroPrior(PoseNDF):
    """The control: a prior to which every pose is equally likely."""

    def forward(self, quaternions: Tensor) -> Tensor:
        return 0 * quaternions.sum(dim=(1, 2))


def judging() -> None:
    """Report how well the prior's distance tells real poses from noisy ones, and from joints that bend backwards."""
    poses = torch.cat(MOTIONS)
    real_distances = PRIOR.distance(poses)
    backward_distances = PRIOR(bend_backwards(body_quaternions(poses), 0.8))
    threshold = real_distances.quantile(0.99)
    report(
        "judging",
        auc=separation_auc(PRIOR, poses),
        real_median=real_distances.median(),
        real_99=threshold,
        backward_median=backward_distances.median(),
        backward_over_99_percent=percent(backward_distances > threshold),
    )


def denoising() -> None:
    """Denoise clean, drifting and jittering motions, and score every seventh frame."""
    rng = np.random.default_rng(0)
    rows = torch.arange(0, sum(map(len, MOTIONS)), 7)
    _report_denoising("clean", MOTIONS, rows)
    _report_denoising("0.1 rad of drift", [drifting(clip, rng) for clip in MOTIONS], rows)

    is_before_hands = torch.arange(72) < 66
    jittering = [clip + 0.15 * torch.randn_like(clip) * is_before_hands for clip in MOTIONS]
    _report_denoising("0.15 rad of jitter", jittering, rows)


def hidden() -> None:
    """Hide an arm or a leg for one second in every three, and score every second hidden frame."""
    motions = [clip.clone() for clip in MOTIONS]
    for clip in motions:
        for gap, first_frame in enumerate(range(20, len(clip) - 40, 90)):
            # The clip's length only varies which limb comes first.
            limb = LIMBS[(gap + len(clip)) % len(LIMBS)]
            clip.view(-1, 24, 3)[first_frame : first_frame + 30, limb] = torch.nan
    hidden_rows = torch.cat(motions).isnan().any(dim=1).nonzero()[:, 0]
    _report_denoising("a hidden limb", motions, hidden_rows[::2])


def fitting() -> None:
    """Fit single poses, seen from random sides at 4 m, to keypoints with 2 pixels of noise. The error is P-MPJPE."""
    poses = _seen_from_random_sides(torch.cat(MOTIONS)[::25])
    intrinsics = pinhole_intrinsics(torch.tensor([1000.0]), torch.zeros(1, 2))
    keypoints3d = BODY.keypoints(poses) + torch.tensor([0, 0, 4.0])
    keypoints2d = project(keypoints3d, intrinsics.expand(len(poses), 3, 3))
    keypoints2d = keypoints2d + 2 * torch.randn_like(keypoints2d)
    people = [DetectedPerson.of_keypoints(np.c_[pixels, np.ones(17)]) for pixels in keypoints2d.numpy()]
    true_joints = BODY.skeleton(poses, None).joints

    def error_mm(prior: PoseNDF) -> float:
        fit = fit_people(BODY, prior, Observations.of(people, intrinsics[0]))
        aligned = procrustes_align(BODY.skeleton(fit.poses, fit.betas).joints, true_joints)
        return 1e3 * float((aligned - true_joints).norm(dim=2).mean())

    _report_gain("fitted to 2D keypoints", off_mm=error_mm(ZeroPrior(PriorSizes())), on_mm=error_mm(PRIOR))


def _seen_from_random_sides(poses: Float[Tensor, "N 72"]) -> Float[Tensor, "N 72"]:
    """Return poses in the axes of a camera, whose y points down, each with a random heading."""
    headings = 6.3 * torch.rand(len(poses))
    half_turns = torch.full((len(poses),), torch.pi)
    to_camera = roma.euler_to_rotmat("yx", torch.stack([headings, half_turns], dim=1))
    roots = roma.rotmat_to_rotvec(to_camera @ roma.rotvec_to_rotmat(poses[:, :3]))
    return torch.cat([roots, poses[:, 3:]], dim=1)


def _report_denoising(name: str, motions: list[Tensor], rows: Tensor) -> None:
    """Report the mean vertex distance from the true motions, on some rows of the denoised ones."""
    true_poses = torch.cat(MOTIONS)[rows]

    def error_mm(strength: float) -> float:
        denoised = torch.cat([denoise(PRIOR, clip, strength=strength) for clip in motions])
        return float(mean_moves(BODY, true_poses, denoised[rows]).mean())

    _report_gain(name, off_mm=error_mm(0), on_mm=error_mm(1))


def _report_gain(name: str, off_mm: float, on_mm: float) -> None:
    report(name, prior_off_mm=off_mm, prior_on_mm=on_mm, gain_percent=100 * (1 - on_mm / off_mm))


if __name__ == "__main__":
    main(judging, denoising, hidden, fitting)
