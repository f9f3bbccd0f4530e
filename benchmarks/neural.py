"""`NeuralFlow` alone, and what it adds to a training step."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import roma
import smplx
import torch
from torch import Tensor

import cloaf
from benchmarks.common import (
    DATA,
    clips,
    count_colliding,
    count_colliding_by_libigl,
    hard_poses,
    main,
    percent,
    report,
    seconds,
    timed,
)
from cloaf.flow import NeuralFlow
from cloaf.hps.models.hmr import HMR, HMRSettings
from tests.reference import KernelCount, Referee, mean_moves

DENSE_BODY = DATA / "dense_body.npz"
BATCH_SIZE = 32


def in_batches(function: Callable[[Tensor], Tensor], poses: Tensor) -> Tensor:
    """Return a function's rows for all the poses, which it gets a batch at a time."""
    return torch.cat([function(batch) for batch in poses.split(BATCH_SIZE)])


def _summed_loss(collision_loss: cloaf.CollisionLoss, poses: Tensor) -> float:
    return sum(float(collision_loss(batch)) * len(batch) for batch in poses.split(BATCH_SIZE))


def hard() -> None:
    """Report how many hard poses the flow cleans, how far it moves them, and what it does to their exact repairs."""
    poses = hard_poses()
    for name, body in {"open": cloaf.load_body(), "dense": cloaf.load_body(DENSE_BODY)}.items():
        flow, setup_seconds = timed(partial(NeuralFlow, body))
        ends, flow_seconds = timed(partial(in_batches, flow, poses))
        repaired = cloaf.untangle(body, poses).poses
        mean_move_mm = mean_moves(body, poses, ends).mean()
        report(
            f"{name}, hard poses",
            clean_percent=100 * (1 - count_colliding_by_libigl(Referee(body), ends) / len(ends)),
            mean_move_mm=mean_move_mm,
            times_the_repair=mean_move_mm / mean_moves(body, poses, repaired).mean(),
            ms=1e3 * flow_seconds / len(poses),
            setup_seconds=setup_seconds,
        )

        # The repaired poses are clean and touch, so the flow should leave them as they are.
        repaired_ends = in_batches(flow, repaired)
        moves_mm = 1e3 * (body.pose(repaired_ends).vertices - body.pose(repaired).vertices).norm(dim=2)
        collision_loss = cloaf.CollisionLoss(body)
        loss_before = _summed_loss(collision_loss, poses)
        loss_after = _summed_loss(collision_loss, repaired)
        report(
            f"{name}, repaired",
            unchanged_percent=percent((repaired_ends == repaired).all(dim=1)),
            mean_move_mm=moves_mm.mean(),
            median_farthest_mm=moves_mm.amax(dim=1).median(),
            loss_percent=100 * loss_after / loss_before,
        )


def motions() -> None:
    """Flow every fourth test frame. Count the clean ones that return bit for bit, and the others that end clean."""
    body = cloaf.load_body()
    frames = torch.cat(clips())[::4]
    is_clean = cloaf.check(body, frames).clean
    ends = in_batches(NeuralFlow(body), frames)
    is_unchanged = (ends == frames).all(dim=1)
    report("clean frames", frames=int(is_clean.sum()), unchanged=int(is_unchanged[is_clean].sum()))
    is_cleaned = cloaf.check(body, ends[~is_clean]).clean
    report("colliding frames", frames=len(is_cleaned), cleaned=int(is_cleaned.sum()))


def reference() -> None:
    """Compare fixed steps with Dormand-Prince and the adjoint, on every fifth hard pose."""
    body = cloaf.load_body()
    poses = hard_poses()[::5].double()

    def ends_and_gradient(flow: NeuralFlow) -> tuple[Tensor, Tensor]:
        """Return the flow's end points, and the gradient of L_cloaf in the poses, each (N, 72)."""
        inputs = poses.clone().requires_grad_()
        collision_loss = cloaf.CollisionLoss(body, coap_weight=0, flow=flow)
        batches = [collision_loss.terms(batch) for batch in inputs.split(8)]
        cloaf_loss = torch.cat([terms.cloaf for terms in batches]).sum()
        (gradient,) = torch.autograd.grad(cloaf_loss, inputs)
        return torch.cat([terms.corrected for terms in batches]).detach(), gradient

    adaptive = NeuralFlow(body, solver="dopri5", adjoint=True)
    (reference_ends, reference_gradient), reference_seconds = timed(partial(ends_and_gradient, adaptive))
    report(
        "dopri5",
        clean=int(cloaf.check(body, reference_ends).clean.sum()),
        move_mm=mean_moves(body, poses, reference_ends).mean(),
    )
    for name, flow in {"euler": NeuralFlow(body), "rk4, 28 steps": NeuralFlow(body, solver="rk4", steps=28)}.items():
        (ends, gradient), took = timed(partial(ends_and_gradient, flow))
        report(
            name,
            clean=int(cloaf.check(body, ends).clean.sum()),
            median_distance_mm=np.median(mean_moves(body, ends, reference_ends)),
            median_gradient_cosine=torch.cosine_similarity(gradient, reference_gradient).median(),
            times_faster=reference_seconds / took,
        )


def camera() -> None:
    """Report how far the flow moves vertices across a camera's rays and along them, for hard poses at random angles."""
    body = cloaf.load_body()
    poses = hard_poses()
    poses[:, :3] = roma.random_rotvec(len(poses))
    translations = torch.tensor([0.0, 0.0, 4.0]).expand(len(poses), 3)
    vertices = body.pose(poses, trans=translations).vertices
    rays = torch.nn.functional.normalize(vertices, dim=2)
    for name, camera_translation in {"no camera": None, "camera": translations}.items():
        ends = NeuralFlow(body)(poses, camera_translation=camera_translation)
        moves_mm = 1e3 * (body.pose(ends, trans=translations).vertices - vertices)
        report(
            name,
            clean_percent=percent(cloaf.check(body, ends).clean),
            across_mm=torch.linalg.cross(moves_mm, rays).norm(dim=2).mean(),
            along_mm=torch.linalg.vecdot(moves_mm, rays).abs().mean(),
        )


def kernels() -> None:
    """Count the operations that would each launch a GPU kernel, forward and back, for a batch on the meta device."""
    collision_loss = cloaf.CollisionLoss(cloaf.load_body())
    rotations = torch.zeros(BATCH_SIZE, 24, 3, 3, device="meta", requires_grad=True)
    betas = torch.zeros(BATCH_SIZE, 10, device="meta")
    collision_loss(rotations, betas)  # The first call also copies the constants to the device.

    with_camera: dict[str, Any] = {"camera_translation": torch.zeros(BATCH_SIZE, 3, device="meta")}
    with_drift_term = with_camera | {"initial": (rotations.detach(), betas)}
    for options in ({}, with_camera, with_drift_term):
        with KernelCount() as counter:
            collision_loss(rotations, betas, **options).backward()
        report("CollisionLoss", given=list(options), operations=counter.count)


def gradients() -> None:
    """Compare the flow's derivative along a random direction with central differences, in float64."""
    step_rad = 1e-8
    poses = hard_poses().double()
    flow = NeuralFlow(cloaf.load_body())
    weights, directions = torch.randn(2, *poses.shape, dtype=torch.float64)

    def weighted_change(inputs: Tensor) -> Tensor:
        # The input is subtracted, or its identity Jacobian would hide an error in the flow's own.
        return ((flow(inputs) - inputs) * weights).sum(dim=1)

    ahead = weighted_change(poses + step_rad * directions)
    behind = weighted_change(poses - step_rad * directions)
    central_differences = (ahead - behind) / (2 * step_rad)
    (gradient,) = torch.autograd.grad(weighted_change(poses.requires_grad_()).sum(), poses)
    derivatives = (gradient * directions).sum(dim=1)
    errors = (derivatives - central_differences).abs() / central_differences.abs().clamp_min(0.01)
    report("gradients", poses=len(poses), within_a_thousandth=int((errors < 1e-3).sum()), median_error=errors.median())


def step() -> None:
    """Time a training step of ResNet-50 at 224 px on the dense body, without `CollisionLoss` and with it.

    Two whole steps differ by less than their noise, so `loss_alone_ratio` is the figure to quote.
    """
    body = cloaf.load_body(DENSE_BODY)
    frames = torch.cat(clips())
    frames = frames[:: len(frames) // BATCH_SIZE][:BATCH_SIZE]
    test_rotations = roma.rotvec_to_rotmat(frames.view(BATCH_SIZE, 24, 3))
    betas = torch.zeros(BATCH_SIZE, 0)
    network = HMR(HMRSettings()).to(memory_format=torch.channels_last)
    images = torch.randint(256, (BATCH_SIZE, 3, 224, 224), dtype=torch.uint8)
    optimiser = torch.optim.AdamW(network.parameters(), lr=1e-9)
    collision_loss = cloaf.CollisionLoss(body)

    def training_step(with_collision_loss: bool) -> None:
        """Take one step, in which the poses have the test frames' values and the network's gradient."""
        prediction = network.predict(images)
        rotations = test_rotations @ prediction.rotations.detach().mT @ prediction.rotations
        loss = body.keypoints(rotations, prediction.betas).square().mean()
        if with_collision_loss:
            loss = loss + collision_loss(rotations, betas)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()

    plain_seconds = seconds(partial(training_step, with_collision_loss=False), repeats=2)
    full_seconds = seconds(partial(training_step, with_collision_loss=True), repeats=2)
    loss_seconds = seconds(lambda: collision_loss(test_rotations.clone().requires_grad_(), betas).backward())
    report(
        "fine-tuning step",
        colliding=count_colliding(body, frames),
        plain_seconds=plain_seconds,
        ratio=full_seconds / plain_seconds,
        loss_alone_ratio=loss_seconds / plain_seconds,
    )


def loss() -> None:
    """Run Adam on the matrices of every fourth hard pose, with an `smplx` object that has dense correctives."""
    arrays = dict(np.load(DENSE_BODY))
    # With its faces in another order it is no longer the open body's mesh, as a user's SMPL is not.
    arrays["f"] = arrays["f"][::-1].copy()
    body = cloaf.load_body(smplx.SMPL("", data_struct=smplx.utils.Struct(**arrays)))
    collision_loss = cloaf.CollisionLoss(body)
    poses = hard_poses()[::4]
    rotations = roma.rotvec_to_rotmat(poses.view(-1, 24, 3)).requires_grad_()
    optimiser = torch.optim.Adam([rotations], lr=0.01)
    for _ in range(30):
        optimiser.zero_grad()
        collision_loss(rotations).backward()
        optimiser.step()

    ends = roma.rotmat_to_rotvec(roma.special_procrustes(rotations.detach())).flatten(1)
    num_clean = len(ends) - count_colliding_by_libigl(Referee(body), ends)
    report("30 steps of Adam", poses=len(poses), clean=num_clean, mean_move_mm=mean_moves(body, poses, ends).mean())


if __name__ == "__main__":
    main(hard, motions, reference, camera, kernels, gradients, step, loss)
