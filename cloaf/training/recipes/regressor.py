"""The `regressor` recipe: supervised training, plus the losses against self-intersection."""

import fnmatch
from typing import Literal, Self

import numpy as np
import torch
from torch import Tensor, nn

from cloaf.body.model import Body
from cloaf.datasets.crops import Sample
from cloaf.datasets.mixing import Mixture, for_training
from cloaf.datasets.overlap import warn_of_overlap
from cloaf.datasets.projected import Projections
from cloaf.datasets.sources import Rendered, is_present
from cloaf.errors import InputError
from cloaf.evaluation.scoring import Evaluation
from cloaf.evaluation.testset import TestSet
from cloaf.hps.camera_form import CameraCheck
from cloaf.hps.checkpoints import ModelSettings, build_model
from cloaf.hps.losses import Labels, detection_loss, guess_loss, supervised_terms
from cloaf.hps.models.movenet import Maps
from cloaf.hps.models.photo import PhotoRegressor
from cloaf.hps.regressor import Prediction, Regressor, unit_range
from cloaf.training.collisions import CollisionTerms, Losses
from cloaf.training.data import Data
from cloaf.training.features import FeatureCache
from cloaf.training.settings import Recipe
from cloaf.training.task import Task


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
        (network, header), data = build_model(recipe.model, body), recipe.data
        collisions = CollisionTerms(recipe.loss, body)
        if not (sources := [source for source in data.train.values() if source and is_present(source)]):
            raise InputError("`data.train` names no dataset; add one, as in configs/finetune.yaml")
        parts = [for_training(source, body, recipe.body).framed(network.visible_width) for source in sources]
        warn_of_overlap(list(zip(sources, parts, strict=True)), {"val": data.val, "test": data.test}, body)
        shares, crops = [source.weight for source in sources], [source.crops for source in sources]
        super().__init__(
            recipe, network, Mixture(parts, shares, network.image_size, data.augment, recipe.seed, crops), header
        )
        self.body, self.collisions, self.frozen = body, collisions, _frozen_modules(network, recipe.model)
        for module in self.frozen:
            module.requires_grad_(False)
        self.held_out = data.val and TestSet(data.val, body, recipe.body, recipe.eval)
        self.camera_check = CameraCheck(network, body, "`model.camera`") if recipe.model.checkpoint else None

        self.features, self.projections = None, None
        if (recipe.model.cache_features or data.projected) and not isinstance(network, PhotoRegressor):
            raise InputError("`model.cache_features` and `data.projected` need a photo regressor; leave them out")
        if isinstance(network, PhotoRegressor) and recipe.model.cache_features:
            if any(parameter.requires_grad for parameter in network.backbone.parameters()):
                raise InputError("`model.cache_features` needs a frozen backbone; add `backbone` to `model.freeze`")
            if None in crops:
                raise InputError("`model.cache_features` would fill the disk; give each training dataset `crops`")
            self.features = FeatureCache(network.backbone)
        if data.projected:
            photos = [
                part.records for part, source in zip(parts, sources, strict=True) if not isinstance(source, Rendered)
            ]
            labelled = np.concatenate([np.zeros((0, 72), np.float32), *(r.pose[r.has_pose] for r in photos)])
            self.projections = Projections(data.projected, body, labelled, network.focal_length)

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        for module in self.frozen:
            module.eval()
        return self

    def losses(self, batch: Sample) -> dict[str, Tensor]:
        if isinstance(self.network, PhotoRegressor):
            return self._photo_losses(self.network, batch)
        prediction = self.network.predict(batch.image)
        with torch.autocast(self.device.type, enabled=False):
            if self.camera_check and self.global_rank == 0:
                self.camera_check.add(prediction, batch.keypoints2d)
            prediction, terms = self.collisions(prediction)
            return self._supervised(prediction, Labels.of(self.body, batch, prediction.betas)) | terms

    def _supervised(self, prediction: Prediction, labels: Labels) -> dict[str, Tensor]:
        return supervised_terms(self.body, prediction, labels, self.network.focal_length, self.recipe.loss.supervised)

    def _maps(self, network: PhotoRegressor, crops: Tensor) -> Maps:
        return self.features(crops) if self.features else network.backbone(unit_range(crops))

    def _photo_losses(self, network: PhotoRegressor, batch: Sample) -> dict[str, Tensor]:
        """The images' keypoints and the projected ones go through the lifter and the flow as one batch."""
        detection, weights = network.refiner(self._maps(network, batch.image)), self.recipe.loss.supervised
        keypoints, samples = [detection.keypoints], [batch]
        if self.projections:
            drawn, sample = self.projections.draw()
            keypoints.append(drawn.to(batch.image.device))
            samples.append(Sample(*(part.to(batch.image.device) for part in sample)))
        lifted, sizes = network.lifter(torch.cat(keypoints)), [len(some) for some in keypoints]
        with torch.autocast(self.device.type, enabled=False):
            prediction, terms = self.collisions(lifted.prediction)
            groups = zip(samples, *(part.split(sizes) for part in (lifted.guess, *prediction[:3])), strict=True)
            for sample, guess, rotations, betas, camera in groups:
                labels, heatmaps = Labels.of(self.body, sample, betas), detection.heatmaps if sample is batch else None
                own = self._supervised(Prediction(rotations, betas, camera, heatmaps), labels)
                own["guess"] = guess_loss(self.body, guess, labels, weights)
                if sample is batch:
                    terms |= own | {"detections": weights.detections * detection_loss(detection.keypoints, labels)}
                elif self.projections:
                    terms["projected"] = self.projections.settings.weight * torch.stack(list(own.values())).sum()
        return terms

    def _predict(self, crops: Tensor) -> Prediction:
        if self.features and isinstance(self.network, PhotoRegressor):
            return self.network.from_maps(self._maps(self.network, crops))
        return self.network.predict(crops)

    def validation(self) -> dict[str, float]:
        if not self.held_out:
            return {}
        self.eval()
        estimates = self.held_out.predict(self.network, self.device, self.recipe.hardware.workers, self._predict)
        self.train()
        report = self.held_out.score(estimates, repair=False).report
        rates = {f"collision_rate_{most}": rate for most, rate in report["collision_rate"].items()}
        return {
            name: report[name] for name in ("mpjpe", "pa_mpjpe", "pve", "pck") if report.get(name) is not None
        } | rates


def _frozen_modules(network: nn.Module, settings: ModelSettings) -> list[nn.Module]:
    modules = dict(network.named_modules())
    if unknown := [name for name in settings.freeze if not fnmatch.filter(modules, name) or not name]:
        children = ", ".join(name for name, _ in network.named_children())
        raise InputError(f"model.freeze names `{unknown[0]}`, which the network lacks; it has {children}")
    norms = [
        m for m in modules.values() if settings.freeze_batchnorm and isinstance(m, nn.modules.batchnorm._BatchNorm)
    ]
    return [*(modules[name] for pattern in settings.freeze for name in fnmatch.filter(modules, pattern)), *norms]
