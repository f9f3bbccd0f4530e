"""HMR's regressor (Kanazawa et al., 2018) on any timm backbone. The defaults are SPIN's and EFT's."""

from typing import Any, Literal

import torch
from jaxtyping import Float
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor, nn

from cloaf.errors import InputError
from cloaf.hps.models.layers import (
    CAMERA_SIZE,
    IMAGENET_MEAN,
    IMAGENET_STD,
    INITIAL_CAMERA,
    NUM_BETAS,
    NUM_JOINTS,
    POSE_6D_SIZE,
    Normalisation,
    rot6d_to_rotmat,
    standing_rot6d,
)
from cloaf.hps.models.locator import Locator
from cloaf.hps.regressor import Prediction, Regressor
from cloaf.settings import Settings

PARAMETER_SIZES = [POSE_6D_SIZE, NUM_BETAS, CAMERA_SIZE]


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


class HMR(Regressor):
    """An image encoder, and a head that refines a mean estimate by iterative error feedback."""

    channels_last = True

    def __init__(self, settings: HMRSettings, pretrained: bool = False) -> None:
        """With `pretrained`, timm downloads the backbone's ImageNet weights."""
        super().__init__()
        self.settings = settings
        self.image_size = settings.image_size
        self.normalise = Normalisation(settings.mean, settings.std)
        self.backbone = _create_backbone(settings, pretrained)

        # The features' sizes are found by running a blank image, which must not reach BatchNorm's statistics.
        blank = torch.zeros(1, 3, self.image_size, self.image_size)
        with torch.no_grad():
            self.backbone.eval()
            self.locator = self._create_locator(blank).eval() if settings.keypoint_stages else None
            features, _ = self._encode(blank)
        self.train()

        self.fc1 = nn.Linear(features.shape[1] + sum(PARAMETER_SIZES), settings.hidden)
        self.fc2 = nn.Linear(settings.hidden, settings.hidden)
        activation = nn.GELU() if settings.activation else nn.Identity()
        self.between = nn.Sequential(activation, nn.Dropout(settings.dropout))
        self.decpose = nn.Linear(settings.hidden, POSE_6D_SIZE)
        self.decshape = nn.Linear(settings.hidden, NUM_BETAS)
        self.deccam = nn.Linear(settings.hidden, CAMERA_SIZE)
        # An untrained head then stays near the initial estimate.
        for decoder in (self.decpose, self.decshape, self.deccam):
            nn.init.xavier_uniform_(decoder.weight, gain=0.01)
            nn.init.zeros_(decoder.bias)

        # A released checkpoint replaces these by SPIN's mean parameters.
        self.init_pose = nn.Buffer(standing_rot6d(NUM_JOINTS).reshape(1, POSE_6D_SIZE))
        self.init_shape = nn.Buffer(torch.zeros(1, NUM_BETAS))
        self.init_cam = nn.Buffer(torch.tensor([INITIAL_CAMERA]))

    def forward(self, images: Float[Tensor, "N 3 H W"]) -> Prediction:
        """Return the prediction for RGB crops in [0, 1]."""
        features, heatmaps = self._encode(self.normalise(images))
        initial_estimate = torch.cat([self.init_pose, self.init_shape, self.init_cam], dim=1)
        estimate = initial_estimate.expand(len(images), -1)
        for _ in range(self.settings.iterations):
            estimate = estimate + self._update(features, estimate)
        pose_6d, betas, camera = estimate.split(PARAMETER_SIZES, dim=1)
        rotations = rot6d_to_rotmat(pose_6d.unflatten(1, (NUM_JOINTS, 3, 2)))
        return Prediction(rotations, betas, camera, heatmaps)

    def _update(self, features: Float[Tensor, "N C"], estimate: Float[Tensor, "N 157"]) -> Float[Tensor, "N 157"]:
        """Return what one iteration of the head adds to the pose, the shape and the camera."""
        hidden = self.between(self.fc1(torch.cat([features, estimate], dim=1)))
        hidden = self.between(self.fc2(hidden))
        return torch.cat([self.decpose(hidden), self.decshape(hidden), self.deccam(hidden)], dim=1)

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


def _create_backbone(settings: HMRSettings, pretrained: bool) -> Any:
    """Return a timm model without its classifier, so that it gives pooled features (N, C)."""
    import timm  # It is slow to import.

    name = settings.backbone
    if not timm.is_model(name):
        raise InputError(f"timm has no backbone called {name!r}; `timm.list_models()` names those that it has")
    try:
        try:
            return timm.create_model(name, pretrained, num_classes=0, img_size=settings.image_size)
        except TypeError:  # Only transformers take the image's size.
            return timm.create_model(name, pretrained, num_classes=0)
    except Exception as error:
        remedy = "check the network, or give a file as `backbone_weights`" if pretrained else "choose another"
        raise InputError(f"cannot build the backbone {name!r} ({str(error)[:100]}); {remedy}") from error
