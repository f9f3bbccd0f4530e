"""How clean and how near the repair is. libigl judges every result. `CLOAF_BODY` chooses the body."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray

import cloaf
from benchmarks.common import acceleration, clips, count_colliding_by_libigl, hard_poses, main, report, timed
from benchmarks.photos import cached, labelled, network
from cloaf.evaluation.reports import PerPerson
from tests.reference import Referee, mean_moves

BODY = cloaf.load_body()
WRISTS = slice(20, 22)
NUDGE_RAD = 1e-6


def hard() -> None:
    """Repair the hard poses on the mean shape, a large one and a small one."""
    poses = hard_poses()
    referee = Referee(BODY)
    for beta in (0.0, 2.5, -2.5):
        betas = torch.full((10,), beta)
        result = cloaf.untangle(BODY, poses, betas)
        changes = (result.poses - poses).view(-1, 24, 3)
        wrist_degrees = changes[:, WRISTS].norm(dim=-1).amax(dim=1).rad2deg()
        report(
            f"hard poses, betas {beta}",
            before=int((result.status != "clean").sum()),
            colliding=count_colliding_by_libigl(referee, result.poses, betas),
            mean_move_mm=mean_moves(BODY, poses, result.poses, betas).mean(),
            wrist_degrees_mean=wrist_degrees.mean(),
            wrist_degrees_95=wrist_degrees.quantile(0.95),
        )


def motions() -> None:
    """Repair the test motions. The mean move is over the frames that collided."""
    referee = Referee(BODY)
    moves = []
    num_colliding = 0
    acceleration_before = 0.0
    acceleration_after = 0.0
    for poses in clips():
        result = cloaf.untangle_motion(BODY, poses)
        num_colliding += count_colliding_by_libigl(referee, result.poses)
        moves.append(mean_moves(BODY, poses, result.poses)[result.status != "clean"])
        acceleration_before += acceleration(BODY.pose(poses).vertices)
        acceleration_after += acceleration(BODY.pose(result.poses).vertices)
    all_moves = torch.cat(moves)
    report(
        "test motions",
        repaired=len(all_moves),
        colliding=num_colliding,
        mean_move_mm=all_moves.mean(),
        acceleration_ratio=acceleration_after / acceleration_before,
    )


def straying() -> None:
    """Report how much further a frame's farthest vertex moves in its motion than in a repair of that frame alone."""
    for split in ("val", "test"):
        excesses = []
        acceleration_before = 0.0
        acceleration_after = 0.0
        for poses in clips(split):
            vertices = BODY.pose(poses).vertices
            repaired_in_motion = BODY.pose(cloaf.untangle_motion(BODY, poses).poses).vertices
            repaired_alone = BODY.pose(cloaf.untangle(BODY, poses).poses).vertices
            farthest_in_motion = (repaired_in_motion - vertices).norm(dim=-1).amax(dim=1)
            farthest_alone = (repaired_alone - vertices).norm(dim=-1).amax(dim=1)
            excesses.append(farthest_in_motion - farthest_alone)
            acceleration_before += acceleration(vertices)
            acceleration_after += acceleration(repaired_in_motion)
        all_excesses = torch.cat(excesses)
        report(
            f"{split} motions",
            worst_excess_mm=1e3 * all_excesses.max(),
            over_5_cm=int((all_excesses > 0.05).sum()),
            acceleration_ratio=acceleration_after / acceleration_before,
        )


def random() -> None:
    """Repair test frames with 0 to 0.3 rad of noise, on shapes with a standard deviation of 1.5."""
    count = 10_000
    frames = torch.cat(clips())
    chosen = frames[torch.randint(len(frames), (count,))]
    noise_rad = 0.3 * torch.rand(count, 1)
    poses = chosen + noise_rad * torch.randn(count, 72)
    betas = 1.5 * torch.randn(count, 10)

    result = cloaf.untangle(BODY, poses, betas, restarts=0)
    outcomes = {status: int((result.status == status).sum()) for status in ("clean", "fixed", "failed")}
    is_called_clean = result.status != "failed"
    num_wrong = count_colliding_by_libigl(Referee(BODY), result.poses[is_called_clean], betas[is_called_clean])
    report("random poses", **outcomes, wrongly_clean=num_wrong)


def nudges() -> None:
    """Report how often a tiny change of a pose makes its repair jump, and how often the gradient predicts it."""
    poses = hard_poses().double().requires_grad_()
    directions = torch.randn(poses.shape).double()
    result = cloaf.untangle(BODY, poses)
    result.poses.sum().backward()
    assert poses.grad is not None and result.at_rest is not None
    derivatives = (poses.grad * directions).sum(dim=1)

    nudged = cloaf.untangle(BODY, poses + NUDGE_RAD * directions)
    changes = (nudged.poses - result.poses).detach()
    finite_differences = changes.sum(dim=1) / NUDGE_RAD
    report(
        "nudged hard poses",
        converged=int(result.at_rest.sum()),
        jumps=int((changes.abs().amax(dim=1) > 1e-3).sum()),
        largest_jump_rad=changes.abs().max(),
        gradient_matches=int(torch.isclose(derivatives, finite_differences, rtol=0.01, atol=0.01).sum()),
    )


def _accuracy(per_person: PerPerson, rows: NDArray[np.bool_]) -> dict[str, float]:
    """Return the PCK of some people and, if they have 3D labels, their P-MPJPE in millimetres."""
    figures = {"pck": 100 * per_person["pck_hits"][rows].sum() / per_person["pck_labelled"][rows].sum()}
    if "pa_mpjpe" in per_person:
        figures["pa_mpjpe"] = np.nanmean(per_person["pa_mpjpe"][rows])
    return figures


def _repair_photos(dataset: str, split: str, depth_weights: tuple[float, ...]) -> None:
    """Report the accuracy of `photo-plain`'s colliding bodies, and how each repair changes it."""
    model = network("photo-plain")
    tests = labelled(dataset, split)
    estimates = tests.predict(model, torch.device("cpu"), run=cached(model))
    unrepaired = tests.score(estimates).per_person
    colliding = unrepaired["colliding"]
    before = _accuracy(unrepaired, colliding)
    keypoints = int(unrepaired["pck_labelled"][colliding].sum())
    report(f"{dataset} {split}, unrepaired", colliding=int(colliding.sum()), keypoints=keypoints, **before)

    poses = estimates.poses
    betas = estimates.betas
    for depth_weight in depth_weights:
        repair = partial(cloaf.untangle, camera_translation=estimates.trans, depth_weight=depth_weight)
        result, took = timed(partial(repair, BODY, poses, betas))
        after = _accuracy(tests.score(replace(estimates, poses=result.poses)).per_person, colliding)
        report(
            f"{dataset} {split}, " + ("no camera" if depth_weight == 1 else f"depth weight {depth_weight}"),
            colliding=count_colliding_by_libigl(Referee(BODY), result.poses[colliding], betas[colliding]),
            mean_move_mm=mean_moves(BODY, poses[colliding], result.poses[colliding], betas[colliding]).mean(),
            seconds=took,
            **{f"{name}_change": after[name] - before[name] for name in before},
        )


def camera() -> None:
    """Report the accuracy that the repair costs on the test photos, without the camera and with it."""
    for dataset in ("lsp", "coco", "truth3d"):
        _repair_photos(dataset, "test", (1.0, cloaf.RepairSettings().depth_weight))


def depth_weights() -> None:
    """Report that cost for several depth weights on the validation photos, by which the default is chosen."""
    for dataset in ("lsp", "truth3d"):
        _repair_photos(dataset, "val", (1.0, 0.3, 0.2, 0.1))


if __name__ == "__main__":
    main(hard, motions, straying, random, nudges, camera, depth_weights)
