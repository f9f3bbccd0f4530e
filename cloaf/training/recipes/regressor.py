"""The `regressor` recipe: supervised training, plus the losses against self-intersection."""

import copy
import fnmatch
import logging
from functools import partial
from typing import Literal, Self

from jaxtyping import UInt8
from torch import Tensor, nn

from cloaf.body.model import Body
from cloaf.body.per_device import PerDevice, without_autocast
from cloaf.datasets.crops import Sample
from cloaf.datasets.mixing import Mixture, for_training
from cloaf.datasets.overlap import warn_of_overlap
from cloaf.datasets.sources import Source, is_present
from cloaf.errors import InputError
from cloaf.evaluation.scoring import Evaluation
from cloaf.evaluation.testset import TestSet
from cloaf.hps.camera_form import CameraCheck
from cloaf.hps.checkpoints import Model, ModelSettings
from cloaf.hps.losses import Labels, supervised_terms
from cloaf.hps.regressor import Prediction, Regressor
from cloaf.training.collisions import DriftLoss, Losses, Objective
from cloaf.training.data import Data
from cloaf.training.settings import Recipe
from cloaf.training.task import Task

log = logging.getLogger(__name__)


class RegressorRecipe(Recipe):
    recipe: Literal["regressor"] = "regressor"
    model: ModelSettings = ModelSettings()
    data: Data = Data()
    loss: Losses = Losses()
    eval: Evaluation = Evaluation()

    def yielding_to_own_weights(self) -> Self:
        """Return the recipe without those settings of a shipped config that would undo the user's own.

        A weight that the user gives keeps its units, unless they also ask for a share. And a shipped drift term is
        left out where there is no collision term for it to balance, or no checkpoint to drift from.
        """
        loss = self.loss
        weights = {"cloaf": loss.cloaf.weight, "coap": loss.coap.weight}
        own = [name for name, weight in weights.items() if weight and self.is_set_by_user(("loss", name, "weight"))]
        if own and loss.gradient_share and not self.is_set_by_user(("loss", "gradient_share")):
            log.warning("loss.%s.weight is taken as it stands; set loss.gradient_share too to have it scaled", own[0])
            loss = loss.model_copy(update={"gradient_share": None})
        needs_drift = any(weights.values()) and self.model.checkpoint is not None
        if not needs_drift and not self.is_set_by_user(("loss", "drift", "weight")):
            loss = loss.model_copy(update={"drift": DriftLoss()})
        return self.model_copy(update={"loss": loss})


class RegressorTask(Task):
    """Trains any network that gives a `Prediction` for a crop."""

    network: Regressor
    recipe: RegressorRecipe
    samples: Mixture

    def __init__(self, recipe: RegressorRecipe, body: Body, model: Model) -> None:
        network = model.network
        objective = Objective(recipe.loss, body, network.focal_length)
        sources = [source for source in recipe.data.train.values() if source and is_present(source)]
        super().__init__(recipe, network, _training_samples(recipe, sources, body, network), model.header)
        self.body = body
        self.sources = sources
        self.objective = objective
        self.initial = _initial_network(recipe, network)
        self.frozen = _frozen_modules(network, recipe.model)
        for module in self.frozen:
            module.requires_grad_(False)
        self.held_out = recipe.data.val and TestSet(recipe.data.val, body, recipe.body, recipe.eval)
        self.camera_check = CameraCheck(network, body, "`model.camera`") if recipe.model.checkpoint else None

    def on_train_start(self) -> None:
        super().on_train_start()
        self.objective.warn_of_cpu_work(self.device)

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        if not self.recipe.model.dropout:
            _stop_dropout(self.network)
        for module in self.frozen:
            module.eval()
        return self

    def losses(self, batch: Sample) -> dict[str, Tensor]:
        prediction = self.network.predict(batch.image)
        initial = None if self.initial is None else self.initial.on(self.device).predict(batch.image)
        with without_autocast(batch.image):
            if self.camera_check and self.global_rank == 0:
                self.camera_check.add(prediction, batch.keypoints2d)
            labels = Labels.of(self.body, batch, prediction.betas)
            return self.objective.terms(prediction, initial, partial(self.supervised, labels=labels))

    def supervised(self, prediction: Prediction, labels: Labels) -> dict[str, Tensor]:
        return supervised_terms(self.body, prediction, labels, self.network.focal_length, self.recipe.loss.supervised)

    def predict(self, crops: UInt8[Tensor, "N 3 S S"]) -> Prediction:
        """Run the network for validation."""
        return self.network.predict(crops)

    def validation(self) -> dict[str, float]:
        if not self.held_out:
            return {}
        self.eval()
        estimates = self.held_out.predict(self.network, self.device, self.recipe.hardware.workers, self.predict)
        self.train()
        report = self.held_out.score(estimates, repair=False).report
        errors = {name: report[name] for name in ("mpjpe", "pa_mpjpe", "pve", "pck") if report.get(name) is not None}
        rates = {f"collision_rate_{threshold}": rate for threshold, rate in report["collision_rate"].items()}
        return errors | rates


def _training_samples(recipe: RegressorRecipe, sources: list[Source], body: Body, network: Regressor) -> Mixture:
    if not sources:
        raise InputError("`data.train` names no dataset; add one, as in configs/finetune.yaml")
    data = recipe.data
    parts = [for_training(source, body, recipe.body).framed(network.visible_width) for source in sources]
    warn_of_overlap(list(zip(sources, parts, strict=True)), {"val": data.val, "test": data.test}, body)
    shares = [source.weight for source in sources]
    crops = [source.crops for source in sources]
    return Mixture(parts, shares, network.image_size, data.augment, recipe.seed, crops)


def _initial_network(recipe: RegressorRecipe, network: Regressor) -> PerDevice[Regressor] | None:
    """Return a frozen copy of the starting network, if the loss needs one. A resumed run loads its weights later."""
    if not recipe.loss.drift.weight:
        return None
    if recipe.model.checkpoint is None:
        raise InputError(
            "`loss.drift` holds a model near its `model.checkpoint`, and there is none; set its weight to 0"
        )
    return PerDevice(copy.deepcopy(network).eval().requires_grad_(False))


def _frozen_modules(network: nn.Module, settings: ModelSettings) -> list[nn.Module]:
    modules = dict(network.named_modules())
    frozen = []
    for pattern in settings.freeze:
        names = fnmatch.filter(modules, pattern)
        if not pattern or not names:
            children = ", ".join(name for name, _ in network.named_children())
            raise InputError(f"model.freeze names `{pattern}`, which the network lacks; it has {children}")
        frozen += [modules[name] for name in names]
    if settings.freeze_batchnorm:
        frozen += [module for module in modules.values() if isinstance(module, nn.modules.batchnorm._BatchNorm)]
    return frozen


def _stop_dropout(network: nn.Module) -> None:
    """Put all of a network but its normalisation layers in evaluation mode.

    Looking for `nn.Dropout` would miss attention, stochastic depth, and `F.dropout(x, training=self.training)`.
    """
    for module in network.modules():
        if isinstance(module, nn.RNNBase):
            module.dropout = 0.0  # cuDNN gives an RNN's gradient only in training mode.
        elif not isinstance(module, nn.modules.batchnorm._NormBase):
            module.training = False
