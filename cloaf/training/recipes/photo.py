"""The `regressor` recipe for a photo regressor, whose refiner and lifter have labels and losses of their own.

*Projected* poses are known poses seen through random cameras. They reach the lifter as keypoints, with no image, and
teach it the depth that the 2D labels of photos lack. In a batch of the lifter, their rows follow those of the images.
"""

from functools import partial
from typing import Any, cast

import numpy as np
import torch
from jaxtyping import Float, UInt8
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from cloaf.body.model import Body
from cloaf.body.per_device import without_autocast
from cloaf.body.skeleton import resize_poses
from cloaf.datasets.crops import Sample
from cloaf.datasets.kinds.rendered import RenderedSettings
from cloaf.datasets.projected import ProjectedPoses
from cloaf.errors import InputError
from cloaf.hps.camera import CropContext
from cloaf.hps.checkpoints import Model
from cloaf.hps.losses import Labels, context_of, detection_loss, guess_loss, mean_over, shape_loss
from cloaf.hps.models.layers import NUM_BETAS
from cloaf.hps.models.lifter import Lifted
from cloaf.hps.models.movenet import Maps
from cloaf.hps.models.photo import PhotoRegressor
from cloaf.hps.models.refiner import Detection
from cloaf.hps.regressor import Prediction, pinhole_of, unit_range
from cloaf.training.features import FeatureCache
from cloaf.training.objective import Terms
from cloaf.training.recipes.regressor import RegressorRecipe, RegressorTask

SEEN_SHAPE_WEIGHT = 5
"""Beside the weight of the shape. The refiner's features must make room for the build, and the keypoints dominate."""


class PhotoTask(RegressorTask):
    """Adds the cache of the backbone's features, and the projected poses."""

    network: PhotoRegressor

    def __init__(self, recipe: RegressorRecipe, body: Body, model: Model) -> None:
        super().__init__(recipe, body, model)
        self._backbone_trains = any(parameter.requires_grad for parameter in self.network.backbone.parameters())
        self.feature_cache = self._build_feature_cache() if recipe.model.cache_features else None
        self.projections = None
        if recipe.data.projected:
            poses = self._poses_labelled_in_photos()
            self.projections = ProjectedPoses(recipe.data.projected, body, poses, self.network.full_frame)

    def losses(self, batch: Sample) -> Terms:
        """Return the weighted terms for a batch of crops, and for the projected poses that are drawn to join it."""
        maps = self._backbone_maps(batch.image)
        detection = self.network.refiner(maps)

        # The images' keypoints and the projected ones go through the lifter and the flow as one batch.
        context = context_of(batch)
        projected_keypoints = detection.keypoints[:0]
        projected = None
        if self.projections:
            projected_keypoints, projected = self.projections.draw()
            projected_keypoints = projected_keypoints.to(self.device)
            projected = Sample(*(column.to(self.device) for column in projected))
            context = context.join(context_of(projected))
        lifted = _lift_together(self.network, detection, projected_keypoints, context)
        initial = self._initial_prediction(batch.image, maps, projected_keypoints, context)

        supervised_loss = partial(
            self._all_supervised_terms, guess=lifted.guess, detection=detection, batch=batch, projected=projected
        )
        with without_autocast(batch.image):
            return self.objective.terms(lifted.prediction, pinhole_of(self.network, context), initial, supervised_loss)

    def predict(self, crops: UInt8[Tensor, "N 3 S S"], context: CropContext | None = None) -> Prediction:
        """Return the network's prediction for some crops of the validation set, which are cached too."""
        if self.feature_cache:
            return self.network.from_maps(self.feature_cache(crops), context)
        return self.network.predict(crops, context)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Drop MoveNet's two frozen heads from the optimiser of an earlier release, where they were and never moved."""
        super().on_load_checkpoint(checkpoint)
        num_trained = sum(parameter.requires_grad for parameter in self.optimised_parameters())
        for optimizer in checkpoint["optimizer_states"]:
            group = optimizer["param_groups"][0]
            if len(group["params"]) > num_trained:
                group["params"] = [index for index in group["params"] if index in optimizer["state"]]

    def _all_supervised_terms(
        self, prediction: Prediction, guess: Tensor, detection: Detection, batch: Sample, projected: Sample | None
    ) -> Terms:
        """Return the images' terms by name, and the sum of the projected poses' as the term `projected`."""
        image_rows = slice(len(batch.image))
        for_images = _take_rows(prediction, image_rows)._replace(heatmaps=detection.heatmaps)
        labels = Labels.of(self.body, batch, for_images.betas)
        terms = self._lifter_terms(for_images, guess[image_rows], labels)
        weights = self.recipe.loss.supervised
        terms["detections"] = weights.detections * detection_loss(detection.keypoints, labels)
        if detection.appearance is not None:
            terms["build"] = weights.shape * _build_loss(detection.appearance[:, :NUM_BETAS], for_images.betas, labels)

        if self.projections and projected is not None:
            projected_rows = slice(len(batch.image), None)
            for_projected = _take_rows(prediction, projected_rows)
            labels = Labels.of(self.body, projected, for_projected.betas)
            projected_terms = self._lifter_terms(for_projected, guess[projected_rows], labels)
            projected_loss = cast(Tensor, sum(projected_terms.values()))
            terms["projected"] = self.projections.settings.weight * projected_loss
        return terms

    def _lifter_terms(self, prediction: Prediction, guess: Float[Tensor, "N 24 3 3"], labels: Labels) -> Terms:
        """Return any regressor's supervised terms, and one for the pose that the lifter started from."""
        guess_term = guess_loss(self.body, guess, labels, self.recipe.loss.supervised)
        return self.supervised_terms(prediction, labels) | {"guess": guess_term}

    @torch.no_grad()
    def _initial_prediction(
        self, crops: Tensor, maps: Maps, projected_keypoints: Tensor, context: CropContext
    ) -> Prediction | None:
        """Return the starting network's prediction for the images and the projected poses, if the loss needs it."""
        if self.initial_network is None:
            return None
        network = cast(PhotoRegressor, self.initial_network.on(self.device))
        if self._backbone_trains:  # A frozen one gives both networks the same maps.
            maps = network.backbone(unit_range(crops))
        return _lift_together(network, network.refiner(maps), projected_keypoints, context).prediction

    def _backbone_maps(self, crops: UInt8[Tensor, "N 3 S S"]) -> Maps:
        if self.feature_cache:
            return self.feature_cache(crops)
        return self.network.backbone(unit_range(crops))

    def _build_feature_cache(self) -> FeatureCache:
        """Return the cache, or refuse a run in which no crop's features would be used twice."""
        if self._backbone_trains:
            raise InputError("`model.cache_features` needs a frozen backbone; add `backbone` to `model.freeze`")
        if any(source.crops is None for source in self.sources):
            raise InputError("`model.cache_features` would fill the disk; give each training dataset `crops`")
        return FeatureCache(self.network.backbone)

    def _poses_labelled_in_photos(self) -> Float[NDArray, "N 72"]:
        """Return the axis-angle poses that the training sets give for real photos. There may be none."""
        poses = [np.zeros((0, 72), np.float32)]
        for source, dataset in zip(self.sources, self.samples.datasets, strict=True):
            if not isinstance(source, RenderedSettings):
                labelled_poses = dataset.records.pose[dataset.records.has_pose]
                poses.append(resize_poses(labelled_poses, 72))
        return np.concatenate(poses)


def _lift_together(
    network: PhotoRegressor, detection: Detection, projected_keypoints: Float[Tensor, "M 17 4"], context: CropContext
) -> Lifted:
    """Return the bodies for the images' detections, followed by those for projected poses, which have no appearance."""
    keypoints = torch.cat([detection.keypoints, projected_keypoints])
    appearance = detection.appearance
    if appearance is not None:
        appearance = pad(appearance, (0, 0, 0, len(projected_keypoints)))
    return network.lifter(keypoints, context if network.full_frame else None, appearance)


def _build_loss(seen_betas: Float[Tensor, "N 10"], betas: Float[Tensor, "N 10"], labels: Labels) -> Tensor:
    """Return the squared errors of the betas that the refiner sees, and of the lifter's where none are labelled.

    The lifter must keep near the refiner's there. It would otherwise deform the body to meet the 2D labels' noise.
    """
    lacks_shape = labels.is_labelled & ~labels.batch.has_shape
    deformation = mean_over(lacks_shape, (betas - seen_betas.detach()).square())
    return SEEN_SHAPE_WEIGHT * shape_loss(seen_betas, labels) + deformation


def _take_rows(prediction: Prediction, rows: slice) -> Prediction:
    """Return some rows of the lifter's prediction, which has no heat maps."""
    return Prediction(prediction.rotations[rows], prediction.betas[rows], prediction.camera[rows])
