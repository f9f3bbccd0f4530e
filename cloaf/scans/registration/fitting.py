"""Registering a body to 3D landmarks and a scan, in the six stages of X-Avatar's supplement (table 5).

As in `hps.fitting_terms`, residuals are in sigmas. The work is on the CPU, in float32.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import roma
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.landmarks import FEET
from cloaf.body.model import Body, PosedBody
from cloaf.body.poses import PoseRows
from cloaf.body.skeleton import EXPRESSIONS, FINGER_JOINTS, NUM_KEYPOINTS, SHARED_JOINTS
from cloaf.body.surfaces import Geometry, mesh_geometry
from cloaf.hps.fitting_terms import bending_loss, geman_mcclure, pose_prior_loss
from cloaf.inference.bodies import NUM_BETAS
from cloaf.inference.initialisation import starting_poses
from cloaf.inference.observations import LANDMARK_WEIGHTS, Observations
from cloaf.prior.network import PoseNDF
from cloaf.scans.checks import check_and_orient
from cloaf.scans.registration.contact_term import LegContacts, contact_loss, find_contacts
from cloaf.scans.registration.scan_term import ScanMatches, ScanSurface, scan_loss
from cloaf.scans.registration.tables import BodyTables

LANDMARK_SIGMAS_M = {"body": 0.015, "hands": 0.004, "face": 0.002}
DETECTED_SIGMA_M = 0.035
"""The sigma of landmarks that were found in pictures of a scan, which have no faces and often no colours."""
START_WEIGHT = 0.3
"""The weight of the squared distance from the starting pose, in radians."""
EXPRESSION_WEIGHT = 0.3
GRIP_WEIGHT = 0.5
UNSEEN_WRIST_WEIGHT = 3.0
"""The weight of a wrist's squared angle, where no landmark of its hand holds it."""
# These weigh squared rotations about x, y and z. Four fingers and the jaw are mostly hinges, and the thumb is not.
FINGER_STIFFNESS = torch.tensor([[10, 5, 0.5]] * 4 + [[2, 2, 2]])
JAW_STIFFNESS = torch.tensor([5, 100, 100])

LBFGS_ITERATIONS = 30
PARAMETER_SCALES = {
    "trans": 0.3,
    "root": 0.5,
    "body": 1.0,
    "wrists": 3.0,
    "head": 2.0,
    "jaw": 3.0,
    "fingers": 8.0,
    "grip": 5.0,
    "shape": 15.0,
    "expression": 20.0,
}
"""L-BFGS works on each parameter divided by this, so that a step in any of them moves the body about equally."""
START_LANDMARKS = [*range(NUM_KEYPOINTS), FEET.start, FEET.start + 3]
"""COCO's keypoints and the big toes, which are the 19 landmarks that choose a starting pose."""


class Stage(NamedTuple):
    """One row of the supplement's table 5."""

    free: tuple[str, ...]
    """The parameters that are optimised."""
    landmarks: Literal["body", "hands", "face"] = "body"
    use_scan: bool = False
    keep_inside: bool = False
    """Whether skin outside the scan costs more."""
    rounds: int = 2
    """The correspondences with the scan are found again for each."""
    iterations: int = LBFGS_ITERATIONS
    """The most steps of L-BFGS in each round."""


STAGES = (
    Stage(("root", "trans", "body", "wrists", "head")),
    Stage(("root", "trans", "body", "wrists", "head", "shape"), use_scan=True),
    Stage(("root", "trans", "body", "wrists", "head", "shape"), use_scan=True, keep_inside=True, rounds=3),
    Stage(("body", "wrists", "head"), use_scan=True, keep_inside=True, rounds=1),
    Stage(("wrists", "fingers"), landmarks="hands"),
    Stage(("head", "jaw", "expression"), landmarks="face"),
)
FITTED_TO_A_SCAN = ("root", "trans", "body", "wrists", "head", "grip", "shape")
SCANS_ALONE_STAGES = (
    Stage(("root", "trans", "body", "head"), rounds=1, iterations=20),
    Stage(FITTED_TO_A_SCAN, use_scan=True, rounds=3, iterations=12),
    Stage(FITTED_TO_A_SCAN, use_scan=True, keep_inside=True, rounds=6, iterations=12),
)
"""With only COCO's rough keypoints, the scan must do more, so it is matched more often. It also closes the hands."""


class Observation(NamedTuple):
    """What is known of one frame."""

    landmarks: NDArray
    """(116, 4) metres in the world, and a confidence."""
    scan: Geometry | None = None
    scan_path: Path | None = None
    start: Tensor | None = None
    """(3 J,) a neighbouring frame's pose, to start from in place of the keyposes."""


@dataclass(kw_only=True, eq=False)
class RegisteredBodies(PoseRows[Tensor]):
    """One person's frames in the world. `betas` has the same shape in every row, without the expression."""

    trans: Tensor
    expression: Tensor
    """(N, 10) SMPL-X's codes."""


class Registrar:
    """Fits one body model to observations. With `scans_alone`, their landmarks were found in the scans themselves."""

    def __init__(self, body: Body, prior: PoseNDF, scans_alone: bool = False) -> None:
        self.body = body
        self.prior = prior
        self.scans_alone = scans_alone
        self.tables = BodyTables(body, with_hands=scans_alone)

    def check(self, observation: Observation) -> None:
        """Raise now what `fit` would raise for this frame."""
        _Problem(self, [observation], shape=None)

    @torch.enable_grad()
    def fit(self, frames: Sequence[Observation], shape: Tensor | None = None) -> RegisteredBodies:
        """Return the registrations of one person's frames, with a given shape (S,) or one that fits them all."""
        problem = _Problem(self, frames, shape)
        stages = SCANS_ALONE_STAGES if self.scans_alone else STAGES
        for stage in stages:
            problem.solve(stage)
        return problem.result()

    def starting_pose(self, observation: Observation) -> tuple[Float[Tensor, "J 3"], Float[Tensor, " 3"]]:
        """Return an axis-angle pose with relaxed hands to start from, and its translation in metres."""
        landmarks = torch.from_numpy(observation.landmarks[START_LANDMARKS]).float()
        points = landmarks[:, :3]
        weights = landmarks[:, 3] * LANDMARK_WEIGHTS
        # Only the 3D points count. With a box on the axis of a unit camera, camera space is the world.
        observed = Observations(
            boxes=torch.zeros(1, 3),
            keypoints2d=points[None, :, :2],
            weights=weights[None],
            keypoints3d=points[None],
            intrinsics=torch.eye(3)[None],
            betas=torch.zeros(1, NUM_BETAS),
        )
        if observation.start is None:
            body_pose = roma.rotmat_to_rotvec(starting_poses(self.body, observed)[0])
        else:
            body_pose = observation.start.view(-1, 3)[:SHARED_JOINTS]
        pose = torch.cat([body_pose, self.tables.relaxed_pose[SHARED_JOINTS:]])

        offsets = points[:NUM_KEYPOINTS] - self.body.keypoints(pose.view(1, -1))[0]
        keypoint_weights = weights[:NUM_KEYPOINTS]
        return pose, keypoint_weights @ offsets / keypoint_weights.sum()


class _Problem:
    """The parameters and the objective for some frames. Building it checks their scans.

    `parameters` has `trans` (N, 3), `shape` (S,), `expression` (N, 10), and for each group of K joints, their
    axis-angle offsets (N, K, 3) from the starting pose. `grip` (N, 2) is 0 for a relaxed hand, and 1 for a fist.
    """

    def __init__(self, registrar: Registrar, frames: Sequence[Observation], shape: Tensor | None) -> None:
        self.body = registrar.body
        self.prior = registrar.prior
        self.tables = registrar.tables
        self.scans_alone = registrar.scans_alone
        self.fits_shape = shape is None
        landmarks = torch.from_numpy(np.array([frame.landmarks for frame in frames])).float()
        self.landmarks = landmarks[..., :3]
        self.confidences = landmarks[..., 3]

        starts = [registrar.starting_pose(frame) for frame in frames]
        self.start = torch.stack([pose for pose, _ in starts])
        groups = self.tables.joint_groups
        self.parameters = {name: torch.zeros(len(frames), len(joints), 3) for name, joints in groups.items()}
        self.parameters["trans"] = torch.stack([trans for _, trans in starts])
        self.parameters["expression"] = torch.zeros(len(frames), EXPRESSIONS)
        self.parameters["grip"] = torch.zeros(len(frames), 2)
        mean_shape = torch.zeros(min(NUM_BETAS, self.body.num_shapes))
        self.parameters["shape"] = mean_shape if shape is None else shape.float().clone()
        self.scans = self._prepare_scans(frames)
        self.contacts: LegContacts | None = None

    def solve(self, stage: Stage) -> None:
        """Optimise a stage's parameters by L-BFGS. A stage that sees none of its landmarks changes nothing."""
        if not self._landmark_weights(stage).any():
            return
        names = [name for name in stage.free if self.parameters[name].numel() and (name != "shape" or self.fits_shape)]
        scaled = {name: (self.parameters[name] / PARAMETER_SCALES[name]).requires_grad_() for name in names}
        optimiser = torch.optim.LBFGS(
            scaled.values(), max_iter=stage.iterations, history_size=LBFGS_ITERATIONS, line_search_fn="strong_wolfe"
        )
        for _ in range(stage.rounds):
            matches = self._match_scans() if stage.use_scan and self.scans else None
            optimiser.step(partial(self._evaluate, stage, matches, scaled))
            self._set_parameters({name: value.detach() for name, value in scaled.items()})

    def result(self) -> RegisteredBodies:
        """Return the bodies that the parameters now describe."""
        poses = roma.rotmat_to_rotvec(self._rotations(self._rotvecs())).flatten(1)
        return RegisteredBodies(
            poses=poses,
            betas=self.parameters["shape"].expand(len(poses), -1),
            trans=self.parameters["trans"],
            expression=self.parameters["expression"],
        )

    def _set_parameters(self, scaled: dict[str, Tensor]) -> None:
        """Set some of the parameters from the optimiser's scaled ones."""
        for name, value in scaled.items():
            self.parameters[name] = value * PARAMETER_SCALES[name]

    def _evaluate(self, stage: Stage, matches: ScanMatches | None, scaled: dict[str, Tensor]) -> Tensor:
        """Return the loss at the optimiser's scaled parameters, and set their gradients."""
        self._set_parameters(scaled)
        loss = self._loss(stage, matches)
        gradients = torch.autograd.grad(loss, list(scaled.values()), materialize_grads=True)
        for value, gradient in zip(scaled.values(), gradients, strict=True):
            value.grad = gradient.contiguous()  # L-BFGS takes a flat view of it.
        return loss.detach()

    def _loss(self, stage: Stage, matches: ScanMatches | None) -> Float[Tensor, ""]:
        """Return a stage's objective, summed over the frames."""
        rotvecs = self._rotvecs()
        # The vertices of both data terms are skinned in one pass.
        vertex_ids = self.tables.landmark_vertices
        num_landmark_vertices = len(vertex_ids)
        if matches is not None:
            vertex_ids = np.concatenate([vertex_ids, self.tables.skin_vertices])
        posed = self._pose(rotvecs, vertex_ids)

        loss = self._landmark_loss(stage, posed.joints, posed.vertices[:, :num_landmark_vertices])
        if matches is not None:
            skin = posed.vertices[:, num_landmark_vertices:]
            loss = loss + scan_loss(skin, matches, stage.keep_inside, loose=self.scans_alone)
            if self.contacts is not None:
                loss = loss + contact_loss(skin, self.contacts)
        if self.scans_alone:
            loss = loss + self._unseen_hands_prior(rotvecs)
        prior_loss = self._body_prior(rotvecs) if stage.landmarks == "body" else self._hands_and_face_prior()
        return loss + prior_loss

    def _landmark_weights(self, stage: Stage) -> Float[Tensor, "N 116"]:
        return self.confidences * self.tables.landmark_weights[stage.landmarks]

    def _landmark_loss(self, stage: Stage, joints: Tensor, landmark_vertices: Tensor) -> Float[Tensor, ""]:
        """Return L_J, or its counterpart for the hands or the face: the robust error of the landmarks."""
        landmarks = self.tables.landmark_regressor @ torch.cat([joints, landmark_vertices], dim=1)
        sigma = DETECTED_SIGMA_M if self.scans_alone else LANDMARK_SIGMAS_M[stage.landmarks]
        errors = (landmarks - self.landmarks).square().sum(dim=-1) / sigma**2
        return (self._landmark_weights(stage) * geman_mcclure(errors)).sum()

    def _body_prior(self, rotvecs: Float[Tensor, "N J 3"]) -> Float[Tensor, ""]:
        """Return the priors on the body's pose and shape. They are those of fitting to an image."""
        body_pose = rotvecs[:, 1:SHARED_JOINTS]
        prior_loss = pose_prior_loss(self.prior, body_pose)
        start_loss = START_WEIGHT * (body_pose - self.start[:, 1:SHARED_JOINTS]).square().sum()
        shape_loss = self.parameters["shape"].square().sum()
        return bending_loss(body_pose) + prior_loss + start_loss + shape_loss

    def _hands_and_face_prior(self) -> Float[Tensor, ""]:
        """Return the weighted squares of the fingers', jaw's and wrists' offsets, and of the expression."""
        fingers = self.parameters["fingers"]
        num_hands = 2 if fingers.shape[1] == FINGER_JOINTS else 0
        by_finger = fingers.square().unflatten(1, (num_hands, 5, 3))
        finger_loss = (by_finger * FINGER_STIFFNESS[:, None]).sum()
        jaw_loss = (self.parameters["jaw"].square() * JAW_STIFFNESS).sum()
        wrist_loss = self.parameters["wrists"].square().sum()
        expression_loss = EXPRESSION_WEIGHT * self.parameters["expression"].square().sum()
        return finger_loss + jaw_loss + wrist_loss + expression_loss

    def _unseen_hands_prior(self, rotvecs: Float[Tensor, "N J 3"]) -> Float[Tensor, ""]:
        """Return the weighted squares of the wrists' angles and of the grips."""
        wrist_loss = rotvecs[:, self.tables.joint_groups["wrists"]].square().sum()
        return UNSEEN_WRIST_WEIGHT * wrist_loss + GRIP_WEIGHT * self.parameters["grip"].square().sum()

    def _rotvecs(self) -> Float[Tensor, "N J 3"]:
        """Return the starting pose plus the offsets of every joint but the root."""
        groups = {name: joints for name, joints in self.tables.joint_groups.items() if name != "root"}
        joint_ids = torch.tensor([joint for joints in groups.values() for joint in joints])
        offsets = torch.cat([self.parameters[name] for name in groups], dim=1)
        grips = torch.tensordot(self.parameters["grip"].clamp(-1, 1), self.tables.fists, dims=1)
        return self.start.index_add(1, joint_ids, offsets) + grips

    def _rotations(self, rotvecs: Float[Tensor, "N J 3"]) -> Float[Tensor, "N J 3 3"]:
        """Return the matrices of `_rotvecs`, with the root's offset applied."""
        # The root may be near a half turn, where axis-angle is poorly conditioned. So its offset is composed with it.
        matrices = roma.rotvec_to_rotmat(torch.cat([self.parameters["root"], rotvecs], dim=1))
        root_offset, start_root, other_joints = matrices.tensor_split([1, 2], dim=1)
        return torch.cat([start_root @ root_offset, other_joints], dim=1)

    def _pose(self, rotvecs: Float[Tensor, "N J 3"], vertex_ids: NDArray | None = None) -> PosedBody:
        """Return the bodies in the world, with some of their vertices or all."""
        rotations = self._rotations(rotvecs)
        betas = self.body.with_expression(self.parameters["shape"], self.parameters["expression"])
        return self.body.pose(rotations, betas, self.parameters["trans"], vertex_ids=vertex_ids)

    @torch.no_grad()
    def _prepare_scans(self, frames: Sequence[Observation]) -> list[ScanSurface]:
        """Return each frame's scan, once it is checked against the starting pose. A capture has all or none."""
        surfaces = []
        for frame, vertices in zip(frames, self._pose(self._rotvecs()).vertices.numpy(), strict=True):
            if frame.scan is not None:
                bare = mesh_geometry(vertices, self.body.faces)
                scan, _ = check_and_orient(frame.scan_path, frame.scan, bare, "give its unit with --unit")
                surfaces.append(ScanSurface(scan))
        return surfaces

    @torch.no_grad()
    def _match_scans(self) -> ScanMatches:
        """Return the correspondences between the skin, as it is now posed, and the scans. Renew `contacts` too."""
        posed = self._pose(self._rotvecs(), self.tables.skin_vertices)
        # Each normal turns with its vertex's main joint, which is near enough to reject a match.
        orientations = posed.orientations[:, self.tables.skin_joints]
        normals = (orientations @ self.tables.skin_normals[..., None])[..., 0]
        if self.scans_alone:
            self.contacts = find_contacts(posed.vertices, normals, self.tables.may_touch)
        frames = zip(self.scans, posed.vertices.numpy(), normals.numpy(), strict=True)
        matches = [scan.match(skin, skin_normals, self.scans_alone) for scan, skin, skin_normals in frames]
        points, scan_normals = torch.from_numpy(np.array(matches)).float().unbind(dim=1)
        return ScanMatches(points, scan_normals)
