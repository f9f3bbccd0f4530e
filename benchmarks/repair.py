"""How clean and how near the repair is. libigl judges every result. `CLOAF_BODY` chooses the body."""

from dataclasses import replace

import numpy as np
import torch

import cloaf
from benchmarks.common import acceleration, clips, hard_poses, main, report
from benchmarks.photos import labelled, network
from cloaf.evaluation.poses import Estimates
from cloaf.evaluation.reports import PerPerson
from cloaf.evaluation.testset import TestSet
from cloaf.hps.models.photo import PhotoRegressor
from cloaf.training.features import FeatureCache
from tests.reference import Referee, mean_moves

BODY = cloaf.load_body()


def hard() -> None:
    poses, referee = hard_poses(), Referee(BODY)
    for beta in (0.0, 2.5, -2.5):
        betas = torch.full((10,), beta)
        result = cloaf.untangle(BODY, poses, betas)
        wrists = torch.rad2deg((result.poses - poses)[:, 60:66].view(-1, 2, 3).norm(dim=-1).amax(1))
        report(
            f"hard poses, betas {beta}",
            before=int((result.status != "clean").sum()),
            colliding=int(np.count_nonzero(referee.crossings(result.poses, betas))),
            mean_move_mm=mean_moves(BODY, poses, result.poses, betas).mean(),
            wrist_degrees_mean=wrists.mean(),
            wrist_degrees_95=wrists.quantile(0.95),
        )


def motions() -> None:
    referee, moves, colliding, accelerations = Referee(BODY), [], 0, torch.zeros(2)
    for poses in clips():
        result = cloaf.untangle_motion(BODY, poses)
        colliding += int(np.count_nonzero(referee.crossings(result.poses)))
        moves.append(mean_moves(BODY, poses, result.poses)[result.status != "clean"])
        for k, rows in enumerate((poses, result.poses)):
            accelerations[k] += acceleration(BODY.pose(rows).vertices)
    moved = torch.cat(moves)
    report(
        "test motions",
        repaired=len(moved),
        colliding=colliding,
        mean_move_mm=moved.mean(),
        acceleration_ratio=accelerations[1] / accelerations[0],
    )


def straying() -> None:
    """How much further a frame's farthest vertex moves in its motion than in a repair of that frame alone."""
    for split in ("val", "test"):
        excesses, accelerations = [], torch.zeros(2)
        for poses in clips(split):
            given = BODY.pose(poses).vertices
            along, alone = (
                BODY.pose(repair(BODY, poses).poses).vertices for repair in (cloaf.untangle_motion, cloaf.untangle)
            )
            excesses.append((along - given).norm(dim=-1).amax(1) - (alone - given).norm(dim=-1).amax(1))
            accelerations += torch.tensor([acceleration(given), acceleration(along)])
        excess = torch.cat(excesses)
        report(
            f"{split} motions",
            worst_excess_mm=1e3 * excess.max(),
            over_5_cm=int((excess > 0.05).sum()),
            acceleration_ratio=accelerations[1] / accelerations[0],
        )


def random() -> None:
    """Test frames with 0 to 0.3 rad of noise, on shapes of deviation 1.5."""
    frames, count = torch.cat(clips()), 10_000
    poses = frames[torch.randint(len(frames), (count,))] + 0.3 * torch.rand(count, 1) * torch.randn(count, 72)
    betas = 1.5 * torch.randn(count, 10)
    result = cloaf.untangle(BODY, poses, betas, restarts=0)
    called_clean = result.status != "failed"
    wrong = int(np.count_nonzero(Referee(BODY).crossings(result.poses[called_clean], betas[called_clean])))
    report(
        "random poses",
        **{name: int((result.status == name).sum()) for name in ("clean", "fixed", "failed")},
        wrongly_clean=wrong,
    )


def nudges() -> None:
    """How often a nudge of 1e-6 rad changes the way out, and how often the gradient foresees its effect."""
    poses, direction = hard_poses().double().requires_grad_(), torch.randn(200, 72).double()
    result = cloaf.untangle(BODY, poses)
    result.poses.sum().backward()
    change = (cloaf.untangle(BODY, poses + 1e-6 * direction).poses - result.poses).detach()
    assert poses.grad is not None and result.at_rest is not None
    report(
        "nudged hard poses",
        at_rest=int(result.at_rest.sum()),
        jumps=int((change.abs().amax(1) > 1e-3).sum()),
        largest_jump_rad=change.abs().max(),
        foreseen=int(torch.isclose((poses.grad * direction).sum(1), change.sum(1) / 1e-6, 0.01, 0.01).sum()),
    )


def _photo_plain_on(dataset: str, split: str) -> tuple[TestSet, Estimates]:
    """Return a set of photos, and `photo-plain`'s bodies for it. The backbone's features are kept on disk."""
    model = network("photo-plain")
    assert isinstance(model, PhotoRegressor)
    features = FeatureCache(model.backbone)
    tests = labelled(dataset, split)
    return tests, tests.predict(model, torch.device("cpu"), run=lambda crops: model.from_maps(features(crops)))


def _accuracy(per_person: PerPerson, rows: np.ndarray) -> dict[str, float]:
    """Return the PCK of some people and, if they have 3D labels, their P-MPJPE in millimetres."""
    figures = {"pck": 100 * per_person["pck_hits"][rows].sum() / per_person["pck_labelled"][rows].sum()}
    if "pa_mpjpe" in per_person:
        figures["pa_mpjpe"] = np.nanmean(per_person["pa_mpjpe"][rows])
    return figures


def _repair_photos(dataset: str, split: str, depth_weights: tuple[float, ...]) -> None:
    """Report the accuracy of `photo-plain`'s colliding bodies, and how each repair changes it."""
    tests, estimates = _photo_plain_on(dataset, split)
    given = tests.score(estimates).per_person
    colliding = given["colliding"]
    before = _accuracy(given, colliding)
    keypoints = int(given["pck_labelled"][colliding].sum())
    report(f"{dataset} {split}, unrepaired", colliding=int(colliding.sum()), keypoints=keypoints, **before)

    poses = estimates.poses
    betas = estimates.betas
    for depth_weight in depth_weights:
        result = cloaf.untangle(BODY, poses, betas, camera_translation=estimates.trans, depth_weight=depth_weight)
        after = _accuracy(tests.score(replace(estimates, poses=result.poses)).per_person, colliding)
        report(
            f"{dataset} {split}, " + ("no camera" if depth_weight == 1 else f"depth weight {depth_weight}"),
            colliding=int(np.count_nonzero(Referee(BODY).crossings(result.poses[colliding], betas[colliding]))),
            mean_move_mm=mean_moves(BODY, poses[colliding], result.poses[colliding], betas[colliding]).mean(),
            **{f"{name}_change": after[name] - before[name] for name in before},
        )


def camera() -> None:
    """What the repair costs on the test photos, without the camera and with it."""
    for dataset in ("lsp", "coco", "truth3d"):
        _repair_photos(dataset, "test", (1.0, cloaf.RepairSettings().depth_weight))


def depth_weights() -> None:
    """The same on the validation photos, by which the default depth weight is chosen."""
    for dataset in ("lsp", "truth3d"):
        _repair_photos(dataset, "val", (1.0, 0.3, 0.2, 0.1))


if __name__ == "__main__":
    main(hard, motions, straying, random, nudges, camera, depth_weights)
