"""`NeuralFlow` alone, and what it adds to a training step."""

from functools import partial
from typing import Any

import numpy as np
import roma
import smplx
import torch
from torch import Tensor

import cloaf
from benchmarks.common import DATA, clips, hard_poses, main, report, seconds, timed
from cloaf.flow import NeuralFlow
from cloaf.hps.models.hmr import HMR, HMRSettings
from tests.reference import KernelCount, Referee, mean_moves


def bodies() -> dict[str, cloaf.Body]:
    return {"open": cloaf.load_body(), "dense": cloaf.load_body(DATA / "dense_body.npz")}


def in_batches(flow: NeuralFlow, poses: Tensor) -> Tensor:
    return torch.cat([flow(batch) for batch in poses.split(32)])


def hard() -> None:
    """How many hard poses the flow cleans, how far it moves them, and what it does to them once they are repaired."""
    poses = hard_poses()
    for name, body in bodies().items():
        flow, setup_seconds = timed(partial(NeuralFlow, body))
        ends, flow_seconds = timed(partial(in_batches, flow, poses))
        repaired = cloaf.untangle(body, poses).poses
        move = mean_moves(body, poses, ends).mean()
        report(
            f"{name}, hard poses",
            clean_percent=100 * np.mean(np.equal(Referee(body).crossings(ends), 0)),
            mean_move_mm=move,
            times_the_repair=move / mean_moves(body, poses, repaired).mean(),
            ms=1e3 * flow_seconds / len(poses),
            setup_seconds=setup_seconds,
        )

        repaired_ends = in_batches(flow, repaired)
        moves = 1e3 * (body.pose(repaired_ends).vertices - body.pose(repaired).vertices).norm(dim=2)
        loss = cloaf.CollisionLoss(body)
        before, after = (sum(loss(batch) * len(batch) for batch in rows.split(32)) for rows in (poses, repaired))
        report(
            f"{name}, repaired",
            unchanged_percent=100 * (repaired_ends == repaired).all(dim=1).float().mean(),
            mean_move_mm=moves.mean(),
            median_farthest_mm=moves.amax(dim=1).median(),
            loss_percent=100 * after / before,
        )


def motions() -> None:
    """Every fourth test frame: how many clean ones come back bit for bit, and how many of the others end clean."""
    body = cloaf.load_body()
    frames = torch.cat(clips())[::4]
    is_clean = cloaf.check(body, frames).clean
    ends = in_batches(NeuralFlow(body), frames)
    report("clean frames", frames=int(is_clean.sum()), unchanged=int((ends == frames).all(dim=1)[is_clean].sum()))
    cleaned = cloaf.check(body, ends[~is_clean]).clean
    report("colliding frames", frames=len(cleaned), cleaned=int(cleaned.sum()))


def reference() -> None:
    """The default's fixed steps against Dormand-Prince with the adjoint, on every fifth hard pose."""
    body = cloaf.load_body()
    poses = hard_poses()[::5].double()

    def ends_and_gradient(flow: NeuralFlow) -> tuple[Tensor, Tensor]:
        inputs = poses.clone().requires_grad_()
        loss = cloaf.CollisionLoss(body, coap_weight=0, flow=flow)
        terms = [loss.terms(batch) for batch in inputs.split(8)]
        (gradient,) = torch.autograd.grad(torch.cat([batch.cloaf for batch in terms]).sum(), inputs)
        return torch.cat([batch.corrected for batch in terms]).detach(), gradient

    adaptive = NeuralFlow(body, solver="dopri5", adjoint=True)
    (wanted, wanted_gradient), reference_seconds = timed(partial(ends_and_gradient, adaptive))
    report("dopri5", clean=int(cloaf.check(body, wanted).clean.sum()), move_mm=mean_moves(body, poses, wanted).mean())
    for name, flow in {"euler": NeuralFlow(body), "rk4, 28 steps": NeuralFlow(body, solver="rk4", steps=28)}.items():
        (ends, gradient), took = timed(partial(ends_and_gradient, flow))
        report(
            name,
            clean=int(cloaf.check(body, ends).clean.sum()),
            median_distance_mm=np.median(mean_moves(body, ends, wanted)),
            median_gradient_cosine=torch.cosine_similarity(gradient, wanted_gradient).median(),
            times_faster=reference_seconds / took,
        )


def camera() -> None:
    """Hard poses under random roots: how far the flow moves their vertices across the camera's rays, and along them."""
    body = cloaf.load_body()
    poses = hard_poses().clone()
    poses[:, :3] = roma.random_rotvec(len(poses))
    translations = torch.tensor([0.0, 0.0, 4.0]).expand(len(poses), 3)
    before = body.pose(poses, trans=translations).vertices
    rays = torch.nn.functional.normalize(before, dim=2)
    for name, given in {"no camera": None, "camera": translations}.items():
        ends = NeuralFlow(body)(poses, camera_translation=given)
        moves = 1e3 * (body.pose(ends, trans=translations).vertices - before)
        report(
            name,
            clean_percent=100 * cloaf.check(body, ends).clean.float().mean(),
            across_mm=torch.linalg.cross(moves, rays).norm(dim=2).mean(),
            along_mm=torch.linalg.vecdot(moves, rays).abs().mean(),
        )


def kernels() -> None:
    """The operations that are not views, forward and back, for a batch of 32 on the meta device."""
    loss = cloaf.CollisionLoss(cloaf.load_body())
    poses = torch.zeros(32, 24, 3, 3, device="meta", requires_grad=True)
    betas = torch.zeros(32, 10, device="meta")
    translations = torch.zeros(32, 3, device="meta")
    loss(poses, betas)
    options: dict[str, Any] = {}
    for name, value in {"": None, "camera_translation": translations, "initial": (poses.detach(), betas)}.items():
        options |= {name: value} if name else {}
        with KernelCount() as counter:
            loss(poses, betas, **options).backward()
        report("CollisionLoss", given=list(options), operations=counter.count)


def gradients() -> None:
    """Of the change that the flow makes, along a random direction, against central differences in float64."""
    poses, flow = hard_poses().double(), NeuralFlow(cloaf.load_body())
    weights, direction = torch.randn(2, *poses.shape, dtype=torch.float64)

    def change(given: torch.Tensor) -> torch.Tensor:
        return ((flow(given) - given) * weights).sum(1)

    wanted = (change(poses + 1e-8 * direction) - change(poses - 1e-8 * direction)) / 2e-8
    found = (torch.autograd.grad(change(poses.requires_grad_()).sum(), poses)[0] * direction).sum(1)
    errors = (found - wanted).abs() / wanted.abs().clamp_min(0.01)
    report("gradients", poses=len(poses), within_a_thousandth=int((errors < 1e-3).sum()), median_error=errors.median())


def step() -> None:
    """ResNet-50 at 224 px, batch 32, on the dense body. Its output is turned onto test frames, so as many collide."""
    body, frames = bodies()["dense"], torch.cat(clips())
    network, frames = HMR(HMRSettings()).to(memory_format=torch.channels_last), frames[:: len(frames) // 32][:32]
    images, betas = torch.randint(256, (32, 3, 224, 224), dtype=torch.uint8), torch.zeros(32, 0)
    optimiser = torch.optim.AdamW(network.parameters(), 1e-9)
    collisions = cloaf.CollisionLoss(body)

    def one(through_flow: bool) -> None:
        prediction = network.predict(images)
        poses = roma.rotvec_to_rotmat(frames.view(32, 24, 3)) @ prediction.rotations.detach().mT @ prediction.rotations
        loss = body.keypoints(poses, prediction.betas).square().mean()
        if through_flow:
            loss = loss + collisions(poses, betas)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()

    plain, flowed = (seconds(partial(one, through_flow), 2) for through_flow in (False, True))
    colliding = int((~cloaf.check(body, frames).clean).sum())
    report("fine-tuning step", colliding=colliding, plain_seconds=plain, ratio=flowed / plain)


def loss() -> None:
    """Adam on the matrices of every fourth hard pose, with an `smplx` object that has dense correctives."""
    arrays = dict(np.load(DATA / "dense_body.npz"))
    body = cloaf.load_body(smplx.SMPL("", data_struct=smplx.utils.Struct(**arrays | {"f": arrays["f"][::-1].copy()})))
    poses, term = hard_poses()[::4], cloaf.CollisionLoss(body)
    rotations = roma.rotvec_to_rotmat(poses.view(-1, 24, 3)).requires_grad_()
    optimiser = torch.optim.Adam([rotations], 0.01)
    for _ in range(30):
        optimiser.zero_grad()
        term(rotations).backward()
        optimiser.step()
    ended = roma.rotmat_to_rotvec(roma.special_procrustes(rotations.detach())).flatten(1)
    clean = Referee(body).crossings(ended).count(0)
    report("30 steps of Adam", poses=len(poses), clean=clean, mean_move_mm=mean_moves(body, poses, ended).mean())


if __name__ == "__main__":
    main(hard, motions, reference, camera, kernels, gradients, step, loss)
