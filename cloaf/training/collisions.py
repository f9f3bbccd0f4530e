"""The terms of a regressor's loss that need no labels: L_cloaf, L_coap and the pose prior."""

from typing import Literal, Self

import roma
import torch
from pydantic import NonNegativeFloat, NonNegativeInt, PositiveFloat, model_validator
from torch import Tensor

from cloaf import occupancy, prior
from cloaf.body.model import Body
from cloaf.flow.neural.flow import NeuralFlow
from cloaf.flow.neural.learned import LearnedField, load_field
from cloaf.flow.settings import FieldName
from cloaf.flow.untangle import untangle
from cloaf.hps.collision_loss import overlap
from cloaf.hps.losses import SupervisedWeights, displacement
from cloaf.hps.regressor import Prediction
from cloaf.occupancy.coap.optimise import resolve_self_intersections
from cloaf.occupancy.loading import coap_for
from cloaf.prior.network import quaternions_of
from cloaf.settings import Settings, UserPath


class CloafLoss(Settings):
    """L_cloaf = |x - CLOAF(x)|, as a mean over vertices in metres."""

    weight: NonNegativeFloat = 0.0
    flow: Literal["neural", "checked"] = "checked"
    """`neural` is `NeuralFlow`: the whole batch as one ODE, on its device. `checked` is `untangle`, on CPU threads."""
    target: Literal["differentiable", "detached", "optimiser"] = "differentiable"
    """Whether gradients pass through the flow; or COAP's optimiser gives the target in the flow's place."""
    supervise_after: bool = False
    """The supervised loss sees the pose after the flow, and its gradient comes back through the flow."""
    field: FieldName = "direct"
    field_weights: UserPath | None = None
    """For the learned field; by default the open body's."""
    margin: NonNegativeFloat = 0.0
    """Metres. A wider one leaves room for the errors on unseen images."""
    adjoint: bool = False
    max_gain: PositiveFloat | None = 3.0
    """This and the two above are `NeuralFlow`'s."""
    restarts: NonNegativeInt = 0
    """For the checked flow."""
    optimiser_steps: NonNegativeInt = 200

    @model_validator(mode="after")
    def _has_a_gradient(self) -> Self:
        if self.supervise_after and self.target != "differentiable":
            raise ValueError("`supervise_after` needs gradients through the flow; set `target: differentiable`")
        return self


class NetworkLoss(Settings):
    weight: NonNegativeFloat = 0.0
    weights: UserPath | None = None
    """The network's file; by default the shipped one."""


class Losses(Settings):
    supervised: SupervisedWeights = SupervisedWeights()
    cloaf: CloafLoss = CloafLoss()
    coap: NetworkLoss = NetworkLoss()
    """COAP's self-intersection loss, as the mean of log(1 + loss), so that one deep collision does not rule a batch."""
    prior: NetworkLoss = NetworkLoss()
    """Pose-NDF's squared distance."""


class CollisionTerms:
    """Not a module, so that its frozen networks are neither trained nor saved with the regressor."""

    def __init__(self, settings: Losses, body: Body) -> None:
        self.settings, self.body, cloaf = settings, body, settings.cloaf
        self.flows = bool(cloaf.weight or cloaf.supervise_after)
        self.field: FieldName | LearnedField = "direct"
        if self.flows and cloaf.field == "learned":
            self.field = load_field(body, cloaf.field_weights)
        if self.flows and cloaf.flow == "neural" and cloaf.target != "optimiser":
            self.flow = NeuralFlow(
                body, field=self.field, margin=cloaf.margin, adjoint=cloaf.adjoint, max_gain=cloaf.max_gain
            )
        if settings.coap.weight or (self.flows and cloaf.target == "optimiser"):
            path = settings.coap.weights
            self.coap = occupancy.load(path, body) if path else coap_for(body)
        if settings.prior.weight:
            self.prior = prior.load(settings.prior.weights) if settings.prior.weights else prior.pretrained()

    def __call__(self, prediction: Prediction) -> tuple[Prediction, dict[str, Tensor]]:
        """The prediction that the supervised loss is to see, and the weighted terms."""
        # The shape is detached, or the network would learn to avoid collisions by making people thinner.
        settings, rotations, betas, terms = self.settings, prediction.rotations, prediction.betas.detach(), {}
        if settings.coap.weight:
            terms["coap"] = settings.coap.weight * overlap(self.coap, rotations, betas)
        if settings.prior.weight:
            terms["prior"] = settings.prior.weight * self.prior.squared(quaternions_of(prediction.poses)).mean()
        if self.flows:
            with torch.set_grad_enabled(settings.cloaf.target != "detached"):
                corrected = self._corrected(prediction, betas)
            terms["cloaf"] = settings.cloaf.weight * displacement(self.body, rotations, corrected, betas)
            if settings.cloaf.supervise_after:
                prediction = prediction._replace(rotations=corrected)
        return prediction, terms

    def _corrected(self, prediction: Prediction, betas: Tensor) -> Tensor:
        settings = self.settings.cloaf
        if settings.target == "optimiser":
            poses = resolve_self_intersections(self.coap, prediction.poses, betas, steps=settings.optimiser_steps)
        elif settings.flow == "neural":
            return self.flow(prediction.rotations, betas)
        else:
            poses = untangle(self.body, prediction.poses, betas, field=self.field, restarts=settings.restarts).poses
        return roma.rotvec_to_rotmat(poses.unflatten(1, (-1, 3)))
