"""HMR's regressor (Kanazawa et al., 2018) on any timm backbone. The defaults are SPIN's and EFT's."""

from typing import Literal

import torch
from jaxtyping import Float
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor

from cloaf.errors import InputError
from cloaf.hps.backbones import create_backbone
from cloaf.hps.models.iterative import IterativeRegressor
from cloaf.hps.models.layers import IMAGENET_MEAN, IMAGENET_STD, Normalisation
from cloaf.hps.models.locator import Locator
from cloaf.hps.regressor import Prediction
from cloaf.settings import Settings


class HMRSettings(Settings):
    """The sizes of an `HMR`."""

    kind: Literal["hmr"] = "hmr"
    backbone: str = Field(default="resnet50", pattern=r"^[\w.]+$")
    """A timm model name."""
    image_size: int = Field(default=224, ge=32, le=2048)
    mean: tuple[float, float, float] = IMAGENET_MEAN
    std: tuple[PositiveFloat, PositiveFloat, PositiveFloat] = IMAGENET_STD
    keypoint_stages: tuple[int, int] | None = None
    """A finer and a coarser stage of a convolutional backbone, from which to find keypoints for the head. The later
    stages are dropped. By default the head gets the last stage's average, which needs far more data."""
    hidden: int = Field(default=1024, ge=1, le=16384)
    """The width of the head's two hidden layers."""
    iterations: PositiveInt = Field(default=3, le=100)
    """How many times the head updates its estimate."""
    dropout: float = Field(default=0.5, ge=0, lt=1)
    activation: bool = False
    """Whether the head has a GELU after each hidden layer. SPIN's has none."""


class HMR(IterativeRegressor):
    """An image encoder, and a head that refines a mean estimate by iterative error feedback."""

    def __init__(self, settings: HMRSettings, pretrained: bool = False) -> None:
        """With `pretrained`, timm downloads the backbone's ImageNet weights."""
        super().__init__()
        self.settings = settings
        self.image_size = settings.image_size
        self.normalise = Normalisation(settings.mean, settings.std)
        self.backbone = create_backbone(settings.backbone, settings.image_size, pretrained)

        # The features' sizes are found by running a blank image, which must not reach BatchNorm's statistics.
        blank = torch.zeros(1, 3, self.image_size, self.image_size)
        with torch.no_grad():
            self.backbone.eval()
            self.locator = self._create_locator(blank).eval() if settings.keypoint_stages else None
            features, _ = self._encode(blank)
        self.train()

        self._create_head(
            features.shape[1],
            hidden=settings.hidden,
            iterations=settings.iterations,
            dropout=settings.dropout,
            activation=settings.activation,
        )

    def forward(self, images: Float[Tensor, "N 3 H W"]) -> Prediction:
        """Return the prediction for RGB crops in [0, 1]."""
        features, heatmaps = self._encode(self.normalise(images))
        return self._regress(features)._replace(heatmaps=heatmaps)

    def _encode(self, images: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the head's features (N, C) and, if there is a locator, the logits of its heat maps (N, 17, H, W)."""
        if self.locator is None:
            return self.backbone(images), None
        fine, coarse = self._keypoint_feature_maps(images)
        return self.locator(fine, coarse)

    def _keypoint_feature_maps(self, images: Tensor) -> list[Tensor]:
        """Return the outputs (N, C, H, W) of the backbone's two `keypoint_stages`."""
        stages = list(self.settings.keypoint_stages or ())
        return self.backbone.forward_intermediates(images, stages, intermediates_only=True)

    def _create_locator(self, images: Tensor) -> Locator:
        """Drop the backbone's layers after the `keypoint_stages`, and return a locator that reads those stages."""
        stages = self.settings.keypoint_stages
        try:
            self.backbone.prune_intermediate_layers(list(stages or ()), prune_norm=True)
            channels = [feature_map.shape[1] for feature_map in self._keypoint_feature_maps(images)]
            return Locator(*channels)
        except (AttributeError, AssertionError, IndexError) as error:
            raise InputError(f"{self.settings.backbone} has no stages {stages}; change `keypoint_stages`") from error
