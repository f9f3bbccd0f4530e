"""The `regressor` recipe: supervised training, and CLOAF's fine-tuning against self-intersections (section 4.3)."""

import copy
import fnmatch
import logging
from functools import partial
from typing import Literal, Self

import torch
from jaxtyping import UInt8
from torch import Tensor, nn

from cloaf.body.model import Body
from cloaf.body.per_device import PerDevice, without_autocast
from cloaf.datasets.catalogue import DatasetSettings, is_present
from cloaf.datasets.crops import Sample
from cloaf.datasets.dataset import ImageDataset
from cloaf.datasets.mixing import Mixture
from cloaf.datasets.overlap import warn_of_overlap
from cloaf.datasets.supervision import open_for_training
from cloaf.errors import InputError
from cloaf.evaluation.settings import EvaluationSettings
from cloaf.evaluation.testset import TestSet
from cloaf.hps.camera import CropContext
from cloaf.hps.camera_form import CameraCheck
from cloaf.hps.checkpoints import Model, ModelSettings
from cloaf.hps.losses import Labels, context_of, supervised_terms
from cloaf.hps.outputs import warn_of_other_body
from cloaf.hps.regressor import Prediction, Regressor, pinhole_of, regress
from cloaf.training.data import Data
from cloaf.training.objective import DriftLoss, Losses, Objective, Terms
from cloaf.training.settings import Recipe
from cloaf.training.task import Task

log = logging.getLogger(__name__)

VALIDATION_METRICS = ("mpjpe", "pa_mpjpe", "pve", "pck")


class RegressorRecipe(Recipe):
    """The config of a regressor, for training and for evaluation."""

    recipe: Literal["regressor"] = "regressor"
    model: ModelSettings = ModelSettings()
    data: Data = Data()
    loss: Losses = Losses()
    eval: EvaluationSettings = EvaluationSettings()

    def without_conflicting_defaults(self) -> Self:
        """Return the recipe without those settings of a shipped config that would undo the user's own."""
        loss = self.loss
        collision_weights = {"cloaf": loss.cloaf.weight, "coap": loss.coap.weight}
        active_terms = [name for name, weight in collision_weights.items() if weight]

        # A weight that the user gives keeps its units, unless they also ask for a share.
        user_terms = [name for name in active_terms if self.is_set_by_user(("loss", name, "weight"))]
        if user_terms and loss.gradient_share and not self.is_set_by_user(("loss", "gradient_share")):
            message = "loss.%s.weight is taken as it stands; set loss.gradient_share too to have it scaled"
            log.warning(message, user_terms[0])
            loss = loss.model_copy(update={"gradient_share": None})

        # A shipped drift term needs a collision term to balance, and a checkpoint to drift from.
        needs_drift = bool(active_terms) and self.model.checkpoint is not None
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
        objective = Objective(recipe.loss, body)
        sources = [source for source in recipe.data.train.values() if source and is_present(source)]
        samples = _training_samples(recipe, sources, body, network)
        super().__init__(recipe, network, samples, model.header)
        self.body = body
        self.sources = sources
        self.objective = objective
        self.initial_network = _initial_network(recipe, network)
        self.may_have_idle_parameters = model.header["architecture"]["kind"] == "custom"
        # A step over all tensors at once needs room for one more copy of the weights.
        self.fuses_optimizer = not recipe.model.activation_checkpointing

        self.frozen_modules = _frozen_modules(network, recipe.model)
        for module in self.frozen_modules:
            module.requires_grad_(False)

        self.held_out = TestSet(recipe.data.val, body, recipe.body, recipe.eval) if recipe.data.val else None
        # A network that starts from scratch learns whichever form of the camera it is given.
        self.camera_check = CameraCheck(network, body, "`model.camera`") if recipe.model.checkpoint else None

    def losses(self, batch: Sample) -> Terms:
        """Return the weighted terms for a batch of crops, of which any may be unlabelled."""
        context = context_of(batch)
        prediction = regress(self.network, batch.image, context)
        warn_of_other_body(self.body, prediction.rotations, prediction.betas)
        initial = None
        if self.initial_network is not None:
            initial = regress(self.initial_network.on(self.device), batch.image, context)

        # Only the networks follow autocast. Half precision cannot tell a touch from a collision.
        with without_autocast(batch.image):
            if self.camera_check and self.global_rank == 0:
                self.camera_check.add(prediction, batch.keypoints2d)
            labels = Labels.of(self.body, batch, prediction.betas)
            supervised_loss = partial(self.supervised_terms, labels=labels)
            return self.objective.terms(prediction, pinhole_of(self.network, context), initial, supervised_loss)

    @torch.no_grad()
    def trial_outputs(self, batch: Sample) -> list[Tensor]:
        """Return what the network predicts for a batch, which must be finite if its weights are to be saved."""
        prediction = regress(self.network, batch.image, context_of(batch))
        return [prediction.rotations, prediction.betas, prediction.camera]

    def supervised_terms(self, prediction: Prediction, labels: Labels) -> Terms:
        """Return the weighted terms that compare a prediction with its labels."""
        pinhole = pinhole_of(self.network, context_of(labels.batch))
        return supervised_terms(self.body, prediction, labels, pinhole, self.recipe.loss.supervised)

    def predict(self, crops: UInt8[Tensor, "N 3 S S"], context: CropContext | None = None) -> Prediction:
        """Return the network's prediction for some crops of the validation set."""
        return self.network.predict(crops) if context is None else self.network.predict(crops, context)

    def validation_metrics(self) -> dict[str, float]:
        """Return the errors that the labels of `data.val` allow, and the collision rates, all with no repair."""
        if self.held_out is None:
            return {}
        self.eval()
        estimates = self.held_out.predict(self.network, self.device, self.recipe.hardware.workers, self.predict)
        self.train()
        report = self.held_out.score(estimates, repair=False).report
        errors = {name: report[name] for name in VALIDATION_METRICS if report.get(name) is not None}
        rates = {f"collision_rate_{threshold}": rate for threshold, rate in report["collision_rate"].items()}
        return errors | rates

    def train(self, mode: bool = True) -> Self:
        """Set the mode, but keep frozen modules in evaluation mode, and dropout too if it is turned off."""
        super().train(mode)
        if not self.recipe.model.dropout:
            _disable_dropout(self.network)
        for module in self.frozen_modules:
            module.eval()  # BatchNorm would otherwise go on updating its statistics.
        return self

    def training_images(self) -> list[tuple[DatasetSettings, ImageDataset]]:
        """Return each training set after its settings."""
        return list(zip(self.sources, self.samples.datasets, strict=True))

    def on_train_start(self) -> None:
        super().on_train_start()
        self.objective.warn_of_cpu_work(self.device)


def _training_samples(
    recipe: RegressorRecipe, sources: list[DatasetSettings], body: Body, network: Regressor
) -> Mixture:
    """Return the stream of augmented crops from some datasets. It warns of images that are also held out."""
    if not sources:
        raise InputError("`data.train` names no dataset; add one, as in the shipped config `finetune`")
    datasets = [open_for_training(source, body, recipe.body) for source in sources]
    # The boxes get the network's margin. As in HMR2.0, only evaluation also widens them for its `visible_width`.
    datasets = [dataset.with_widened_boxes(1.0, network.box_margin) for dataset in datasets]
    held_out = {"val": recipe.data.val, "test": recipe.data.test}
    warn_of_overlap(list(zip(sources, datasets, strict=True)), held_out, body)
    weights = [source.weight for source in sources]
    crops_per_person = [source.crops for source in sources]
    return Mixture(
        datasets, weights, network.image_size, recipe.data.augment, recipe.seed, crops_per_person, network.full_frame
    )


def _initial_network(recipe: RegressorRecipe, network: Regressor) -> PerDevice[Regressor] | None:
    """Return a frozen copy of the starting network, if the drift term needs one."""
    if not recipe.loss.drift.weight:
        return None
    if recipe.model.checkpoint is None:
        raise InputError(
            "`loss.drift` holds a model near its `model.checkpoint`, and there is none; set its weight to 0"
        )
    # A resumed run loads its own weights only later, so these are the starting checkpoint's there too.
    frozen_copy = copy.deepcopy(network).eval().requires_grad_(False)
    return PerDevice(frozen_copy)


def _frozen_modules(network: nn.Module, settings: ModelSettings) -> list[nn.Module]:
    """Return the modules that `freeze` and `freeze_batchnorm` name."""
    modules = dict(network.named_modules())
    frozen = []
    for pattern in settings.freeze:
        names = fnmatch.filter(modules, pattern)
        if not pattern or not names:  # The empty name is the whole network's.
            children = ", ".join(name for name, _ in network.named_children())
            raise InputError(f"model.freeze names `{pattern}`, which the network lacks; it has {children}")
        frozen += [modules[name] for name in names]
    if settings.freeze_batchnorm:
        frozen += [module for module in modules.values() if isinstance(module, nn.modules.batchnorm._BatchNorm)]
    return frozen


def _disable_dropout(network: nn.Module) -> None:
    """Put all of a network but its normalisation layers in evaluation mode.

    Looking for `nn.Dropout` would miss attention, stochastic depth, and `F.dropout(x, training=self.training)`.
    """
    for module in network.modules():
        if isinstance(module, nn.RNNBase):
            module.dropout = 0.0  # cuDNN gives an RNN's gradient only in training mode.
        elif not isinstance(module, nn.modules.batchnorm._NormBase):
            module.training = False  # `eval()` would reach the normalisation layers inside it.
