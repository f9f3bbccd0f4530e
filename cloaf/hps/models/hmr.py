"""HMR's regressor (Kanazawa et al., 2018) on any timm backbone. The defaults are SPIN's and EFT's."""

from typing import Any, Literal

import torch
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor, nn

from cloaf.errors import InputError
from cloaf.hps.models.locator import Locator
from cloaf.hps.regressor import (
    IMAGENET_MEAN,
    IMAGENET_STD,
    Normalisation,
    Prediction,
    Regressor,
    rotations_from_columns,
    standing_columns,
)
from cloaf.settings import Settings


class HMRSettings(Settings):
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
    iterations: PositiveInt = Field(default=3, le=100)
    dropout: float = Field(default=0.5, ge=0, lt=1)
    activation: bool = False
    """SPIN's head has none between its layers."""


class HMR(Regressor):
    def __init__(self, settings: HMRSettings, pretrained: bool = False) -> None:
        super().__init__()
        self.settings, self.image_size = settings, settings.image_size
        self.normalise = Normalisation(settings.mean, settings.std)
        self.backbone = _backbone(settings, pretrained)
        self.locator = None
        with torch.no_grad():
            probe = torch.zeros(1, 3, self.image_size, self.image_size)
            if settings.keypoint_stages:
                try:
                    self.backbone.eval().prune_intermediate_layers(list(settings.keypoint_stages), prune_norm=True)
                    self.locator = Locator(*(stage.shape[1] for stage in self._stages(probe)))
                except (AttributeError, AssertionError, IndexError) as error:
                    raise InputError(
                        f"{settings.backbone} has no stages {settings.keypoint_stages}; change `keypoint_stages`"
                    ) from error
            width = self.eval()._features(probe)[0].shape[1]
        self.fc1, self.fc2 = nn.Linear(width + 157, settings.hidden), nn.Linear(settings.hidden, settings.hidden)
        self.between = nn.Sequential(nn.GELU() if settings.activation else nn.Identity(), nn.Dropout(settings.dropout))
        self.decpose, self.decshape, self.deccam = (nn.Linear(settings.hidden, size) for size in (144, 10, 3))
        for decoder in (self.decpose, self.decshape, self.deccam):
            nn.init.xavier_uniform_(decoder.weight, gain=0.01)
            nn.init.zeros_(decoder.bias)
        self.init_pose = nn.Buffer(standing_columns(24).reshape(1, 144))
        self.init_shape = nn.Buffer(torch.zeros(1, 10))
        self.init_cam = nn.Buffer(torch.tensor([[0.9, 0.0, 0.0]]))
        self.train()

    def _stages(self, images: Tensor) -> Any:
        return self.backbone.forward_intermediates(
            images, list(self.settings.keypoint_stages or ()), intermediates_only=True
        )

    def _features(self, images: Tensor) -> tuple[Tensor, Tensor | None]:
        return (self.backbone(images), None) if self.locator is None else self.locator(*self._stages(images))

    def forward(self, images: Tensor) -> Prediction:
        features, heatmaps = self._features(self.normalise(images))
        state = torch.cat([self.init_pose, self.init_shape, self.init_cam], 1).expand(len(images), -1)
        for _ in range(self.settings.iterations):
            hidden = self.between(self.fc2(self.between(self.fc1(torch.cat([features, state], 1)))))
            state = state + torch.cat([self.decpose(hidden), self.decshape(hidden), self.deccam(hidden)], 1)
        pose, betas, camera = state.split([144, 10, 3], 1)
        return Prediction(rotations_from_columns(pose.unflatten(1, (24, 3, 2))), betas, camera, heatmaps)


def _backbone(settings: HMRSettings, pretrained: bool) -> Any:
    import timm  # slow to import

    name = settings.backbone
    if not timm.is_model(name):
        raise InputError(f"timm has no backbone called {name!r}; `timm.list_models()` names those that it has")
    try:
        try:
            return timm.create_model(name, pretrained, num_classes=0, img_size=settings.image_size)
        except TypeError:  # only transformers take the size
            return timm.create_model(name, pretrained, num_classes=0)
    except Exception as error:
        remedy = "check the network, or give a file as `backbone_weights`" if pretrained else "choose another"
        raise InputError(f"cannot build the backbone {name!r} ({str(error)[:100]}); {remedy}") from error
