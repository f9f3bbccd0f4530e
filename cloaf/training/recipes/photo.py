"""The `regressor` recipe for a photo regressor, whose refiner and lifter have labels and losses of their own."""

from typing import cast

import numpy as np
import torch
from jaxtyping import Float, UInt8
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.per_device import without_autocast
from cloaf.datasets.crops import Sample
from cloaf.datasets.projected import Projections
from cloaf.datasets.sources import Rendered
from cloaf.errors import InputError
from cloaf.hps.checkpoints import Model
from cloaf.hps.losses import Labels, detection_loss, guess_loss
from cloaf.hps.models.movenet import Maps
from cloaf.hps.models.photo import PhotoRegressor
from cloaf.hps.regressor import Prediction, unit_range
from cloaf.training.features import FeatureCache
from cloaf.training.recipes.regressor import RegressorRecipe, RegressorTask


class PhotoTask(RegressorTask):
    """Adds the cache of the backbone's features, and projected poses that reach the lifter with no image."""

    network: PhotoRegressor

    def __init__(self, recipe: RegressorRecipe, body: Body, model: Model) -> None:
        super().__init__(recipe, body, model)
        self._backbone_trains = any(parameter.requires_grad for parameter in self.network.backbone.parameters())
        self.features = self._feature_cache() if recipe.model.cache_features else None
        self.projections = None
        if recipe.data.projected:
            poses = self._poses_in_photos()
            self.projections = Projections(recipe.data.projected, body, poses, self.network.focal_length)

    def _feature_cache(self) -> FeatureCache:
        if self._backbone_trains:
            raise InputError("`model.cache_features` needs a frozen backbone; add `backbone` to `model.freeze`")
        if any(source.crops is None for source in self.sources):
            raise InputError("`model.cache_features` would fill the disk; give each training dataset `crops`")
        return FeatureCache(self.network.backbone)

    def _poses_in_photos(self) -> Float[NDArray, "N 72"]:
        poses = [np.zeros((0, 72), np.float32)]
        for source, people in zip(self.sources, self.samples.parts, strict=True):
            if not isinstance(source, Rendered):
                poses.append(people.records.pose[people.records.has_pose])
        return np.concatenate(poses)

    def _maps(self, crops: UInt8[Tensor, "N 3 S S"]) -> Maps:
        return self.features(crops) if self.features else self.network.backbone(unit_range(crops))

    def predict(self, crops: UInt8[Tensor, "N 3 S S"]) -> Prediction:
        if self.features:
            return self.network.from_maps(self.features(crops))
        return self.network.predict(crops)

    def losses(self, batch: Sample) -> dict[str, Tensor]:
        """Return the terms. The images' keypoints and the projected ones go through the lifter and the flow as one."""
        maps = self._maps(batch.image)
        detection = self.network.refiner(maps)
        keypoints = detection.keypoints
        if self.projections:
            projected_keypoints, projected = self.projections.draw()
            keypoints = torch.cat([keypoints, projected_keypoints.to(keypoints.device)])
            projected = Sample(*(part.to(keypoints.device) for part in projected))
        lifted = self.network.lifter(keypoints)
        image_rows = slice(len(batch.image))
        projected_rows = slice(len(batch.image), None)

        def lifter_terms(prediction: Prediction, rows: slice, labels: Labels, heatmaps: Tensor | None) -> dict:
            own = Prediction(prediction.rotations[rows], prediction.betas[rows], prediction.camera[rows], heatmaps)
            guess = guess_loss(self.body, lifted.guess[rows], labels, self.recipe.loss.supervised)
            return self.supervised(own, labels) | {"guess": guess}

        def supervise(prediction: Prediction) -> dict[str, Tensor]:
            labels = Labels.of(self.body, batch, prediction.betas[image_rows])
            terms = lifter_terms(prediction, image_rows, labels, detection.heatmaps)
            terms["detections"] = self.recipe.loss.supervised.detections * detection_loss(detection.keypoints, labels)
            if self.projections:
                labels = Labels.of(self.body, projected, prediction.betas[projected_rows])
                projected_terms = lifter_terms(prediction, projected_rows, labels, None)
                terms["projected"] = self.projections.settings.weight * sum(projected_terms.values())
            return terms

        initial = self._initial_lift(batch.image, maps, keypoints[projected_rows])
        with without_autocast(keypoints):
            return self.objective.terms(lifted.prediction, initial, supervise)

    @torch.no_grad()
    def _initial_lift(self, crops: Tensor, maps: Maps, projected_keypoints: Tensor) -> Prediction | None:
        """Return what the network predicted before this run for the images and the projected keypoints."""
        if self.initial is None:
            return None
        network = cast(PhotoRegressor, self.initial.on(crops.device))
        if self._backbone_trains:
            maps = network.backbone(unit_range(crops))
        keypoints = torch.cat([network.refiner(maps).keypoints, projected_keypoints])
        return network.lifter(keypoints).prediction
