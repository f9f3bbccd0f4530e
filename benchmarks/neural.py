"""`NeuralFlow` alone, and what it adds to a training step."""

from functools import partial

import numpy as np
import roma
import smplx
import torch
from scipy.spatial import KDTree

import cloaf
from benchmarks.common import DATA, clips, hard_poses, main, report, seconds, timed
from cloaf.collision import CREASE_M
from cloaf.collision.surface import near_vertices
from cloaf.flow import NeuralFlow
from cloaf.hps.losses import displacement
from cloaf.hps.models.hmr import HMR, HMRSettings
from tests.reference import Referee, mean_moves


def bodies() -> dict[str, cloaf.Body]:
    return {"open": cloaf.load_body(), "dense": cloaf.load_body(DATA / "dense_body.npz")}


def hard() -> None:
    poses = hard_poses()
    for name, body in bodies().items():
        flow, setup = timed(partial(NeuralFlow, body))
        ends, took = timed(lambda flow=flow: torch.cat([flow(some) for some in poses.split(32)]))  # type: ignore[misc]
        clean, move = np.mean(np.equal(Referee(body).crossings(ends), 0)), mean_moves(body, poses, ends).mean()
        report(name, clean_percent=100 * clean, mean_move_mm=move, ms=1e3 * took / len(poses), setup_seconds=setup)


def apart(split: str = "test") -> None:
    """How many clean frames come back unchanged, by the least gap between vertices that are far along the surface."""
    body, frames = cloaf.load_body(), torch.cat(clips(split))[::4]
    frames, gaps = frames[cloaf.check(body, frames).clean], []
    near = np.unpackbits(near_vertices(body, CREASE_M), axis=1, bitorder="little").astype(bool)
    for vertices in body.pose(frames).vertices.numpy():
        a, b = KDTree(vertices).query_pairs(0.05, output_type="ndarray").T
        gaps.append(np.linalg.norm(vertices[a] - vertices[b], axis=1)[~near[a, b]].min(initial=0.05))
    same = (NeuralFlow(body)(frames) == frames).all(1).numpy()
    for least in (0.02, 0.03, 0.04, 0.05):
        rows = np.array(gaps) >= least - 1e-6
        report(f"{100 * least:.0f} cm apart or more", frames=int(rows.sum()), unchanged=int(same[rows].sum()))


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
    optimiser, flow = torch.optim.AdamW(network.parameters(), 1e-9), NeuralFlow(body)

    def one(through_flow: bool) -> None:
        prediction = network.predict(images)
        poses = roma.rotvec_to_rotmat(frames.view(32, 24, 3)) @ prediction.rotations.detach().mT @ prediction.rotations
        loss = body.keypoints(poses, prediction.betas).square().mean()
        if through_flow:
            loss = loss + displacement(body, poses, flow(poses, betas), betas)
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
    main(hard, apart, gradients, step, loss)
