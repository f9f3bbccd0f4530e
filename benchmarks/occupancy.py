"""The shipped COAP: accuracy, speed, and its losses at work."""

import subprocess
import sys
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
import trimesh
from torch import Tensor

import cloaf
from benchmarks.common import clips, hard_poses, main, report, seconds, timed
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


def accuracy() -> None:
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
    codes, which = Coap.encode(model, posed, rows, parts)
    at_rest = model.posed(torch.zeros(len(posed.vertices), 72), None)
    fixed, _ = Coap.encode(model, at_rest, rows, parts)
    return codes._replace(latents=fixed.latents), which


@torch.no_grad()
def query() -> None:
    """At the released sizes, on points uniform in the body's bounding box."""
    network, pose = Coap(BODY, CoapSizes()), hard_poses()[:1]
    low, high = BODY.pose(pose).vertices[0].aminmax(dim=0)
    points, state = low + (high - low) * torch.rand(1, 10_000, 3), network.state_dict() | {"k_one_hot": torch.eye(16)}
    dense, slow = timed(lambda: every_part_at_every_point(state, network, points, pose))
    fast = seconds(lambda: network.occupancy(points, pose))
    report(
        "10,000 points",
        ours_ms=1e3 * fast,
        dense_ms=1e3 * slow,
        speedup=slow / fast,
        difference=(network.occupancy(points, pose) - dense).abs().max(),
    )


@torch.no_grad()
def detection() -> None:
    frames, collider = torch.cat(clips())[::5], collider_of(BODY, 0.3)

    def apart(pose: torch.Tensor) -> bool:
        rows = SingleBodyRows(BODY, pose[None], None)
        anchor = collider.reference_poses([rows.rest_shape(0)], rows.rotations(0)[None])[0]
        near = collider.touching_parts(anchor, collider.surface.group_joint, BODY.num_joints, 0.02)
        for hand in ([20, 22], [21, 23]):  # its fingers are always near each other
            near[np.ix_(hand, hand)] = False
        return not near.any()

    clean = torch.stack([pose for pose in frames[cloaf.check(BODY, frames).clean] if apart(pose)])
    silent, loud = (
        torch.cat([self_intersection_loss(MODEL, some) for some in poses.split(64)]) for poses in (clean, hard_poses())
    )
    report(
        "loss",
        poses_apart=len(clean),
        zero_percent=100 * (silent == 0).float().mean(),
        hard_positive_percent=100 * (loud > 0).float().mean(),
    )


def optimiser() -> None:
    poses = hard_poses()[::4]
    cloaf.untangle(BODY, poses[:1])
    methods = {
        "COAP's optimiser": lambda: resolve_self_intersections(MODEL, poses, torch.zeros(len(poses), 0)),
        "flow": lambda: cloaf.untangle(BODY, poses).poses,
        "flow, no restarts": lambda: cloaf.untangle(BODY, poses, restarts=0).poses,
    }
    for name, method in methods.items():
        result, took = timed(method)
        report(
            name,
            clean_percent=100 * cloaf.check(BODY, result).clean.float().mean(),
            mean_move_mm=mean_moves(BODY, poses, result).mean(),
            seconds=took,
        )


def chair() -> None:
    pose = arms_down(1.0).float()
    pose[[3, 6]], pose[[12, 15]] = -np.pi / 2, np.pi / 2
    mesh = BODY.pose(pose[None]).vertices
    hips = mesh[0, torch.from_numpy(BODY.weights[:, :3].sum(1) > 0.9)]
    top, back = float(hips[:, 1].min()) + 0.05, float(mesh[0, :, 2].min())
    boards = (((0.5, 0.04, 0.42), (0, top - 0.02, back + 0.19)), ((0.5, 0.5, 0.04), (0, top + 0.25, back - 0.03)))
    points = torch.from_numpy(
        np.concatenate(
            [trimesh.sample.sample_surface(trimesh.creation.box(size), 8000, seed=0)[0] + at for size, at in boards]
        )
    )
    (moved, trans), took = timed(lambda: leave_scene(MODEL, points, pose, torch.zeros(0), torch.zeros(3)))
    after = BODY.pose(cloaf.untangle(BODY, moved[None]).poses, None, trans).vertices
    inside = [int(contains(BODY, vertices, points[None]).sum()) for vertices in (mesh, after)]
    report(
        "seated 5 cm too low",
        inside_before_and_after=inside,
        mean_move_mm=1e3 * (after - mesh).norm(dim=-1).mean(),
        seconds=took,
    )


def memory() -> None:
    """Forward and backward on hard poses, each batch size in a process of its own."""
    script = """
import sys, cloaf
from benchmarks.common import *
model, poses = cloaf.occupancy.pretrained("coap", cloaf.load_body()), hard_poses()[: int(sys.argv[1])].requires_grad_()
cloaf.occupancy.self_intersection_loss(model, poses).sum().backward()
report(f"batch {len(poses)}", peak_mb=peak_megabytes())
"""
    for size in (1, 32, 64, 128):
        subprocess.run([sys.executable, "-c", script, str(size)], check=True)


if __name__ == "__main__":
    main(accuracy, ablation, query, detection, optimiser, chair, memory)
