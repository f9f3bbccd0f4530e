"""The `regressor` recipe: supervised training, plus the losses against self-intersection."""

from typing import Literal, Self

import torch
from pydantic import Field, NonNegativeFloat, NonNegativeInt
from torch import Tensor, nn

from cloaf.body.model import Body
from cloaf.datasets.crops import Augmentation, Sample
from cloaf.datasets.mixing import Mixture, for_training
from cloaf.datasets.sources import Source
from cloaf.errors import InputError
from cloaf.flow.untangle import untangle
from cloaf.hps.checkpoints import ModelSettings, build_model
from cloaf.hps.evaluation import Evaluation, TestSet
from cloaf.hps.losses import SupervisedWeights, displacement, supervised_terms
from cloaf.hps.regressor import Regressor
from cloaf.settings import Settings
from cloaf.training.settings import Recipe
from cloaf.training.task import Task


class CloafLoss(Settings):
    """L_cloaf = |x - CLOAF(x)|, as a mean over vertices in metres. It needs no labels."""

    weight: NonNegativeFloat = 0.0
    target: Literal["differentiable", "detached", "optimiser"] = "differentiable"
    """Whether gradients pass through the flow; or COAP's optimiser gives the target in the flow's place."""
    restarts: NonNegativeInt = 0


class Losses(Settings):
    supervised: SupervisedWeights = SupervisedWeights()
    cloaf: CloafLoss = CloafLoss()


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
        sources = [source for source in recipe.data.train.values() if source]
        if not sources:
            raise InputError("`data.train` names no dataset; add one, as in configs/finetune.yaml")
        parts, shares = [for_training(source, body) for source in sources], [source.weight for source in sources]
        super().__init__(recipe, network, Mixture(parts, shares, network.image_size, recipe.data.augment, recipe.seed), header)
        self.body, self.frozen = body, _frozen_modules(network, recipe.model)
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
                terms["cloaf"] = settings.cloaf.weight * displacement(self.body, poses, self._corrected(poses, betas), betas)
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
        source = poses if settings.target == "differentiable" else poses.detach()
        return untangle(self.body, source, betas, restarts=settings.restarts).poses


def _frozen_modules(network: nn.Module, settings: ModelSettings) -> list[nn.Module]:
    modules = dict(network.named_modules())
    if unknown := [name for name in settings.freeze if name not in modules or not name]:
        children = ", ".join(name for name, _ in network.named_children())
        raise InputError(f"model.freeze names `{unknown[0]}`, which the network lacks; it has {children}")
    norms = [m for m in modules.values() if settings.freeze_batchnorm and isinstance(m, nn.modules.batchnorm._BatchNorm)]
    return [*(modules[name] for name in settings.freeze), *norms]
