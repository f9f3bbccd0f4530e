"""Fitting a body to landmarks: Pose-NDF's equation 10, with a term for 3D landmarks."""

from dataclasses import dataclass, replace

import numpy as np
import roma
import torch
from jaxtyping import Float
from torch import Tensor

from cloaf.body.filters import gaussian, gaussian_rotations
from cloaf.body.model import Body
from cloaf.body.poses import take_rows
from cloaf.body.skeleton import SHARED_JOINTS, limbs_of_joints, mirrored
from cloaf.hps.camera import placed, towards
from cloaf.hps.fitting_terms import OUTLIER_SIGMAS, bending_loss, geman_mcclure, pose_prior_loss, reprojection_errors
from cloaf.inference.bodies import Bodies
from cloaf.inference.people import POINTS, DetectedPerson, stacked
from cloaf.io.assets import shipped_keyposes
from cloaf.prior.network import PoseNDF

LANDMARKS = [*range(17), 17 + 10, 17 + 11]
IMPORTANCE = torch.tensor([0.6, 0.3, 0.3, 0.3, 0.3, 1, 1, 1, 1, 1, 1, 0.7, 0.7, 1, 1, 1, 1, 0.15, 0.15])
LIMB_POINTS = {1: (11, [13, 15]), 2: (12, [14, 16]), 4: (5, [7, 9]), 5: (6, [8, 10])}
"""For each limb, the keypoint that it hangs from and those that it carries."""

# Each term is in units of its expected error, so the weights of the two data terms are one.
FLAT_SIGMA = 0.012
"""Of the box's side."""
SOLID_SIGMA_M = 0.07
USUAL_WEIGHT, USUAL_SLOP_RAD = 0.5, 0.1
"""Of the pull towards usual poses, if the prior knows their moments; and a deviation that is added to every axis."""
NEAR_START_WEIGHT = 1.0
SHAPE_WEIGHT = 1.0
STEPS = 80
REFINING_STEPS = 20
"""From a regressor's pose, which is held this many times more firmly than a keypose."""
REFINING_HOLD = 3.0
JERK_SIGMA_M = 0.04
"""Of a landmark's change of velocity from one fifteenth of a second to the next."""
WINDOW = 160
SMOOTHING_SECONDS = 0.03
SHAPE_FRAMES = 16


@dataclass
class Observations:
    boxes: Float[Tensor, "N 3"]
    flat: Float[Tensor, "N 19 2"]
    weights: Float[Tensor, "N 19"]
    solid: Float[Tensor, "N 19 3"]
    """In camera axes; zero where there is none."""
    intrinsics: Float[Tensor, "N 3 3"]

    @staticmethod
    def of(people: list[DetectedPerson], intrinsics: Float[Tensor, "3 3"]) -> "Observations":
        def stack(name: str) -> Tensor:
            return torch.tensor(stacked(getattr(person, name) for person in people)).to(intrinsics)

        boxes = torch.tensor(np.array([person.box for person in people])).to(intrinsics)
        keypoints, cameras = stack("keypoints"), intrinsics.expand(len(people), 3, 3)
        weights = keypoints[..., 2].clamp(0, 1) * IMPORTANCE.to(intrinsics)
        return Observations(
            boxes, keypoints[..., :2], weights, stack("solid") @ towards(boxes[:, :2], cameras).mT, cameras
        )


def _centred(points: Tensor, weights: Tensor) -> Tensor:
    return points - (points * weights[..., None]).sum(-2, keepdim=True) / weights.sum(-1)[..., None, None].clamp_min(
        1e-6
    )


def _dictionary(body: Body) -> tuple[Tensor, Tensor]:
    """The keyposes and their mirror images (K, 22, 3), and their landmarks (K, 19, 3)."""
    keys = np.pad(shipped_keyposes(), ((0, 0), (0, 6)))
    poses = torch.from_numpy(np.r_[keys, mirrored(keys)][:, : 3 * SHARED_JOINTS]).float()
    return poses.unflatten(1, (-1, 3)), body.landmarks(poses, None)[:, LANDMARKS]


def starting_pose(body: Body, seen: Observations) -> Float[Tensor, "22 3 3"]:
    """The keypose and view that best explain one person's trunk and legs, then each limb from its best keypose."""
    poses, points = (part.to(seen.flat) for part in body.derived("fit dictionary", lambda: _dictionary(body)))
    weights, view = seen.weights[0], towards(seen.boxes[:, :2], seen.intrinsics)[0]
    focus = weights * torch.where(torch.isin(torch.arange(POINTS), torch.tensor([7, 8, 9, 10])), 0.1, 1.0).to(weights)
    points = _centred(points, focus)
    if seen.solid.any():
        target = _centred(seen.solid[0] @ view, focus)
        turns = roma.rigid_vectors_registration(
            points, target.expand_as(points), weights=focus.expand(len(points), -1)
        )[:, None]
    else:  # try every heading; the roll and the size follow in closed form, as a complex least squares
        flat = torch.view_as_complex(_centred(seen.flat[0], focus).contiguous())
        angles = torch.stack([torch.linspace(0, 2 * np.pi, 17)[:-1], torch.full((16,), np.pi)], 1)
        turns = roma.euler_to_rotmat("yx", angles).to(points)
        drawn = torch.view_as_complex((points[:, None] @ turns.mT)[..., :2].contiguous())
        similarity = (focus * drawn.conj() * flat).sum(-1) / (focus * drawn.abs().square()).sum(-1)
        turns = roma.euler_to_rotmat("z", similarity.angle()[..., None]) @ turns
        target = torch.view_as_real(flat) / similarity.abs().clamp_min(1e-6)[..., None, None]
    axes = target.shape[-1]
    misses = (focus * ((points[:, None] @ turns.mT)[..., :axes] - target).square().sum(-1)).sum(-1)
    key, heading = divmod(
        int((misses / (focus * target.square().sum(-1)).sum(-1).clamp_min(1e-9)).argmin()), turns.shape[1]
    )
    turn, target = turns[key, heading], target if axes == 3 else target[key, heading]
    pose = poses[key].clone()
    limbs = limbs_of_joints(body.parents)[:SHARED_JOINTS]
    drawn = (points @ turn.T)[..., :axes]
    for limb, (base, carried) in LIMB_POINTS.items():
        miss = (drawn[:, carried] - drawn[:, base, None] - target[carried] + target[base]).square().sum(-1) @ weights[
            carried
        ]
        strange = (poses[:, limbs == limb] - pose[limbs == limb]).square().sum((1, 2))
        pose[limbs == limb] = poses[(miss + 1e-3 * strange).argmin(), limbs == limb]
    return torch.cat([(view @ turn)[None], roma.rotvec_to_rotmat(pose[1:])])


def _optimise(
    body: Body,
    prior: PoseNDF,
    seen: Observations,
    start: Tensor,
    *,
    betas: Tensor | None = None,
    shared: bool = False,
    refining: bool = False,
    times: Tensor | None = None,
) -> Bodies:
    """Adam, which keeps the rows independent unless they have `times`. `betas` fixes the shape; `shared` fits one."""
    steps, hold = (REFINING_STEPS, REFINING_HOLD) if refining else (STEPS, 1.0)
    count, has_solid = len(start), seen.solid.flatten(1).any(1)
    first = roma.rotmat_to_rotvec(start[:, 1:])
    turn, joints = torch.zeros_like(first[:, 0]), first.clone()
    shape = first.new_zeros(1 if shared else count, min(10, body.num_betas)) if betas is None else betas[None]
    free = [turn.requires_grad_(), joints.requires_grad_(), *([shape.requires_grad_()] if betas is None else [])]
    # Not torch's own, whose first use imports its compiler, which takes longer than a video's whole fit.
    rates, means, squares = (0.05, 0.05, 0.08), [torch.zeros_like(x) for x in free], [torch.zeros_like(x) for x in free]
    trust = seen.weights + 1e-4
    usual = (
        None
        if prior.moments is None
        else (prior.moments.mean.to(first), prior.moments.whitening(USUAL_SLOP_RAD**2).to(first))
    )

    for step in range(steps + 1):
        rotations = torch.cat([(start[:, 0] @ roma.rotvec_to_rotmat(turn))[:, None], roma.rotvec_to_rotmat(joints)], 1)
        points = body.landmarks(rotations, shape)[:, LANDMARKS]
        trans = placed(points, seen.flat, trust, seen.intrinsics)
        trans = torch.cat([trans[:, :2], trans[:, 2:].clamp_min(0.3)], 1)
        if step == steps:
            break
        sigma = FLAT_SIGMA * seen.boxes[:, 2:]
        flat = reprojection_errors(points + trans[:, None], seen.intrinsics, seen.flat, sigma)
        if step > steps // 3:  # the translation too must ignore outliers
            trust = seen.weights / (1 + flat.detach() / OUTLIER_SIGMAS**2).square() + 1e-4
        own, solid = _centred(points, trust), _centred(seen.solid, trust)
        size = (own.detach().square().sum((1, 2)) / solid.square().sum((1, 2)).clamp_min(1e-6)).sqrt()[:, None, None]
        solid = (own - size * solid).square().sum(-1) / SOLID_SIGMA_M**2 * has_solid[:, None]
        loss = (seen.weights * (geman_mcclure(flat) + geman_mcclure(solid))).sum() + bending_loss(joints)
        loss = loss + pose_prior_loss(prior, joints)
        if usual:
            loss = loss + USUAL_WEIGHT * ((joints.flatten(1) - usual[0]) @ usual[1]).square().sum()
        loss = loss + hold * NEAR_START_WEIGHT * (joints - first).square().sum()
        loss = loss + SHAPE_WEIGHT * shape.square().sum() * (count / 3 if shared else 1)
        if times is not None and count > 2:
            gaps = (15 * times.diff()).clamp_min(0.2)[:, None, None]
            jerks = (own.diff(dim=0) / gaps).diff(dim=0).square().sum(-1) / (
                (gaps[1:] + gaps[:-1])[..., 0] / 2 * JERK_SIGMA_M
            ) ** 2
            loss = loss + (IMPORTANCE.to(jerks) * geman_mcclure(jerks)).sum()
        slopes = torch.autograd.grad(loss, free)
        with torch.no_grad():
            for value, slope, rate, mean, square in zip(free, slopes, rates, means, squares, strict=False):
                size = (square.lerp_(slope.square(), 0.05) / (1 - 0.95 ** (step + 1))).sqrt() + 1
                value -= rate * (1 - 0.98 * step / steps) * mean.lerp_(slope, 0.15) / (1 - 0.85 ** (step + 1)) / size
    poses = torch.nn.functional.pad(roma.rotmat_to_rotvec(rotations.detach()).flatten(1), (0, 6))
    betas = torch.nn.functional.pad(shape.detach(), (0, 10 - shape.shape[1])).expand(count, 10)
    return Bodies(poses=poses, betas=betas, trans=trans.detach(), intrinsics=seen.intrinsics)


def _starts(body: Body, seen: Observations) -> Tensor:
    return torch.stack([starting_pose(body, take_rows(seen, slice(row, row + 1))) for row in range(len(seen.flat))])


@torch.enable_grad()
def fit_people(
    body: Body, prior: PoseNDF, seen: Observations, start: Float[Tensor, "N 22 3 3"] | None = None
) -> Bodies:
    """Unrelated people, from a regressor's poses if there are any."""
    return _optimise(body, prior, seen, _starts(body, seen) if start is None else start, refining=start is not None)


@torch.enable_grad()
def refine_track(
    body: Body, prior: PoseNDF, seen: Observations, start: Float[Tensor, "N 22 3 3"], times: Float[Tensor, " N"]
) -> Bodies:
    """One person over time, in seconds, from a regressor's poses: one shape, and smooth motion.

    Long tracks go in windows.
    """
    if len(times) <= WINDOW:
        return _optimise(body, prior, seen, start, shared=True, refining=True, times=times)
    some, fits = torch.linspace(0, len(times) - 1, WINDOW).long(), []
    betas = _optimise(body, prior, take_rows(seen, some), start[some], shared=True, refining=True).betas[
        0, : body.num_betas
    ]
    for at in range(0, len(times), WINDOW):
        rows = slice(max(at - 4, 0), at + WINDOW + 4)
        fit = _optimise(body, prior, take_rows(seen, rows), start[rows], betas=betas, refining=True, times=times[rows])
        fits.append(fit.take(slice(at - rows.start, at - rows.start + WINDOW)))
    return Bodies.concatenate(fits)


@torch.enable_grad()
def fit_track(body: Body, prior: PoseNDF, seen: Observations, times: Float[Tensor, " N"]) -> Bodies:
    """The same with no regressor."""
    count = len(times)
    keys = (
        torch.linspace(0, count - 1, min(count, max(SHAPE_FRAMES, 1 + int(4 * (times[-1] - times[0]))))).round().long()
    )
    some = keys[torch.linspace(0, len(keys) - 1, min(len(keys), SHAPE_FRAMES)).round().long()]
    betas = _optimise(body, prior, take_rows(seen, some), _starts(body, take_rows(seen, some)), shared=True).betas[
        0, : body.num_betas
    ]
    # A few frames a second are fitted alone; the frames between start from those, and so agree with them.
    parts = [
        _optimise(body, prior, take_rows(seen, rows), _starts(body, take_rows(seen, rows)), betas=betas)
        for rows in keys.split(WINDOW)
    ]
    anchors = torch.cat([part.poses for part in parts])[:, : 3 * SHARED_JOINTS].unflatten(1, (-1, 3))
    fits = []
    for rows in torch.arange(count).split(WINDOW):
        place = torch.from_numpy(np.interp(rows, keys, np.arange(len(keys)))).to(times)
        start = _blend(anchors[place.floor().long()], anchors[place.ceil().long()], (place % 1)[:, None, None])
        fits.append(_optimise(body, prior, take_rows(seen, rows), roma.rotvec_to_rotmat(start), betas=betas))
    track = Bodies.concatenate(fits)
    return replace(track, poses=smoothed_poses(track.poses, times))


def smoothed_poses(poses: Float[Tensor, "N 72"], times: Float[Tensor, " N"]) -> Float[Tensor, "N 72"]:
    """A track's poses, root included, with the jitter between frames filtered out."""
    if len(times) < 2:
        return poses
    rotvecs = poses.numpy().reshape(len(poses), -1, 3).copy()
    rotvecs[:, :SHARED_JOINTS] = gaussian_rotations(rotvecs[:, :SHARED_JOINTS], SMOOTHING_SECONDS, _fps(times))
    return torch.from_numpy(rotvecs).flatten(1)


def _fps(times: Tensor) -> float:
    return 1 / float(times.diff().median()) if len(times) > 1 else 1


def _blend(one: Tensor, other: Tensor, share: Tensor) -> Tensor:
    return roma.rotvec_composition([one, share * roma.rotvec_composition([-one, other])])


def smoothed_depth(trans: Float[Tensor, "N 3"], times: Float[Tensor, " N"]) -> Float[Tensor, "N 3"]:
    """Smooth a track's depth, which one image gives poorly, by sliding along the rays so that the picture stays."""
    depth = torch.from_numpy(gaussian(trans[:, 2].numpy(), 0.1, _fps(times)))
    return trans * (depth / trans[:, 2])[:, None]
