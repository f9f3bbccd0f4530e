"""The `regressor` recipe: supervised training, plus the losses against self-intersection."""

import fnmatch
from typing import Any, Literal, Self

import torch
from pydantic import Field, NonNegativeFloat, NonNegativeInt
from torch import Tensor, nn

from cloaf import occupancy, prior
from cloaf.body.model import Body
from cloaf.datasets.crops import Augmentation, Sample
from cloaf.datasets.mixing import Mixture, for_training
from cloaf.datasets.sources import Source
from cloaf.errors import InputError
from cloaf.flow.learned import load_field
from cloaf.flow.untangle import FieldName, untangle
from cloaf.hps.checkpoints import ModelSettings, build_model
from cloaf.hps.evaluation import Evaluation, TestSet
from cloaf.hps.losses import SupervisedWeights, displacement, supervised_terms
from cloaf.hps.regressor import Regressor
from cloaf.occupancy.optimise import resolve_self_intersections
from cloaf.settings import Settings, UserPath
from cloaf.training.settings import Recipe
from cloaf.training.task import Task


class CloafLoss(Settings):
    """L_cloaf = |x - CLOAF(x)|, as a mean over vertices in metres. It needs no labels."""

    weight: NonNegativeFloat = 0.0
    target: Literal["differentiable", "detached", "optimiser"] = "differentiable"
    """Whether gradients pass through the flow; or COAP's optimiser gives the target in the flow's place."""
    field: FieldName = "direct"
    field_weights: UserPath | None = None
    """For the learned field; by default the open body's."""
    restarts: NonNegativeInt = 0
    optimiser_steps: NonNegativeInt = 200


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


class Data(Settings):
    train: dict[str, Source | None] = Field(default_factory=dict)
    """By any names. Setting one to null drops it from a config that is extended."""
    val: Source | None = None
    test: Source | None = None
    augment: Augmentation = Augmentation()


class RegressorRecipe(Recipe):
    recipe: Literal["regressor"] = "regressor"
    model: ModelSettings = ModelSettings()
    data: Data = Data()
    loss: Losses = Losses()
    eval: Evaluation = Evaluation()


class RegressorTask(Task):
    network: Regressor
    recipe: RegressorRecipe

    def __init__(self, recipe: RegressorRecipe, body: Body) -> None:
        network, header = build_model(recipe.model, body)
        # In a plain dict, so that these frozen networks are neither trained nor saved with the regressor.
        helpers = _helpers(recipe.loss, body)
        sources = [source for source in recipe.data.train.values() if source]
        if not sources:
            raise InputError("`data.train` names no dataset; add one, as in configs/finetune.yaml")
        parts, shares = [for_training(source, body) for source in sources], [source.weight for source in sources]
        super().__init__(
            recipe, network, Mixture(parts, shares, network.image_size, recipe.data.augment, recipe.seed), header
        )
        self.body, self.helpers, self.frozen = body, helpers, _frozen_modules(network, recipe.model)
        for module in self.frozen:
            module.requires_grad_(False)
        self.held_out = recipe.data.val and TestSet(recipe.data.val, body, recipe.body, recipe.eval)

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        for module in self.frozen:
            module.eval()
        return self

    def losses(self, batch: Sample) -> dict[str, Tensor]:
        prediction, settings = self.network.predict(batch.image), self.recipe.loss
        with torch.autocast(self.device.type, enabled=False):
            terms = supervised_terms(self.body, prediction, batch, self.network.focal_length, settings.supervised)
            # The shape is detached, or the network would learn to avoid collisions by making people thinner.
            poses, betas = prediction.poses, prediction.betas.detach()
            if settings.cloaf.weight:
                terms["cloaf"] = settings.cloaf.weight * displacement(
                    self.body, poses, self._corrected(poses, betas), betas
                )
            if settings.coap.weight:
                overlap = occupancy.self_intersection_loss(self.helpers["coap"], prediction.rotations, betas)
                terms["coap"] = settings.coap.weight * overlap.log1p().mean()
            if settings.prior.weight:
                terms["prior"] = settings.prior.weight * self.helpers["prior"].distance(poses).square().mean()
        return terms

    def validation(self) -> dict[str, float]:
        if not self.held_out:
            return {}
        self.eval()
        estimates = self.held_out.predict(self.network, self.device, self.recipe.hardware.workers)
        self.train()
        report = self.held_out.score(estimates, repair=False).report
        rates = {f"collision_rate_{most}": rate for most, rate in report["collision_rate"].items()}
        return {name: report[name] for name in ("mpjpe", "pa_mpjpe", "pve")} | rates

    def _corrected(self, poses: Tensor, betas: Tensor) -> Tensor:
        settings = self.recipe.loss.cloaf
        if settings.target == "optimiser":
            return resolve_self_intersections(self.helpers["coap"], poses, betas, steps=settings.optimiser_steps)
        source = poses if settings.target == "differentiable" else poses.detach()
        return untangle(self.body, source, betas, field=self.helpers["field"], restarts=settings.restarts).poses


def _helpers(losses: Losses, body: Body) -> dict[str, Any]:
    learned = losses.cloaf.weight and losses.cloaf.field == "learned"
    helpers: dict[str, Any] = {"field": load_field(body, losses.cloaf.field_weights) if learned else "direct"}
    if losses.coap.weight or (losses.cloaf.weight and losses.cloaf.target == "optimiser"):
        path = losses.coap.weights
        helpers["coap"] = occupancy.load(path, body) if path else occupancy.pretrained("coap", body)
    if losses.prior.weight:
        helpers["prior"] = prior.load(losses.prior.weights) if losses.prior.weights else prior.pretrained()
    return helpers


def _frozen_modules(network: nn.Module, settings: ModelSettings) -> list[nn.Module]:
    modules = dict(network.named_modules())
    if unknown := [name for name in settings.freeze if not fnmatch.filter(modules, name) or not name]:
        children = ", ".join(name for name, _ in network.named_children())
        raise InputError(f"model.freeze names `{unknown[0]}`, which the network lacks; it has {children}")
    norms = [
        m for m in modules.values() if settings.freeze_batchnorm and isinstance(m, nn.modules.batchnorm._BatchNorm)
    ]
    return [*(modules[name] for pattern in settings.freeze for name in fnmatch.filter(modules, pattern)), *norms]
