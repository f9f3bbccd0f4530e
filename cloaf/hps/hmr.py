"""HMR's regressor (Kanazawa et al., 2018) on any timm backbone. The defaults are SPIN's and EFT's."""

from typing import Literal

import timm
import torch
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor, nn

from cloaf.errors import InputError
from cloaf.hps.regressor import IMAGENET_MEAN, IMAGENET_STD, Prediction, Regressor, normalised, rotations_from_columns
from cloaf.settings import Settings


class HMRSettings(Settings):
    kind: Literal["hmr"] = "hmr"
    backbone: str = Field("resnet50", pattern=r"^[\w.]+$")
    """A timm model name."""
    image_size: int = Field(224, ge=32, le=2048)
    mean: tuple[float, float, float] = IMAGENET_MEAN
    std: tuple[PositiveFloat, PositiveFloat, PositiveFloat] = IMAGENET_STD
    grid_channels: int | None = Field(None, ge=1, le=4096)
    """Keep a convolutional backbone's feature map, at this many channels, rather than average it. That learns faster
    from little data, since the head sees where things are."""
    hidden: int = Field(1024, ge=1, le=16384)
    iterations: PositiveInt = Field(3, le=100)
    dropout: float = Field(0.5, ge=0, lt=1)
    activation: bool = False
    """SPIN's head has none between its layers."""


class HMR(Regressor):
    def __init__(self, settings: HMRSettings, pretrained: bool = False) -> None:
        super().__init__()
        self.settings, self.image_size = settings, settings.image_size
        self.backbone = _backbone(settings, pretrained)
        self.grid = None
        with torch.no_grad():
            probe = torch.zeros(1, 3, self.image_size, self.image_size)
            self.backbone.eval()
            if settings.grid_channels:
                features = self.backbone.forward_features(probe)
                if features.ndim != 4 or features.shape[2] != features.shape[3]:
                    raise InputError(f"{settings.backbone} gives no feature map; set `grid_channels` to null")
                reduce = nn.Conv2d(features.shape[1], settings.grid_channels, 1, bias=False)
                self.grid = nn.Sequential(reduce, nn.BatchNorm2d(settings.grid_channels), nn.Flatten()).eval()
            width = self._features(probe).shape[1]
        self.fc1, self.fc2 = nn.Linear(width + 157, settings.hidden), nn.Linear(settings.hidden, settings.hidden)
        self.between = nn.Sequential(nn.GELU() if settings.activation else nn.Identity(), nn.Dropout(settings.dropout))
        self.decpose, self.decshape, self.deccam = (nn.Linear(settings.hidden, size) for size in (144, 10, 3))
        for decoder in (self.decpose, self.decshape, self.deccam):
            nn.init.xavier_uniform_(decoder.weight, gain=0.01)
            nn.init.zeros_(decoder.bias)
        upright = torch.eye(3)[:, :2].repeat(24, 1, 1)
        upright[0, 1, 1] = -1  # the camera's y points down
        self.init_pose = nn.Buffer(upright.reshape(1, 144))
        self.init_shape = nn.Buffer(torch.zeros(1, 10))
        self.init_cam = nn.Buffer(torch.tensor([[0.9, 0.0, 0.0]]))
        self.train()

    def _features(self, images: Tensor) -> Tensor:
        return self.backbone(images) if self.grid is None else self.grid(self.backbone.forward_features(images))

    def forward(self, images: Tensor) -> Prediction:
        features = self._features(normalised(images, self.settings.mean, self.settings.std))
        state = torch.cat([self.init_pose, self.init_shape, self.init_cam], 1).expand(len(images), -1)
        for _ in range(self.settings.iterations):
            hidden = self.between(self.fc2(self.between(self.fc1(torch.cat([features, state], 1)))))
            state = state + torch.cat([self.decpose(hidden), self.decshape(hidden), self.deccam(hidden)], 1)
        pose, betas, camera = state.split([144, 10, 3], 1)
        return Prediction(rotations_from_columns(pose.unflatten(1, (24, 3, 2))), betas, camera)


def _backbone(settings: HMRSettings, pretrained: bool) -> timm.models.ResNet:
    name = settings.backbone
    if not timm.is_model(name):
        raise InputError(f"timm has no backbone called {name!r}; `timm.list_models()` names those that it has")
    try:
        try:
            return timm.create_model(name, pretrained, num_classes=0, img_size=settings.image_size)  # type: ignore[return-value]
        except TypeError:  # only transformers take the size
            return timm.create_model(name, pretrained, num_classes=0)  # type: ignore[return-value]
    except Exception as error:
        remedy = "check the network, or give a file as `backbone_weights`" if pretrained else "choose another"
        raise InputError(f"cannot build the backbone {name!r} ({str(error)[:100]}); {remedy}") from error
