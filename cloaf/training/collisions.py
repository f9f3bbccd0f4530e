"""The terms of a regressor's loss that need no labels: those of `CollisionLoss`, and the pose prior."""

import logging
from collections.abc import Callable
from typing import Literal, Self

import torch
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, model_validator
from torch import Tensor

from cloaf import occupancy, prior
from cloaf.body.model import Body
from cloaf.flow.learned import LearnedField, load_field
from cloaf.flow.neural_flow import NeuralFlow
from cloaf.flow.ode import Solver
from cloaf.hps.camera import translation
from cloaf.hps.collision_loss import MAX_GAIN, CollisionLoss, Target
from cloaf.hps.losses import SupervisedWeights
from cloaf.hps.regressor import Prediction
from cloaf.prior.network import quaternions_of
from cloaf.repair.settings import FieldName, RepairSettings
from cloaf.settings import Settings, UserPath

log = logging.getLogger(__name__)
Terms = dict[str, Tensor]


class CloafLoss(Settings):
    """L_cloaf = |x - CLOAF(x)|, as a mean over vertices in metres."""

    weight: NonNegativeFloat = 0.0
    flow: Literal["neural", "checked"] = "checked"
    """`neural` is `NeuralFlow`: the whole batch as one ODE, on its device. `checked` is `untangle`, on CPU threads."""
    target: Target = "differentiable"
    """Whether gradients pass through the flow; or COAP's optimiser gives the target in the flow's place."""
    supervise_after: bool = False
    """The supervised loss sees the pose after the flow, and its gradient comes back through the flow."""
    field: FieldName = "direct"
    field_weights: UserPath | None = None
    """For the learned field; by default the open body's."""
    depth_weight: float = Field(default=RepairSettings.depth_weight, gt=0, le=1)
    """What a squared move along the camera's ray costs, beside one across it. 1 ignores the camera."""
    margin: NonNegativeFloat = 0.0
    """Metres. A wider one leaves room for the errors on unseen images."""
    solver: Solver = "euler"
    adjoint: bool = False
    max_gain: PositiveFloat | None = MAX_GAIN
    """This and the three above are `NeuralFlow`'s."""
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


class DriftLoss(Settings):
    weight: NonNegativeFloat = 0.0


class Losses(Settings):
    supervised: SupervisedWeights = SupervisedWeights()
    cloaf: CloafLoss = CloafLoss()
    coap: NetworkLoss = NetworkLoss()
    """L_coap, as in `CollisionLoss`."""
    drift: DriftLoss = DriftLoss()
    """The drift from what the starting checkpoint predicts, as in `CollisionLoss`."""
    gradient_share: PositiveFloat | None = None
    """As in `CollisionLoss`. With it, the weights of the three terms above count only against each other."""
    prior: NetworkLoss = NetworkLoss()
    """Pose-NDF's squared distance."""


class Objective:
    """A regressor's whole loss. It is not a module, so its frozen networks are neither trained nor saved."""

    def __init__(self, settings: Losses, body: Body, focal_length: float) -> None:
        """`focal_length` is the regressor's, in crop sides."""
        self.settings = settings
        self.focal_length = focal_length
        self.collisions = None
        if settings.cloaf.weight or settings.cloaf.supervise_after or settings.coap.weight or settings.drift.weight:
            self.collisions = _collision_loss(settings, body)
        self.prior = None
        if settings.prior.weight:
            self.prior = prior.load(settings.prior.weights) if settings.prior.weights else prior.pretrained()

    def terms(
        self, prediction: Prediction, initial: Prediction | None, supervise: Callable[[Prediction], Terms]
    ) -> Terms:
        """Return the weighted terms: those that `supervise` gives, and then those that need no labels.

        `initial` is the starting checkpoint's prediction, if the drift has a weight.
        """
        if self.collisions is None:
            terms = supervise(prediction)
        else:
            terms = self._with_collisions(self.collisions, prediction, initial, supervise)
        if self.prior is not None:
            terms["prior"] = self.settings.prior.weight * self.prior.squared(quaternions_of(prediction.poses)).mean()
        return terms

    def _with_collisions(
        self,
        loss: CollisionLoss,
        prediction: Prediction,
        initial: Prediction | None,
        supervise: Callable[[Prediction], Terms],
    ) -> Terms:
        settings = self.settings
        found = loss.terms(
            prediction.rotations,
            prediction.betas,
            camera_translation=translation(prediction.camera, self.focal_length),
            initial=None if initial is None else (initial.rotations, initial.betas),
        )
        if settings.cloaf.supervise_after:
            prediction = prediction._replace(rotations=found.corrected)
        terms = supervise(prediction)
        scale: Tensor | float = 1.0
        if settings.gradient_share is not None:
            scale = loss.scale_for(torch.stack(list(terms.values())).sum(), prediction.rotations)
        if settings.coap.weight:
            terms["coap"] = scale * found.coap.mean()
        if settings.cloaf.weight or settings.cloaf.supervise_after:
            terms["cloaf"] = scale * found.cloaf.mean()
        if initial is not None:
            terms["drift"] = scale * found.drift.mean()
        return terms

    def warn_of_cpu_work(self, device: torch.device) -> None:
        """Say so if the flow will not run on the device that trains."""
        cloaf = self.settings.cloaf
        is_used = (cloaf.weight or cloaf.supervise_after) and cloaf.target != "optimiser"
        if is_used and cloaf.flow == "checked" and device.type != "cpu":
            log.warning(
                "`loss.cloaf.flow` is `checked`, which runs on the CPU while the %s device waits; "
                "set it to `neural` to keep the loss on that device",
                device.type,
            )


def _collision_loss(settings: Losses, body: Body) -> CollisionLoss:
    cloaf = settings.cloaf
    needs_flow = bool(cloaf.weight or cloaf.supervise_after)
    field: FieldName | LearnedField = "direct"
    if needs_flow and cloaf.field == "learned":
        field = load_field(body, cloaf.field_weights)
    flow: NeuralFlow | RepairSettings
    if needs_flow and cloaf.flow == "checked":
        flow = RepairSettings(field=field, restarts=cloaf.restarts, depth_weight=cloaf.depth_weight)
    else:
        flow = NeuralFlow(
            body,
            field=field,
            margin=cloaf.margin,
            solver=cloaf.solver,
            adjoint=cloaf.adjoint,
            max_gain=cloaf.max_gain,
            depth_weight=cloaf.depth_weight,
        )
    return CollisionLoss(
        body,
        cloaf_weight=cloaf.weight,
        coap_weight=settings.coap.weight,
        drift_weight=settings.drift.weight,
        gradient_share=settings.gradient_share or 1.0,
        coap=occupancy.load(settings.coap.weights, body) if settings.coap.weights else None,
        flow=flow,
        target=cloaf.target if needs_flow else "detached",
        optimiser_steps=cloaf.optimiser_steps,
    )
