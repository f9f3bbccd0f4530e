"""The CLOAF flow as a layer."""

import math
from typing import Literal, NamedTuple, get_args

import roma
import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn
from torch.nn.functional import normalize, pad

from cloaf.body.model import Body
from cloaf.body.per_device import without_autocast
from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.body.skinning import blend, identity
from cloaf.collision import CREASE_M
from cloaf.collision.rows import MAX_ANGLE, MAX_BETA
from cloaf.errors import InputError
from cloaf.flow.contacts.model import ContactModel, contact_model_of
from cloaf.flow.contacts.on_skin import SkinPairs, find_pairs
from cloaf.flow.dynamics import PHASES, end_offsets, flow_constants
from cloaf.flow.gain import with_limited_gain
from cloaf.flow.kinematics import Offsets, Skeletons, without_root
from cloaf.flow.learned import LearnedField, field_for
from cloaf.flow.ode import Solver, Stepping
from cloaf.flow.rows import on_rows, where_rows
from cloaf.solver import DEPTH_WEIGHT, checked_depth_weight

Poses = Float[Tensor, "N D"] | Float[Tensor, "N K 3 3"]

DEAD_ZONE_M = 0.0005
"""Skin may seem to cross by this much and still count as touching, since the search sees it only as planes."""
DOPRI5_TOLERANCE = 1e-3


class ExaminedBodies(NamedTuple):
    """Internal: a batch as the flow takes it, with the contacts that a search of its skin found."""

    rotations: Float[Tensor, "N J 3 3"]
    """With the identity for the root, which cannot change what collides."""
    betas: Float[Tensor, "N B"]
    camera_centres: Float[Tensor, "N 3"] | None
    """Where the cameras are, in the frame of the pelvis."""
    pairs: SkinPairs
    is_colliding: Bool[Tensor, " N"]


class NeuralFlow(nn.Module):
    """Moves colliding poses until their limbs only just keep apart: `flow(poses, betas)`. It has nothing to train.

    A clean pose is a fixed point, whether or not its limbs touch. The end points are nearly always clean, but nothing
    tests them: for that, use `cloaf.check` or `cloaf.untangle`.

    The batch is one ODE on the poses' device. In fixed steps it has fixed shapes and never waits for the device, so it
    works under `torch.compile`, and a row never affects another's result.

    Args:
        field: `direct`, `learned`, or one from `load_field`, of which only the network is used.
        margin: metres to keep between limbs. A pose in which they are nearer counts as colliding.
        solver: `euler` or `rk4` in fixed steps, or the paper's adaptive Dormand-Prince from torchdiffeq, `dopri5`.
            That one is the reference for the others. It is far slower, and waits for the device in every step.
        steps: about how many fixed steps. The flow searches for contacts 7 times, and takes as many steps after each
            search, so this is rounded to the nearest multiple of 7.
        adjoint: get gradients by the adjoint, which keeps only the states and not the solver's graph. In fixed steps
            they are the same, for less memory and one more forward pass.
        max_gain: the most by which the flow may amplify a row's gradient; by default there is no limit. A limb that
            starts right through another could leave by either side, and there the true gradient can be hundreds of
            times the usual. When training a network, give about 3.
        crease: as for `cloaf.check`.
        depth_weight: as in `RepairSettings`. It matters only when `forward` is given a camera.
    """

    def __init__(
        self,
        body: Body,
        *,
        field: Literal["direct", "learned"] | LearnedField = "direct",
        margin: float = 0.0,
        solver: Solver = "euler",
        steps: int = 10,
        adjoint: bool = False,
        max_gain: float | None = None,
        crease: float = CREASE_M,
        depth_weight: float = DEPTH_WEIGHT,
    ) -> None:
        super().__init__()
        if solver not in get_args(Solver) or steps < 1:
            raise InputError(
                f"cannot flow by {solver!r} in {steps} steps; choose `euler`, `rk4` or `dopri5`, and one step or more"
            )
        if not (abs(margin) < 1 and 0 <= crease < math.inf):
            raise InputError(f"the margin is {margin} and the crease {crease}; give lengths in metres")
        if max_gain is not None and not max_gain > 0:
            raise InputError(f"max_gain is {max_gain}; give a positive number, or None for the true gradient")
        self.body = body
        self.margin = margin
        self.max_gain = max_gain
        self.crease = crease
        self.steps = steps
        self.depth_weight = checked_depth_weight(depth_weight)
        self.field = None if field == "direct" else field_for(field, body)
        steps_per_phase = max(1, round(steps / len(PHASES)))
        self._stepping = Stepping(solver, 1 / steps_per_phase, adjoint, DOPRI5_TOLERANCE)
        self._model = contact_model_of(body, crease)

    def forward(
        self,
        poses: Poses,
        betas: Float[Tensor, "*N B"] | None = None,
        *,
        camera_translation: Float[Tensor, "N 3"] | None = None,
    ) -> Poses:
        """Return the flow's end points, in the form, dtype and device that the poses came in.

        They are differentiable in every input. Rows that do not collide, and rows that hold NaN, come back bit for
        bit. The root, the toes, the fingers and the face never turn.

        Args:
            poses: axis-angle rows (N, D) in radians or rotation matrices (N, K, 3, 3), as for `Body.pose`.
            betas: shapes (N, B), or one (B,) for all; the mean shape by default.
            camera_translation: as for `cloaf.untangle`. Limbs then prefer to move along the camera's rays.
        """
        with without_autocast(poses):
            precise = poses
            if poses.is_floating_point():  # Integers are left for the body to refuse.
                precise = poses.to(torch.promote_types(poses.dtype, torch.float32))
            betas = self.body.shape_rows(betas, len(poses), precise)
            is_usable = (precise.flatten(1).abs() <= MAX_ANGLE).all(dim=1) & (betas.abs() <= MAX_BETA).all(dim=1)
            usable_poses = where_rows(is_usable, precise, 0.0)
            usable_betas = where_rows(is_usable, betas, 0.0)

            def end_points(poses: Tensor, betas: Tensor) -> Tensor:
                """Return the end points of usable poses, as a function whose gain can be limited."""
                bodies = self.examine(self.body.joint_rotations(poses), betas, camera_translation)
                is_moved = bodies.is_colliding & is_usable
                offsets = self.offsets(bodies._replace(is_colliding=is_moved))
                return where_rows(is_moved, apply_offsets(poses, offsets), poses)

            ends = with_limited_gain(end_points, self.max_gain, usable_poses, usable_betas)
            return where_rows(is_usable, ends.to(poses.dtype), poses)

    def contact_model(self, like: Tensor) -> ContactModel:
        """Internal: the body's tables, on a tensor's device and in its dtype."""
        return self._model.like(like)

    def examine(
        self,
        rotations: Float[Tensor, "N J 3 3"],
        betas: Float[Tensor, "N B"],
        camera_translation: Float[Tensor, "N 3"] | None,
    ) -> ExaminedBodies:
        """Internal: take the root out of some poses, and search their skin for contacts."""
        model = self.contact_model(rotations)
        rest_joints = model.mesh.rest_joints(betas)
        camera_centres = None
        if camera_translation is not None:
            camera_centres = _camera_centres(camera_translation, rotations[:, 0], rest_joints[:, 0])
        rotations = without_root(rotations)
        with torch.no_grad():
            posed = Skeletons.of(model.tree, rotations, rest_joints).pose(model.tree)
            rest = model.mesh.corrected(model.mesh.shaped(betas), rotations)
            pairs = find_pairs(model.patches, blend(rest, model.mesh.weights, posed.skinning))
        is_colliding = pairs.least_gap < self.margin - DEAD_ZONE_M
        return ExaminedBodies(rotations, betas, camera_centres, pairs, is_colliding)

    def offsets(self, bodies: ExaminedBodies) -> Offsets:
        """Internal: integrate the ODE for the colliding bodies. The others' offsets are zero."""
        model = self.contact_model(bodies.rotations)

        def integrated(rotations: Tensor, betas: Tensor, camera_centres: Tensor | None = None) -> Offsets:
            """Return the end offsets of some of the rows."""
            batch = flow_constants(model, rotations, betas, camera_centres, self.depth_weight, self.margin)
            if self.field is not None:
                batch = batch._replace(learned_field=self.field.on_batch(rotations, betas))
            return end_offsets(batch, self._stepping)

        inputs = [bodies.rotations, bodies.betas]
        if bodies.camera_centres is not None:
            inputs.append(bodies.camera_centres)
        zeros = bodies.rotations.new_zeros(len(bodies.rotations), SHARED_JOINTS - 1, 3)
        return on_rows(bodies.is_colliding, integrated, inputs, zeros)


def _camera_centres(
    camera_translation: Tensor, roots: Float[Tensor, "N 3 3"], pelvises: Float[Tensor, "N 3"]
) -> Float[Tensor, "N 3"]:
    """Return where each camera is in the frame of its body's pelvis, in metres."""
    if camera_translation.shape != pelvises.shape:
        raise InputError(
            f"camera_translation has shape {tuple(camera_translation.shape)} for {len(pelvises)} poses; "
            f"give ({len(pelvises)}, 3), in metres"
        )
    # A camera that is not finite is taken to be far away on the optical axis, so that it costs no row its gradient.
    translations = camera_translation.to(pelvises)
    far_away = pad(torch.full_like(translations[:, :1], 100.0), (2, 0))
    translations = where_rows(translations.isfinite().all(dim=1), translations, far_away)
    return -torch.linalg.vecdot(roots, (translations + pelvises)[..., None], dim=1)


def apply_offsets(poses: Poses, offsets: Offsets) -> Poses:
    """Return poses in either form, with their body joints turned by some offsets."""
    joints = poses if poses.ndim == 4 else poses.unflatten(1, (-1, 3))
    root, body_joints, rest = joints.split([1, SHARED_JOINTS - 1, joints.shape[1] - SHARED_JOINTS], dim=1)
    if poses.ndim == 4:
        # The Cayley map of an offset c is (I - K / 2)^-1 (I + K / 2), where K is the skew matrix of c.
        eye = identity(3, body_joints).expand_as(body_joints)
        skews = torch.linalg.cross(eye, offsets[..., None, :])
        cayley = torch.linalg.solve_ex(eye.sub(skews, alpha=0.5), eye.add(skews, alpha=0.5)).result
        return torch.cat([root, body_joints @ cayley, rest], dim=1)
    # As a quaternion, the same turn is (c, 2) scaled to unit length.
    before = roma.rotvec_to_unitquat(body_joints)
    after = roma.quat_product(before, normalize(pad(offsets, (0, 1), value=2.0), dim=-1))
    # Not by the shortest arc, so that an angle past pi stays as it was written.
    change = roma.unitquat_to_rotvec(after, shortest_arc=False) - roma.unitquat_to_rotvec(before, shortest_arc=False)
    return torch.cat([root, body_joints + change, rest], dim=1).flatten(1)
