"""Registering a body to 3D landmarks and a scan, in the six stages of X-Avatar's supplement."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import roma
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from scipy.spatial import KDTree
from torch import Tensor

from cloaf.body import landmarks
from cloaf.body.model import Body
from cloaf.body.poses import PoseRows
from cloaf.body.regions import HANDS, regions_of_vertices
from cloaf.body.skeleton import EXPRESSIONS, SHARED_JOINTS
from cloaf.body.surfaces import Geometry, meshed, scatter, unit
from cloaf.hps.fitting_terms import bending_loss, geman_mcclure, pose_prior_loss
from cloaf.inference.fitting import IMPORTANCE, Observations, starting_pose
from cloaf.prior.network import PoseNDF
from cloaf.scans.samples import aligned_scan

# As in `fitting`, each term is in units of its expected error.
SIGMAS_M = {"body": 0.015, "hands": 0.004, "face": 0.002, "scan": 0.01}
SCAN_WEIGHT = 300.0
"""How many independent measurements a whole scan counts as."""
OUTSIDE_WEIGHT = 3.0
"""On top, for skin that shows through the scan. Clothes leave it inside, never outside."""
NEAR_START_WEIGHT = EXPRESSION_WEIGHT = 0.3
HAND_STIFFNESS = torch.tensor([[10, 5, 0.5]] * 4 + [[2, 2, 2]])
JAW_STIFFNESS = torch.tensor([5, 100, 100])
"""About x, y and z. Four fingers and the jaw are hinges for the most part; the thumb is not."""
SCAN_REACH_M = 0.08
SKIN_POINTS = 1000
SHAPES = 10
SHAPE_FRAMES = 5
ITERATIONS = 30
_STEP = {
    "trans": 0.3,
    "root": 0.5,
    "shape": 15.0,
    "expression": 20.0,
    "wrists": 3.0,
    "head": 2.0,
    "jaw": 3.0,
    "fingers": 8.0,
}
"""L-BFGS works on each parameter over this, so that a step in any of them moves the body about equally."""


class Stage(NamedTuple):
    free: tuple[str, ...]
    landmarks: str = "body"
    scan: bool = False
    inside: bool = False
    rounds: int = 2
    """The scan's nearest points are found again for each."""


STAGES = (
    Stage(("root", "trans", "body", "wrists", "head")),
    Stage(("root", "trans", "body", "wrists", "head", "shape"), scan=True),
    Stage(("root", "trans", "body", "wrists", "head", "shape"), scan=True, inside=True, rounds=3),
    Stage(("body", "wrists", "head"), scan=True, inside=True, rounds=1),
    Stage(("wrists", "fingers"), "hands"),
    Stage(("head", "jaw", "expression"), "face"),
)


class Observation(NamedTuple):
    landmarks: NDArray
    """(116, 4) metres, and a confidence."""
    scan: Geometry | None = None
    source: Path | None = None


@dataclass(kw_only=True, eq=False)
class Registered(PoseRows[Tensor]):
    trans: Tensor
    expression: Float[Tensor, "N 10"]

    def __iter__(self) -> Iterator[Tensor]:  # OLD
        return iter((self.poses, self.trans, self.betas[0], self.expression))


class _Target:
    """A scan, as dense points with normals."""

    def __init__(self, scan: Geometry) -> None:
        spots = scan.spots(40_000, np.random.default_rng(0))
        assert spots is not None and scan.normals is not None
        self.points, self.normals = spots.of(scan.vertices), unit(spots.of(scan.normals))
        self.tree = KDTree(self.points)

    def match(self, points: NDArray, normals: NDArray) -> NDArray:
        """(P, 6) the nearest point and its normal, which is zero if it is far or faces the other way."""
        distances, near = self.tree.query(points)
        sound = (distances < SCAN_REACH_M) & ((self.normals[near] * normals).sum(1) > 0.3)
        return np.c_[self.points[near], self.normals[near] * sound[:, None]]


class Registrar:
    """Fits one body model to observations. The work is on the CPU, in float32."""

    def __init__(self, body: Body, prior: PoseNDF) -> None:
        self.body, self.prior, count = body, prior, body.num_joints
        regressor = landmarks.landmark_regressor(body)
        skin = scatter(body.template, body.faces, SKIN_POINTS, np.random.default_rng(0)).nearest_corners()
        self.skin = np.unique(skin[~np.isin(regions_of_vertices(body)[skin], HANDS)])
        self.normals = torch.from_numpy(np.asarray(meshed(body.template, body.faces).normals)[self.skin]).float()
        self.marked = np.flatnonzero(regressor[:, count:].any(0))
        self.regressor = torch.from_numpy(regressor[:, np.r_[:count, count + self.marked]]).float()

        trust = {name: np.zeros(landmarks.COUNT) for name in ("body", "hands", "face")}
        trust["body"][[*range(landmarks.FEET.stop), *landmarks.KNUCKLES]] = 1
        trust["body"][landmarks.FACE] = 0.1
        trust["hands"][landmarks.HANDS[0].start : landmarks.HANDS[1].stop] = trust["face"][landmarks.FACE] = 1
        self.trust = {name: torch.from_numpy(values * regressor.any(1)).float() for name, values in trust.items()}
        groups = {"root": [0], "head": [15], "wrists": [20, 21], "jaw": [22] * (count == 55)}
        groups["fingers"] = list(range(count - 30, count)) * (count > 24)
        groups["body"] = [joint for joint in range(1, 20) if joint != 15]
        self.groups = groups
        self.relaxed = torch.zeros(count, 3)
        if body.hand_mean is not None and count > 24:
            self.relaxed[-30:] = torch.from_numpy(body.hand_mean).view(30, 3)

    def start(self, seen: Observation) -> tuple[Tensor, Tensor]:
        """Joint rotations (J, 3) from the keyposes, and a translation."""
        marks = torch.from_numpy(seen.landmarks[[*range(17), 17, 20]]).float()[None]
        weights = marks[..., 3] * IMPORTANCE
        evidence = Observations(torch.zeros(1, 3), marks[..., :2], weights, marks[..., :3], torch.eye(3)[None])
        pose = torch.cat([roma.rotmat_to_rotvec(starting_pose(self.body, evidence)), self.relaxed[SHARED_JOINTS:]])
        offsets = marks[0, :17, :3] - self.body.keypoints(pose.view(1, -1))[0]
        return pose, weights[0, :17] @ offsets / weights[0, :17].sum()

    def check(self, seen: Observation) -> None:
        """Raise now what `fit` would raise for this frame."""
        _State(self, [seen], None).meet_scans()

    @torch.enable_grad()
    def fit(self, frames: Sequence[Observation], shape: Tensor | None = None) -> Registered:
        """Frames of one person, who has this shape, or else one that is fitted to them all."""
        state = _State(self, frames, shape)
        state.meet_scans()
        for stage in STAGES:
            state.optimise(stage)
        rotations = state.rotations().detach()
        poses, values = roma.rotmat_to_rotvec(rotations).flatten(1), state.values
        betas = values["shape"].expand(len(poses), -1)
        return Registered(poses=poses, betas=betas, trans=values["trans"], expression=values["expression"])


class _State:
    def __init__(self, registrar: Registrar, frames: Sequence[Observation], shape: Tensor | None) -> None:
        self.owner, self.body, self.frames, self.fits_shape = registrar, registrar.body, frames, shape is None
        self.first, trans = map(torch.stack, zip(*map(registrar.start, frames), strict=True))
        self.marks = torch.from_numpy(np.array([frame.landmarks for frame in frames])).float()
        self.values = {name: torch.zeros(len(frames), len(joints), 3) for name, joints in registrar.groups.items()}
        self.values["shape"] = (
            torch.zeros(min(SHAPES, self.body.num_shapes)) if shape is None else shape.float().clone()
        )
        self.values |= {"trans": trans, "expression": torch.zeros(len(frames), EXPRESSIONS)}
        self.targets: list[_Target | None] = []

    def rotvecs(self) -> Float[Tensor, "N J 3"]:
        joints = torch.tensor([joint for group in self.owner.groups.values() for joint in group])
        return self.first.index_add(
            1, joints[1:], torch.cat([self.values[name] for name in self.owner.groups], 1)[:, 1:]
        )

    def rotations(self, rotvecs: Tensor | None = None) -> Float[Tensor, "N J 3 3"]:
        """The root turns from its start, since axis-angle is poorly conditioned near a half turn."""
        matrices = roma.rotvec_to_rotmat(
            torch.cat([self.values["root"], self.rotvecs() if rotvecs is None else rotvecs], 1)
        )
        return torch.cat([matrices[:, 1:2] @ matrices[:, :1], matrices[:, 2:]], 1)

    def betas(self) -> Tensor:
        return self.body.with_expression(self.values["shape"], self.values["expression"])

    def meet_scans(self) -> None:
        """Check each scan against the body in its starting pose."""
        with torch.no_grad():
            meshes = self.body.pose(self.rotations(), self.betas(), self.values["trans"]).vertices.numpy()
        for (_, scan, source), mesh in zip(self.frames, meshes, strict=True):
            if scan is not None:
                scan, _ = aligned_scan(source, scan, meshed(mesh, self.body.faces), "give its unit with --unit")
            self.targets.append(scan and _Target(scan))

    def _matches(self) -> Float[Tensor, "N P 6"]:
        owner = self.owner
        with torch.no_grad():
            posed = self.body.pose(self.rotations(), self.betas(), self.values["trans"], vertex_ids=owner.skin)
            turns = posed.orientations[:, self.body.weights[owner.skin].argmax(1)]
            normals = (turns @ owner.normals[..., None])[..., 0].numpy()
        found = [
            np.zeros((len(points), 6)) if target is None else target.match(points, facing)
            for target, points, facing in zip(self.targets, posed.vertices.numpy(), normals, strict=True)
        ]
        return torch.from_numpy(np.array(found)).float()

    def energy(self, stage: Stage, matches: Tensor | None) -> Tensor:
        owner, rotvecs, values = self.owner, self.rotvecs(), self.values
        ids = owner.marked if matches is None else np.r_[owner.marked, owner.skin]
        posed = self.body.pose(self.rotations(rotvecs), self.betas(), values["trans"], vertex_ids=ids)
        points = owner.regressor @ torch.cat([posed.joints, posed.vertices[:, : len(owner.marked)]], 1)
        misses = (points - self.marks[..., :3]).square().sum(-1) / SIGMAS_M[stage.landmarks] ** 2
        total = (self.marks[..., 3] * owner.trust[stage.landmarks] * geman_mcclure(misses)).sum()
        if matches is not None:
            heights = ((posed.vertices[:, len(owner.marked) :] - matches[..., :3]) * matches[..., 3:]).sum(-1)
            costs = geman_mcclure((heights / SIGMAS_M["scan"]).square()) * (
                1 + OUTSIDE_WEIGHT * stage.inside * (heights > 0)
            )
            total = total + SCAN_WEIGHT * costs.mean(1).sum()
        return total + (self._body_prior(rotvecs) if stage.landmarks == "body" else self._detail_prior())

    def _body_prior(self, rotvecs: Tensor) -> Tensor:
        joints = rotvecs[:, 1:SHARED_JOINTS]
        strange = pose_prior_loss(self.owner.prior, joints)
        moved = NEAR_START_WEIGHT * (joints - self.first[:, 1:SHARED_JOINTS]).square().sum()
        return bending_loss(joints) + strange + moved + self.values["shape"].square().sum()

    def _detail_prior(self) -> Tensor:
        squared = {name: self.values[name].square() for name in ("fingers", "jaw", "wrists", "expression")}
        hands = squared["fingers"].unflatten(1, (len(self.owner.groups["fingers"]) // 15, 5, 3))
        hinges = (hands * HAND_STIFFNESS[:, None]).sum() + (squared["jaw"] * JAW_STIFFNESS).sum()
        return hinges + squared["wrists"].sum() + EXPRESSION_WEIGHT * squared["expression"].sum()

    def optimise(self, stage: Stage) -> None:
        if not (self.marks[..., 3] * self.owner.trust[stage.landmarks]).any():
            return
        names = [name for name in stage.free if self.values[name].numel() and (name != "shape" or self.fits_shape)]
        free = {name: (self.values[name].detach() / _STEP.get(name, 1)).requires_grad_() for name in names}
        optimiser = torch.optim.LBFGS(
            free.values(), max_iter=ITERATIONS, history_size=30, line_search_fn="strong_wolfe"
        )
        for _ in range(stage.rounds):
            matches = self._matches() if stage.scan and any(self.targets) else None
            optimiser.step(self._closure(stage, matches, free))
            self.values |= {name: value.detach() * _STEP.get(name, 1) for name, value in free.items()}

    def _closure(self, stage: Stage, matches: Tensor | None, free: dict[str, Tensor]) -> Callable[[], Tensor]:
        def evaluate() -> Tensor:
            self.values |= {name: value * _STEP.get(name, 1) for name, value in free.items()}
            total = self.energy(stage, matches)
            slopes = torch.autograd.grad(total, list(free.values()), materialize_grads=True)
            for value, gradient in zip(free.values(), slopes, strict=True):
                value.grad = gradient.contiguous()
            return total.detach()

        return evaluate
