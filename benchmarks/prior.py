"""What the pose prior adds, against the same method with the prior off. Errors are mean vertex distances in mm."""

import os

import numpy as np
import roma
import torch
from torch import Tensor

import cloaf
from benchmarks.common import clips, drifting, main, report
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
"""`PRIOR` names other weights, and `SPLIT=val` is for choosing settings."""
LIMBS = ([16, 18, 20], [17, 19, 21], [1, 4, 7], [2, 5, 8])


def _compare(name: str, given: list[Tensor], rows: Tensor) -> None:
    true = torch.cat(MOTIONS)[rows]
    off, on = (
        mean_moves(BODY, true, torch.cat([denoise(PRIOR, clip, strength=strength) for clip in given])[rows]).mean()
        for strength in (0, 1)
    )
    report(name, prior_off_mm=off, prior_on_mm=on, gain_percent=100 * (1 - on / off))


def denoising() -> None:
    rng, rows = np.random.default_rng(0), torch.arange(0, sum(map(len, MOTIONS)), 7)
    _compare("clean", MOTIONS, rows)
    _compare("0.1 rad of drift", [drifting(clip, rng) for clip in MOTIONS], rows)
    _compare(
        "0.15 rad of jitter", [clip + 0.15 * torch.randn_like(clip) * (torch.arange(72) < 66) for clip in MOTIONS], rows
    )


def hidden() -> None:
    """Every three seconds an arm or a leg is hidden for one, and the hidden frames are scored."""
    given = [clip.clone() for clip in MOTIONS]
    for clip in given:
        for k, at in enumerate(range(20, len(clip) - 40, 90)):
            clip.view(-1, 24, 3)[at : at + 30, LIMBS[(k + len(clip)) % 4]] = torch.nan
    _compare("a hidden limb", given, torch.cat(given).isnan().any(1).nonzero()[::2, 0])


class _Indifferent(PoseNDF):
    def forward(self, quaternions: Tensor) -> Tensor:
        return 0 * quaternions.sum((1, 2))


def fitting() -> None:
    """Single poses from random sides at 4 m, fitted to their keypoints with 2 pixels of noise. The error is P-MPJPE."""
    poses, camera = torch.cat(MOTIONS)[::25].clone(), pinhole_intrinsics(torch.tensor([1000.0]), torch.zeros(1, 2))
    views = torch.stack([6.3 * torch.rand(len(poses)), torch.full((len(poses),), torch.pi)], 1)
    poses[:, :3] = roma.rotmat_to_rotvec(roma.euler_to_rotmat("yx", views) @ roma.rotvec_to_rotmat(poses[:, :3]))
    pixels = project(BODY.keypoints(poses) + torch.tensor([0, 0, 4.0]), camera.expand(len(poses), 3, 3))
    people = [
        DetectedPerson.of_keypoints(np.c_[own, np.ones(17)]) for own in (pixels + 2 * torch.randn_like(pixels)).numpy()
    ]
    true, errors = BODY.skeleton(poses, None).joints, []
    for prior in (_Indifferent(PriorSizes()), PRIOR):
        fit = fit_people(BODY, prior, Observations.of(people, camera[0]))
        errors.append(
            1e3 * (procrustes_align(BODY.skeleton(fit.poses, fit.betas).joints, true) - true).norm(dim=2).mean()
        )
    report(
        "fitted to 2D keypoints",
        prior_off_mm=errors[0],
        prior_on_mm=errors[1],
        gain_percent=100 * (1 - errors[1] / errors[0]),
    )


def judging() -> None:
    poses = torch.cat(MOTIONS)
    usual, bent = PRIOR.distance(poses), PRIOR(bend_backwards(body_quaternions(poses), 0.8))
    report(
        "judging",
        auc=separation_auc(PRIOR, poses),
        real_median=usual.median(),
        real_99=usual.quantile(0.99),
        backward_median=bent.median(),
        backward_over_99_percent=100 * (bent > usual.quantile(0.99)).float().mean(),
    )


if __name__ == "__main__":
    main(judging, denoising, hidden, fitting)
