"""The one term that a training loop needs against collisions. cloaf's own recipes use it too."""

from typing import Literal, NamedTuple, get_args

import roma
import torch
from jaxtyping import Float
from torch import Tensor, nn

from cloaf.body.model import Body
from cloaf.body.per_device import PerDevice, without_autocast
from cloaf.errors import InputError
from cloaf.flow.gain import with_limited_gain
from cloaf.flow.neural_flow import Bodies, NeuralFlow, Poses, turned
from cloaf.flow.rows import on_rows
from cloaf.hps.collision_terms import cloaf_loss, coap_loss, drift_loss
from cloaf.occupancy.coap.network import Coap
from cloaf.occupancy.coap.optimise import resolve_self_intersections
from cloaf.occupancy.interface import ImplicitBody
from cloaf.occupancy.loading import coap_for
from cloaf.repair.settings import RepairSettings
from cloaf.repair.untangle import untangle

Target = Literal["differentiable", "detached", "optimiser"]
Initial = tuple[Poses, Float[Tensor, "*N B"] | None]

MAX_GAIN = 3.0
CLOAF_GRADIENT, COAP_GRADIENT = 0.08, 25.0
"""The usual length of each unweighted term's gradient on a colliding body, per radian of its joints."""


class CollisionTerms(NamedTuple):
    """What `CollisionLoss.terms` found. The loss is the mean of `cloaf + coap + drift`."""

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
        gradient_share: if `forward` is given the supervised loss, the weights are scaled so that a colliding body is
            pushed this many times as hard as that loss pulls a body. That carries from one regressor to the next.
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
        coap = coap_for(body) if coap is None else coap
        if not isinstance(coap, Coap):
            raise InputError(f"{type(coap).__name__} has no parts to intersect; use `pretrained('coap', body)`")
        self.body = body
        self.cloaf_weight = cloaf_weight
        self.coap_weight = coap_weight
        self.drift_weight = drift_weight
        self.gradient_share = gradient_share
        self.target = target
        self.optimiser_steps = optimiser_steps
        self._coap = PerDevice(coap)
        flow = _chosen_flow(body, flow, margin, depth_weight)
        self._repair = flow if isinstance(flow, RepairSettings) else None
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
        cloaf, coap, _ = self._terms(poses, betas, camera_translation, needs_flow=self.cloaf_weight > 0)
        rows = cloaf + coap
        if initial is not None:
            rows = rows + self._drift(poses, betas, initial)
        loss = rows.sum() / max(len(poses), 1)
        return loss if supervised is None else self.scale_for(supervised, poses) * loss

    def terms(
        self,
        poses: Poses,
        betas: Float[Tensor, "*N B"] | None = None,
        *,
        camera_translation: Float[Tensor, "N 3"] | None = None,
        initial: Initial | None = None,
    ) -> CollisionTerms:
        """Return the terms for each body, and the corrected poses. The arguments are as for `forward`."""
        cloaf, coap, rotations = self._terms(poses, betas, camera_translation, needs_flow=True)
        joints = poses if poses.ndim == 4 else poses.unflatten(1, (-1, 3))
        used = self.body.joints_used(joints.shape[1])
        moved = rotations[:, 1:used] if poses.ndim == 4 else roma.rotmat_to_rotvec(rotations[:, 1:used])
        corrected = torch.cat([joints[:, :1], moved.to(poses), joints[:, used:]], dim=1)
        if self.target != "differentiable":
            corrected = corrected.detach()
        drift = torch.zeros_like(cloaf) if initial is None else self._drift(poses, betas, initial)
        return CollisionTerms(cloaf, coap, drift, corrected.view_as(poses))

    def scale_for(self, supervised: Float[Tensor, ""], poses: Poses) -> Float[Tensor, ""]:
        """Return the factor on the weights that gives the terms their `gradient_share`. It has no gradient itself.

        It compares the length of the supervised loss's gradient in the body's joints with the terms' usual one. So it
        does not grow as collisions become rare, and it is zero for a batch with no labels at all. Where no gradients
        are kept, as in validation, it is one.
        """
        usual_push = self.cloaf_weight * CLOAF_GRADIENT + self.coap_weight * COAP_GRADIENT
        if not (torch.is_grad_enabled() and usual_push):
            return torch.ones_like(supervised)
        gradient = None
        if supervised.requires_grad and poses.requires_grad:
            (gradient,) = torch.autograd.grad(supervised, poses, retain_graph=True, allow_unused=True)
        if gradient is None:
            raise InputError(
                "the supervised loss has no gradient in these poses; pass the tensor that it was made from"
            )
        with torch.no_grad(), without_autocast(poses):
            gradient = gradient.to(supervised)
            if poses.ndim == 4:
                # Only the skew part of R^T G turns a joint, and it holds each of the three numbers twice.
                local = poses.to(gradient).mT @ gradient
                per_radian = (local - local.mT)[:, 1:] / 2**0.5
            else:
                per_radian = gradient[:, 3:]
            # Both losses are means over their rows, so this sum is the mean pull on a labelled body.
            pull = per_radian.flatten(1).norm(dim=1).sum()
            return self.gradient_share * pull / usual_push

    def _rotations_and_betas(self, poses: Tensor, betas: Tensor | None) -> tuple[Tensor, Tensor]:
        rotations = self.body.joint_rotations(poses.to(torch.promote_types(poses.dtype, torch.float32)))
        if poses.ndim == 4:
            rotations = _nearest_rotations(rotations)
        return rotations, self.body.shape_rows(betas, len(poses), rotations)

    def _drift(self, poses: Tensor, betas: Tensor | None, initial: Initial) -> Float[Tensor, " N"]:
        """Return each body's weighted distance from its initial one."""
        if not isinstance(initial, tuple | list) or len(initial) != 2 or len(initial[0]) != len(poses):
            raise InputError(
                f"`initial` must be a pair of poses and betas, for the same {len(poses)} people as `poses`"
            )
        with without_autocast(poses):
            rotations, betas = self._rotations_and_betas(poses, betas)
            with torch.no_grad():
                initial_rotations, initial_betas = self._rotations_and_betas(initial[0].to(rotations), initial[1])
            model = self._flow.collision_model(rotations)
            return self.drift_weight * drift_loss(model, rotations, betas, initial_rotations, initial_betas.detach())

    def _terms(
        self, poses: Tensor, betas: Tensor | None, camera_translation: Tensor | None, needs_flow: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return each body's weighted L_cloaf and L_coap, and its corrected rotations with no root."""
        with without_autocast(poses):
            rotations, betas = self._rotations_and_betas(poses, betas)
            # DDP fails on a parameter that gets no gradient, so every input joins the graph with a weight of zero.
            zeros = 0 * (rotations.sum(dim=(1, 2, 3)) + betas.sum(dim=1))
            if not len(poses):
                return zeros, zeros, rotations

            # With a gradient in the shape, a network would learn to avoid collisions by making people thinner.
            bodies = self._flow.examine(rotations, betas.detach(), camera_translation)
            if bodies.camera_centres is not None:
                bodies = bodies._replace(camera_centres=bodies.camera_centres.detach())
            model = self._flow.collision_model(rotations)

            cloaf = zeros
            corrected = bodies.rotations
            if needs_flow:
                with torch.set_grad_enabled(self.target == "differentiable" and torch.is_grad_enabled()):
                    corrected = self._corrected(bodies)
                cloaf = zeros.add(cloaf_loss(model, bodies.rotations, corrected, bodies.betas), alpha=self.cloaf_weight)

            coap = zeros
            if self.coap_weight:
                network = self._coap.like(rotations)
                pairs = bodies.pairs
                inputs = [bodies.rotations, bodies.betas, pairs.vertex_ids, pairs.face_ids, pairs.is_inside]
                coap = on_rows(bodies.is_colliding, lambda *rows: coap_loss(network, model, *rows), inputs, zeros)
                coap = self.coap_weight * coap
            return cloaf, coap, corrected

    def _corrected(self, bodies: Bodies) -> Float[Tensor, "N J 3 3"]:
        """Return the rotations that L_cloaf draws the bodies towards."""
        if self.target != "optimiser" and self._repair is None:

            def end_points(rotations: Tensor) -> Tensor:
                return turned(rotations, self._flow.offsets(bodies._replace(rotations=rotations)))

            return with_limited_gain(end_points, self._flow.max_gain, bodies.rotations)

        poses = roma.rotmat_to_rotvec(bodies.rotations).flatten(1)
        if self.target == "optimiser":
            ends = resolve_self_intersections(self._coap.like(poses), poses, bodies.betas, steps=self.optimiser_steps)
        else:
            translations = None
            if bodies.camera_centres is not None:
                # The root is gone, so this translation puts the camera where it was in the pelvis's frame.
                pelvises = self._flow.collision_model(poses).mesh.rest_joints(bodies.betas)[:, 0]
                translations = -bodies.camera_centres - pelvises
            ends = untangle(
                self.body, poses, bodies.betas, camera_translation=translations, settings=self._repair
            ).poses
        # As a change, so that a pose which stays keeps its very matrices.
        return bodies.rotations + (self.body.joint_rotations(ends) - self.body.joint_rotations(poses))


def _chosen_flow(
    body: Body, flow: str | NeuralFlow | RepairSettings, margin: float, depth_weight: float
) -> NeuralFlow | RepairSettings:
    if flow == "neural":
        return NeuralFlow(body, margin=margin, max_gain=MAX_GAIN, depth_weight=depth_weight)
    if flow == "checked":
        return RepairSettings(restarts=0, gap=1000 * margin, depth_weight=depth_weight)
    if not isinstance(flow, NeuralFlow | RepairSettings):
        raise InputError(f"the flow {flow!r} is unknown; choose `neural`, `checked`, a NeuralFlow or RepairSettings")
    if margin or depth_weight != RepairSettings.depth_weight:
        raise InputError("a flow of your own has its own `margin` or `gap`, and `depth_weight`; set them there")
    if isinstance(flow, NeuralFlow) and flow.body.mesh_id != body.mesh_id:
        raise InputError(f"the flow was made for {flow.body.name}, not {body.name}; make both for one body")
    return flow


def _nearest_rotations(matrices: Float[Tensor, "N J 3 3"]) -> Float[Tensor, "N J 3 3"]:
    """Return the polar factors, by Newton's iteration. An SVD would wait for the device, and would refuse NaN."""
    for _ in range(4):
        matrices = (matrices + torch.linalg.inv_ex(matrices).inverse.mT) / 2
    return matrices
