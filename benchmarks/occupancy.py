"""The shipped COAP: accuracy, speed, and its losses at work."""

from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
import trimesh
from jaxtyping import Float
from torch import Tensor

import cloaf
from benchmarks.common import clips, hard_poses, in_new_process, main, peak_megabytes, percent, report, seconds, timed
from cloaf.collision import CREASE_M
from cloaf.collision.check import contains
from cloaf.collision.collider import collider_of
from cloaf.collision.rows import SingleBodyRows
from cloaf.occupancy import load, pretrained, self_intersection_loss
from cloaf.occupancy.coap.network import Coap, CoapSizes, PartCodes
from cloaf.occupancy.coap.optimise import resolve_self_intersections
from cloaf.occupancy.coap.posed_parts import PosedParts
from cloaf.occupancy.scene import leave_scene
from cloaf.occupancy.scoring import iou
from cloaf.paths import ASSETS
from tests.reference import every_part_at_every_point, mean_moves
from tests.stand_ins import arms_down

BODY = cloaf.load_body()
MODEL = pretrained("coap", BODY)
PLAIN_WEIGHTS = Path("runs/coap_plain/model.safetensors")
"""Written by `cloaf train --config coap_plain`."""
HAND_JOINTS = ([20, 22], [21, 23])
"""The wrist and the hand, left and right."""


def accuracy() -> None:
    """Report the IoU on every fiftieth test frame, each with a random shape."""
    frames = torch.cat(clips())[::50]
    report("test frames, random shapes", frames=len(frames), **iou(MODEL, frames, torch.randn(len(frames), 10)))


def ablation(paths: tuple[Path, ...] = (ASSETS / "coap.safetensors", PLAIN_WEIGHTS)) -> None:
    """Report the IoU of each file of weights: as trained, with its PointNet code zeroed, and with that code fixed.

    The decoder never saw a code of zero. The rest pose's code is familiar, and only hides the pose and the shape.
    """
    frames = torch.cat(clips())[::50]
    betas = torch.randn(len(frames), 10)
    for path in paths:
        model = load(path, BODY)
        assert isinstance(model, Coap)
        report(f"{path}, as trained", **iou(model, frames, betas))
        with patch.object(model, "encode", partial(rest_codes, model)):
            report(f"{path}, the rest pose's code", **iou(model, frames, betas))
        model.encoder.register_forward_hook(lambda module, clouds, codes: torch.zeros_like(codes))
        report(f"{path}, code zeroed", **iou(model, frames, betas))


def rest_codes(model: Coap, posed: PosedParts, rows: Tensor, parts: Tensor) -> tuple[PartCodes, Tensor]:
    """Stand in for `Coap.encode`, with the codes of the mean shape at rest. Anchors still follow the pose."""
    codes, code_ids = Coap.encode(model, posed, rows, parts)
    at_rest = model.posed(torch.zeros(len(posed.vertices), 72), None)
    codes_at_rest, _ = Coap.encode(model, at_rest, rows, parts)
    return codes._replace(latents=codes_at_rest.latents), code_ids


@torch.no_grad()
def query() -> None:
    """Time a query against asking every part at every point, at the released sizes, in the body's bounding box."""
    network = Coap(BODY, CoapSizes())
    pose = hard_poses()[:1]
    low, high = BODY.pose(pose).vertices[0].aminmax(dim=0)
    points = low + (high - low) * torch.rand(1, 10_000, 3)
    state = network.state_dict() | {"k_one_hot": torch.eye(16)}
    dense_occupancy, dense_seconds = timed(partial(every_part_at_every_point, state, network, points, pose))
    our_seconds = seconds(partial(network.occupancy, points, pose))
    report(
        "10,000 points",
        ours_ms=1e3 * our_seconds,
        dense_ms=1e3 * dense_seconds,
        speedup=dense_seconds / our_seconds,
        difference=(network.occupancy(points, pose) - dense_occupancy).abs().max(),
    )


@torch.no_grad()
def detection() -> None:
    """Report how often L_coap is zero on poses whose limbs are apart, and how often it is positive on hard poses."""
    frames = torch.cat(clips())[::5]
    clean_frames = frames[cloaf.check(BODY, frames).clean]
    frames_apart = torch.stack([pose for pose in clean_frames if _has_limbs_apart(pose)])
    losses_apart = _losses(frames_apart)
    hard_losses = _losses(hard_poses())
    report(
        "loss",
        poses_apart=len(frames_apart),
        zero_percent=percent(losses_apart == 0),
        hard_positive_percent=percent(hard_losses > 0),
    )


def _losses(poses: Float[Tensor, "N 72"]) -> Float[Tensor, " N"]:
    return torch.cat([self_intersection_loss(MODEL, batch) for batch in poses.split(64)])


def _has_limbs_apart(pose: Float[Tensor, " 72"]) -> bool:
    """Return whether no two parts that could cross are within 2 cm of each other."""
    collider = collider_of(BODY, CREASE_M)
    (reference,) = SingleBodyRows(BODY, pose[None], None).reference_poses(collider, np.array([0]))
    is_near = collider.touching_parts(reference, collider.surface.group_joint, BODY.num_joints, 0.02)
    for joints in HAND_JOINTS:
        is_near[np.ix_(joints, joints)] = False  # A hand's fingers are always near each other.
    return not is_near.any()


def optimiser() -> None:
    """Compare COAP's optimiser with the checked descent, on every fourth hard pose."""
    poses = hard_poses()[::4]
    cloaf.untangle(BODY, poses[:1])  # This loads the kernels before the clock starts.
    methods = {
        "COAP's optimiser": lambda: resolve_self_intersections(MODEL, poses, torch.zeros(len(poses), 0)),
        "checked descent": lambda: cloaf.untangle(BODY, poses).poses,
        "checked descent, no restarts": lambda: cloaf.untangle(BODY, poses, restarts=0).poses,
    }
    for name, method in methods.items():
        ends, took = timed(method)
        report(
            name,
            clean_percent=percent(cloaf.check(BODY, ends).clean),
            mean_move_mm=mean_moves(BODY, poses, ends).mean(),
            seconds=took,
        )


def chair() -> None:
    """Move a seated body out of a chair, and count the chair's points inside the exact mesh before and after."""
    pose = arms_down(1.0).float()
    pose.view(24, 3)[[1, 2], 0] = -np.pi / 2  # the hips
    pose.view(24, 3)[[4, 5], 0] = np.pi / 2  # the knees
    before = BODY.pose(pose[None]).vertices
    points = _chair_points(before[0])

    (moved_pose, trans), took = timed(partial(leave_scene, MODEL, points, pose, torch.zeros(0), torch.zeros(3)))
    repaired = cloaf.untangle(BODY, moved_pose[None]).poses
    after = BODY.pose(repaired, trans=trans).vertices
    report(
        "seated 5 cm too low",
        inside_before_and_after=[int(contains(BODY, vertices, points[None]).sum()) for vertices in (before, after)],
        mean_move_mm=1e3 * (after - before).norm(dim=-1).mean(),
        seconds=took,
    )


def _chair_points(vertices: Float[Tensor, "V 3"]) -> Float[Tensor, "P 3"]:
    """Return points on a chair whose seat is 5 cm too high for a seated body, and whose backrest is behind it."""
    is_on_hips = torch.from_numpy(BODY.weights[:, :3].sum(axis=1) > 0.9)
    seat_height = float(vertices[is_on_hips, 1].min()) + 0.05
    back = float(vertices[:, 2].min())
    seat = _board_points(size=(0.5, 0.04, 0.42), centre=(0, seat_height - 0.02, back + 0.19))
    backrest = _board_points(size=(0.5, 0.5, 0.04), centre=(0, seat_height + 0.25, back - 0.03))
    return torch.cat([seat, backrest])


def _board_points(size: tuple[float, ...], centre: tuple[float, ...]) -> Float[Tensor, "P 3"]:
    points = trimesh.sample.sample_surface(trimesh.creation.box(size), 8000, seed=0)[0]
    return torch.from_numpy(np.asarray(points) + centre)


def memory() -> None:
    """Report the peak memory of a process that takes L_coap and its gradient on a batch of hard poses."""
    for batch_size in (1, 32, 64, 128):
        in_new_process(_loss_and_gradient, batch_size)


def _loss_and_gradient(batch_size: int) -> None:
    poses = hard_poses()[:batch_size].requires_grad_()
    self_intersection_loss(MODEL, poses).sum().backward()
    report(f"batch {len(poses)}", peak_mb=peak_megabytes())


if __name__ == "__main__":
    main(accuracy, ablation, query, detection, optimiser, chair, memory)
