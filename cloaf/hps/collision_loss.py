"""The one term that a training loop needs against collisions: CLOAF's section 4.3. cloaf's recipes use it too.

A *corrected* pose is the paper's CLOAF(x), the end point of the flow. The *drift* is a body's distance from what the
network predicted for the same image before fine-tuning. The terms' equations are in `collision_terms`.
"""

from typing import Literal, NamedTuple, get_args

import roma
import torch
from jaxtyping import Float
from torch import Tensor, nn

from cloaf.body.model import Body
from cloaf.body.per_device import PerDevice, without_autocast
from cloaf.errors import InputError
from cloaf.flow.gain import with_limited_gain
from cloaf.flow.neural_flow import ExaminedBodies, NeuralFlow, Poses, apply_offsets
from cloaf.flow.rows import on_rows
from cloaf.hps.collision_terms import cloaf_loss, coap_loss, drift_loss
from cloaf.occupancy.coap.network import Coap
from cloaf.occupancy.coap.optimise import resolve_self_intersections
from cloaf.occupancy.interface import ImplicitBody
from cloaf.occupancy.loading import shipped_coap_for
from cloaf.repair.settings import RepairSettings
from cloaf.repair.untangle import untangle

Target = Literal["differentiable", "detached", "optimiser"]
Initial = tuple[Poses, Float[Tensor, "*N B"] | None]

MAX_GAIN = 3.0
"""The most by which the default flow may amplify a body's gradient; see `NeuralFlow`."""
CLOAF_GRADIENT_NORM = 0.08
COAP_GRADIENT_NORM = 25.0
"""The usual norm of each unweighted term's gradient on a colliding body, per radian of its joints."""
POLAR_ITERATIONS = 4
MM_PER_M = 1000


class CollisionTerms(NamedTuple):
    """The parts of a `CollisionLoss`, for each body. The loss is the mean of `cloaf + coap + drift`."""

    cloaf: Float[Tensor, " N"]
    """Each body's L_cloaf, times its weight."""
    coap: Float[Tensor, " N"]
    """Each body's L_coap, times its weight."""
    drift: Float[Tensor, " N"]
    """Each body's distance from the `initial` one, times its weight. It is zero if none was given."""
    corrected: Tensor
    """Where the flow takes the poses, in their own form."""


class CollisionLoss(nn.Module):
    """L_cloaf + L_coap, as a mean over the batch: `loss(poses, betas)`. It is zero for clean poses, touching or not.

    L_cloaf is the mean distance in metres from the vertices to where the flow takes them. L_coap is log(1 + x), where
    x is about how many points of the skin COAP finds inside another part.

    The module has no parameters and adds nothing to a `state_dict`. It takes its device from the poses, and runs in
    float32 under autocast. With the default flow it has fixed shapes and never waits for the device, so it works under
    `torch.compile`, DDP and `nn.DataParallel`.

    Args:
        body: from `cloaf.load_body`.
        cloaf_weight, coap_weight: the defaults suit a supervised loss of about one, as SPIN's is.
        drift_weight: of the drift from the `initial` bodies, if `forward` is given some. Up to about a centimetre, the
            drift is their mean vertex distance in metres. Keep it well below `cloaf_weight`, so that a collision is
            still worth leaving.
        gradient_share: if `forward` is given the supervised loss, the weights are scaled so that a colliding body's
            gradient is this many times as large as that loss gives a body. That carries from one regressor to the next.
        coap: your own model from `cloaf.occupancy.load`. By default it is the shipped one, which knows the parts of
            any body of the SMPL family from points on them.
        flow: `neural` is `NeuralFlow`, on the poses' device. `checked` is the exact repair, on CPU threads and with no
            restarts. For other options, give a `NeuralFlow` or `RepairSettings` of your own.
        target: whether gradients pass through the flow, as in the paper's table 3, or stop at a `detached` target.
            With `optimiser`, up to `optimiser_steps` of COAP's optimiser stand in for the flow.
        margin: metres of room to ask for between limbs. It is for a flow given by name, as is the next.
        depth_weight: as in `RepairSettings`. It matters only when `forward` is given a camera.
    """

    def __init__(
        self,
        body: Body,
        *,
        cloaf_weight: float = 200.0,
        coap_weight: float = 0.5,
        drift_weight: float = 22.0,
        gradient_share: float = 1.0,
        coap: ImplicitBody | None = None,
        flow: Literal["neural", "checked"] | NeuralFlow | RepairSettings = "neural",
        target: Target = "differentiable",
        optimiser_steps: int = 200,
        margin: float = 0.0,
        depth_weight: float = RepairSettings.depth_weight,
    ) -> None:
        super().__init__()
        if not isinstance(body, Body):
            raise InputError(f"a {type(body).__name__} is not a cloaf body; pass `cloaf.load_body(model)`")
        if not (cloaf_weight >= 0 and coap_weight >= 0 and drift_weight >= 0 and gradient_share >= 0):
            raise InputError(
                f"the weights are {cloaf_weight}, {coap_weight} and {drift_weight}, "
                f"and gradient_share is {gradient_share}; give numbers that are not negative"
            )
        if target not in get_args(Target):
            raise InputError(f"the target {target!r} is unknown; choose one of {', '.join(get_args(Target))}")
        if coap is None:
            coap = shipped_coap_for(body)
        if not isinstance(coap, Coap):
            raise InputError(f"{type(coap).__name__} has no parts to intersect; use `pretrained('coap', body)`")

        self.body = body
        self.cloaf_weight = cloaf_weight
        self.coap_weight = coap_weight
        self.drift_weight = drift_weight
        self.gradient_share = gradient_share
        self.target = target
        self.optimiser_steps = optimiser_steps
        self._coap = PerDevice(coap)  # It is no submodule, so the user's optimiser and checkpoints never see it.

        flow = _resolve_flow(body, flow, margin, depth_weight)
        self._repair_settings = flow if isinstance(flow, RepairSettings) else None
        # L_coap needs the neural flow's search for contacts, whichever flow gives the target.
        self._flow = flow if isinstance(flow, NeuralFlow) else NeuralFlow(body, crease=flow.crease)

    def forward(
        self,
        poses: Poses,
        betas: Float[Tensor, "*N B"] | None = None,
        *,
        camera_translation: Float[Tensor, "N 3"] | None = None,
        initial: Initial | None = None,
        supervised: Float[Tensor, ""] | None = None,
    ) -> Float[Tensor, ""]:
        """Return the loss. A NaN among the poses makes it NaN, as with any loss.

        Args:
            poses: axis-angle rows (N, D) in radians or matrices (N, K, 3, 3), root first, as for `Body.pose`.
                Matrices that have drifted from being rotations count as the nearest rotations.
            betas: shapes (N, B), or one (B,) for all. Their gradient is zero, or a network would learn to avoid
                collisions by making people thinner.
            camera_translation: as for `cloaf.untangle`, such as SPIN's `pred_cam_t`. The flow then prefers to move
                limbs along the camera's rays. The camera and the root get no gradient from it.
            initial: the poses and betas that your network gave for the same images before fine-tuning. The loss then
                holds each body near its initial one, in shape and root too. Without that, a network learns to avoid
                collisions by a bias on all poses, such as arms held out, and that costs accuracy.
            supervised: your own loss on these very `poses`, to scale the weights by; see `scale_for`.
        """
        cloaf, coap, _ = self._cloaf_and_coap(poses, betas, camera_translation, runs_flow=self.cloaf_weight > 0)
        per_body = cloaf + coap
        if initial is not None:
            per_body = per_body + self._drift(poses, betas, initial)
        loss = per_body.sum() / max(len(poses), 1)  # The mean of an empty batch would be NaN.
        if supervised is None:
            return loss
        return self.scale_for(supervised, poses) * loss

    def terms(
        self,
        poses: Poses,
        betas: Float[Tensor, "*N B"] | None = None,
        *,
        camera_translation: Float[Tensor, "N 3"] | None = None,
        initial: Initial | None = None,
    ) -> CollisionTerms:
        """Return the terms for each body, and the corrected poses. The arguments are as for `forward`."""
        cloaf, coap, corrected_rotations = self._cloaf_and_coap(poses, betas, camera_translation, runs_flow=True)
        corrected = self._replace_joints(poses, corrected_rotations)
        if self.target != "differentiable":
            corrected = corrected.detach()
        drift = torch.zeros_like(cloaf) if initial is None else self._drift(poses, betas, initial)
        return CollisionTerms(cloaf, coap, drift, corrected)

    def scale_for(self, supervised: Float[Tensor, ""], poses: Poses) -> Float[Tensor, ""]:
        """Return the factor on the weights that gives the terms their `gradient_share`. It has no gradient itself.

        It compares the norm of the supervised loss's gradient in the body's joints with the terms' usual one. So it
        does not grow as collisions become rare, and it is zero for a batch with no labels at all. Where no gradients
        are kept, as in validation, it is one.
        """
        usual_norm = self.cloaf_weight * CLOAF_GRADIENT_NORM + self.coap_weight * COAP_GRADIENT_NORM
        if not torch.is_grad_enabled() or not usual_norm:
            return torch.ones_like(supervised)
        gradient = _supervised_gradient(supervised, poses)
        with torch.no_grad(), without_autocast(poses):
            # The supervised loss is a mean over the labelled bodies, so this sum is the mean norm on one of them.
            supervised_norm = _gradient_norms(gradient.to(supervised), poses).sum()
            return self.gradient_share * supervised_norm / usual_norm

    def _cloaf_and_coap(
        self, poses: Tensor, betas: Tensor | None, camera_translation: Tensor | None, runs_flow: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return each body's weighted L_cloaf (N,) and L_coap (N,), and its corrected rotations (N, J, 3, 3).

        Those have the identity for their root. Without `runs_flow`, nothing is corrected and L_cloaf is zero.
        """
        with without_autocast(poses):
            rotations, betas = self._rotations_and_betas(poses, betas)
            # DDP fails on a parameter that gets no gradient, so every input joins the graph with a weight of zero.
            zeros = 0 * (rotations.sum(dim=(1, 2, 3)) + betas.sum(dim=1))
            if not len(poses):
                return zeros, zeros, rotations
            bodies = self._find_contacts(rotations, betas, camera_translation)

            cloaf = zeros
            corrected = bodies.rotations
            if runs_flow:
                # This is all that tells table 3's "CLOAF (diff)" from its "CLOAF (no diff)".
                is_differentiable = self.target == "differentiable" and torch.is_grad_enabled()
                with torch.set_grad_enabled(is_differentiable):
                    corrected = self._correct(bodies)
                model = self._flow.contact_model(rotations)
                distances = cloaf_loss(model, bodies.rotations, corrected, bodies.betas)
                cloaf = zeros.add(distances, alpha=self.cloaf_weight)

            coap = zeros
            if self.coap_weight:
                coap = self.coap_weight * self._coap_overlaps(bodies, zeros)
            return cloaf, coap, corrected

    def _rotations_and_betas(self, poses: Tensor, betas: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return poses of either form as rotations (N, J, 3, 3), and betas (N, B), in at least float32."""
        dtype = torch.promote_types(poses.dtype, torch.float32)
        rotations = self.body.joint_rotations(poses.to(dtype))
        if _are_matrices(poses):
            rotations = _nearest_rotations(rotations)
        return rotations, self.body.shape_rows(betas, len(poses), rotations)

    def _find_contacts(self, rotations: Tensor, betas: Tensor, camera_translation: Tensor | None) -> ExaminedBodies:
        """Return the batch as the flow takes it, with a gradient in the rotations of its joints alone."""
        # With a gradient in the shape, a network would learn to avoid collisions by making people thinner.
        bodies = self._flow.examine(rotations, betas.detach(), camera_translation)
        if bodies.camera_centres is None:
            return bodies
        # The camera only chooses the way out of a collision, and the loss must not move it or the root.
        return bodies._replace(camera_centres=bodies.camera_centres.detach())

    def _correct(self, bodies: ExaminedBodies) -> Float[Tensor, "N J 3 3"]:
        """Return CLOAF(x), the rotations that L_cloaf draws the bodies towards."""
        if self.target != "optimiser" and self._repair_settings is None:
            return self._flow_end_points(bodies)

        poses = roma.rotmat_to_rotvec(bodies.rotations).flatten(1)
        if self.target == "optimiser":
            coap = self._coap.like(poses)
            corrected = resolve_self_intersections(coap, poses, bodies.betas, steps=self.optimiser_steps)
        else:
            corrected = self._repair(poses, bodies)
        # Adding the change keeps the very matrices of a pose that stays, which a round trip would round.
        change = self.body.joint_rotations(corrected) - self.body.joint_rotations(poses)
        return bodies.rotations + change

    def _flow_end_points(self, bodies: ExaminedBodies) -> Float[Tensor, "N J 3 3"]:
        """Return the rotations at which the neural ODE (CLOAF, equation 6) ends."""

        def integrate(rotations: Tensor) -> Tensor:
            offsets = self._flow.offsets(bodies._replace(rotations=rotations))
            return apply_offsets(rotations, offsets)

        return with_limited_gain(integrate, self._flow.max_gain, bodies.rotations)

    def _repair(self, poses: Float[Tensor, "N D"], bodies: ExaminedBodies) -> Float[Tensor, "N D"]:
        """Return the bodies' axis-angle poses after the exact repair."""
        translations = None
        if bodies.camera_centres is not None:
            # The root is gone, so this translation puts the camera where it was in the pelvis's frame.
            pelvises = self._flow.contact_model(poses).mesh.rest_joints(bodies.betas)[:, 0]
            translations = -bodies.camera_centres - pelvises
        repaired = untangle(
            self.body, poses, bodies.betas, camera_translation=translations, settings=self._repair_settings
        )
        return repaired.poses

    def _coap_overlaps(self, bodies: ExaminedBodies, zeros: Float[Tensor, " N"]) -> Float[Tensor, " N"]:
        """Return the unweighted L_coap of each colliding body, and `zeros` for the others."""
        coap = self._coap.like(bodies.rotations)
        model = self._flow.contact_model(bodies.rotations)

        def overlaps(*inputs: Tensor) -> Tensor:
            return coap_loss(coap, model, *inputs)

        pairs = bodies.pairs
        inputs = [bodies.rotations, bodies.betas, pairs.vertex_ids, pairs.face_ids, pairs.is_inside]
        return on_rows(bodies.is_colliding, overlaps, inputs, zeros)

    def _drift(self, poses: Tensor, betas: Tensor | None, initial: Initial) -> Float[Tensor, " N"]:
        """Return each body's weighted distance from its initial one."""
        if not isinstance(initial, tuple | list) or len(initial) != 2 or len(initial[0]) != len(poses):
            raise InputError(
                f"`initial` must be a pair of poses and betas, for the same {len(poses)} people as `poses`"
            )
        initial_poses, initial_betas = initial
        with without_autocast(poses):
            rotations, betas = self._rotations_and_betas(poses, betas)
            with torch.no_grad():
                initial_rotations, initial_betas = self._rotations_and_betas(initial_poses.to(rotations), initial_betas)
            model = self._flow.contact_model(rotations)
            # Even under `no_grad`, a view of the caller's betas would still ask for a gradient.
            drift = drift_loss(model, rotations, betas, initial_rotations, initial_betas.detach())
            return self.drift_weight * drift

    def _replace_joints(self, poses: Tensor, rotations: Float[Tensor, "N J 3 3"]) -> Tensor:
        """Return poses in their own form, with these rotations at every joint of the body but the root."""
        joints = poses if _are_matrices(poses) else poses.unflatten(1, (-1, 3))
        num_used = self.body.joints_used(joints.shape[1])
        replacements = rotations[:, 1:num_used]
        if not _are_matrices(poses):
            replacements = roma.rotmat_to_rotvec(replacements)
        root = joints[:, :1]
        unused = joints[:, num_used:]  # These are, for example, SMPL-X's fingers on an SMPL body.
        return torch.cat([root, replacements.to(poses), unused], dim=1).view_as(poses)


def _resolve_flow(
    body: Body, flow: str | NeuralFlow | RepairSettings, margin: float, depth_weight: float
) -> NeuralFlow | RepairSettings:
    """Return the flow that a name stands for, or the caller's own once it is checked."""
    if flow == "neural":
        return NeuralFlow(body, margin=margin, max_gain=MAX_GAIN, depth_weight=depth_weight)
    if flow == "checked":
        return RepairSettings(restarts=0, gap=MM_PER_M * margin, depth_weight=depth_weight)
    if not isinstance(flow, NeuralFlow | RepairSettings):
        raise InputError(f"the flow {flow!r} is unknown; choose `neural`, `checked`, a NeuralFlow or RepairSettings")
    if margin or depth_weight != RepairSettings.depth_weight:
        raise InputError("a flow of your own has its own `margin` or `gap`, and `depth_weight`; set them there")
    if isinstance(flow, NeuralFlow) and flow.body.mesh_id != body.mesh_id:
        raise InputError(f"the flow was made for {flow.body.name}, not {body.name}; make both for one body")
    return flow


def _are_matrices(poses: Tensor) -> bool:
    """Return whether poses are rotation matrices (N, K, 3, 3), and not axis-angle rows (N, D)."""
    return poses.ndim == 4


def _supervised_gradient(supervised: Tensor, poses: Tensor) -> Tensor:
    """Return a loss's gradient in the poses, in their shape. The graph is kept for the caller's backward pass."""
    gradient = None
    if supervised.requires_grad and poses.requires_grad:
        (gradient,) = torch.autograd.grad(supervised, poses, retain_graph=True, allow_unused=True)
    if gradient is None:
        raise InputError("the supervised loss has no gradient in these poses; pass the tensor that it was made from")
    return gradient


def _gradient_norms(gradient: Tensor, poses: Tensor) -> Float[Tensor, " N"]:
    """Return the norm of each body's gradient per radian of its joints. The root is left out, as the terms leave it."""
    if _are_matrices(poses):
        # Only the skew part of R^T G turns a joint, and it holds each of the three numbers twice.
        in_joint_frames = poses.to(gradient).mT @ gradient
        per_radian = (in_joint_frames - in_joint_frames.mT)[:, 1:] / 2**0.5
    else:
        per_radian = gradient[:, 3:]
    return per_radian.flatten(1).norm(dim=1)


def _nearest_rotations(matrices: Float[Tensor, "N J 3 3"]) -> Float[Tensor, "N J 3 3"]:
    """Return the rotations nearest to some matrices that are nearly rotations: their orthogonal polar factors."""
    # This is Newton's iteration. `roma.special_procrustes` takes an SVD, which would wait for the device in every
    # training step, and would refuse NaN. `inv_ex` does neither.
    for _ in range(POLAR_ITERATIONS):
        inverses = torch.linalg.inv_ex(matrices).inverse
        matrices = (matrices + inverses.mT) / 2
    return matrices
