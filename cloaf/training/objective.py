"""A regressor's whole loss, and the `loss` section of its config.

CLOAF's section 4.3 fine-tunes with the sum of the supervised loss and L_cloaf. L_coap, the drift from the starting
checkpoint and the pose prior may join them. Only the supervised loss needs labels.
"""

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
from cloaf.hps.camera import Pinhole
from cloaf.hps.collision_loss import MAX_GAIN, CollisionLoss, Target
from cloaf.hps.losses import SupervisedWeights
from cloaf.hps.regressor import Prediction
from cloaf.prior.network import body_quaternions
from cloaf.repair.settings import FieldName, RepairSettings
from cloaf.settings import Settings, UserPath

log = logging.getLogger(__name__)

Terms = dict[str, Tensor]
"""The weighted terms of a loss, by name. Each is a scalar."""
SupervisedLoss = Callable[[Prediction], Terms]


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
    """The learned field's file; by default the open body's."""
    depth_weight: float = Field(default=RepairSettings.depth_weight, gt=0, le=1)
    """What a squared move along the camera's ray costs, beside one across it. 1 ignores the camera."""
    margin: NonNegativeFloat = 0.0
    """The room that the `neural` flow asks for between limbs, in metres. More allows for errors on unseen images."""
    solver: Solver = "euler"
    adjoint: bool = False
    max_gain: PositiveFloat | None = MAX_GAIN
    """This and the two above are options of `NeuralFlow`."""
    restarts: NonNegativeInt = 0
    """As in `RepairSettings`, for the `checked` flow."""
    optimiser_steps: NonNegativeInt = 200
    """The most steps of COAP's optimiser, if that gives the target."""

    @model_validator(mode="after")
    def _check_gradient(self) -> Self:
        if self.supervise_after and self.target != "differentiable":
            raise ValueError("`supervise_after` needs gradients through the flow; set `target: differentiable`")
        return self

    @property
    def needs_flow(self) -> bool:
        """Whether any term reads the corrected poses."""
        return self.weight > 0 or self.supervise_after


class NetworkLoss(Settings):
    """A term that a frozen network computes."""

    weight: NonNegativeFloat = 0.0
    weights: UserPath | None = None
    """The network's file; by default the shipped one."""


class DriftLoss(Settings):
    """The term that holds a body near the starting checkpoint's."""

    weight: NonNegativeFloat = 0.0


class Losses(Settings):
    """The `loss` section of a regressor's config."""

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

    def __init__(self, settings: Losses, body: Body) -> None:
        self.settings = settings
        self.collision_loss = None
        if settings.cloaf.needs_flow or settings.coap.weight or settings.drift.weight:
            self.collision_loss = _build_collision_loss(settings, body)
        self.prior = None
        if settings.prior.weight:
            self.prior = prior.load(settings.prior.weights) if settings.prior.weights else prior.pretrained()

    def terms(
        self, prediction: Prediction, pinhole: Pinhole, initial: Prediction | None, supervised_loss: SupervisedLoss
    ) -> Terms:
        """Return the weighted terms: first the supervised ones, and then those that need no labels.

        Args:
            pinhole: the camera that the bodies are in. The flow prefers to move limbs along its rays.
            initial: the starting checkpoint's prediction for the same crops, if the drift has a weight.
            supervised_loss: it is a function, since with `supervise_after` it is given the corrected poses.
        """
        if self.collision_loss is None:
            terms = supervised_loss(prediction)
        else:
            terms = self._supervised_and_collision_terms(
                self.collision_loss, prediction, pinhole, initial, supervised_loss
            )
        if self.prior is not None:
            squared_distances = self.prior.squared(body_quaternions(prediction.poses))
            terms["prior"] = self.settings.prior.weight * squared_distances.mean()
        return terms

    def _supervised_and_collision_terms(
        self,
        collision_loss: CollisionLoss,
        prediction: Prediction,
        pinhole: Pinhole,
        initial: Prediction | None,
        supervised_loss: SupervisedLoss,
    ) -> Terms:
        """Return the supervised terms, and the batch's mean of each of `CollisionLoss`'s terms that is in use."""
        settings = self.settings
        per_body = collision_loss.terms(
            prediction.rotations,
            prediction.betas,
            camera_translation=pinhole.translation(prediction.camera),
            initial=None if initial is None else (initial.rotations, initial.betas),
        )
        if settings.cloaf.supervise_after:
            prediction = prediction._replace(rotations=per_body.corrected)
        terms = supervised_loss(prediction)

        scale: Tensor | float = 1.0
        if settings.gradient_share is not None:
            supervised = torch.stack(list(terms.values())).sum()
            scale = collision_loss.scale_for(supervised, prediction.rotations)
        if settings.coap.weight:
            terms["coap"] = scale * per_body.coap.mean()
        if settings.cloaf.needs_flow:
            terms["cloaf"] = scale * per_body.cloaf.mean()
        if initial is not None:
            terms["drift"] = scale * per_body.drift.mean()
        return terms

    def warn_of_cpu_work(self, device: torch.device) -> None:
        """Warn if the flow will not run on the device that trains."""
        cloaf = self.settings.cloaf
        runs_repair = cloaf.needs_flow and cloaf.flow == "checked" and cloaf.target != "optimiser"
        if runs_repair and device.type != "cpu":
            log.warning(
                "`loss.cloaf.flow` is `checked`, which runs on the CPU while the %s device waits; "
                "set it to `neural` to keep the loss on that device",
                device.type,
            )


def _build_collision_loss(settings: Losses, body: Body) -> CollisionLoss:
    """Return the `CollisionLoss` that a config describes."""
    cloaf = settings.cloaf
    flow = _build_flow(cloaf, body)
    coap = occupancy.load(settings.coap.weights, body) if settings.coap.weights else None
    return CollisionLoss(
        body,
        cloaf_weight=cloaf.weight,
        coap_weight=settings.coap.weight,
        drift_weight=settings.drift.weight,
        gradient_share=settings.gradient_share or 1.0,
        coap=coap,
        flow=flow,
        target=cloaf.target if cloaf.needs_flow else "detached",
        optimiser_steps=cloaf.optimiser_steps,
    )


def _build_flow(cloaf: CloafLoss, body: Body) -> NeuralFlow | RepairSettings:
    """Return the flow that a config describes. If no term reads its end points, it is the cheapest one."""
    field: FieldName | LearnedField = "direct"
    if cloaf.needs_flow and cloaf.field == "learned":
        field = load_field(body, cloaf.field_weights)
    if cloaf.needs_flow and cloaf.flow == "checked":
        return RepairSettings(field=field, restarts=cloaf.restarts, depth_weight=cloaf.depth_weight)
    return NeuralFlow(
        body,
        field=field,
        margin=cloaf.margin,
        solver=cloaf.solver,
        adjoint=cloaf.adjoint,
        max_gain=cloaf.max_gain,
        depth_weight=cloaf.depth_weight,
    )
