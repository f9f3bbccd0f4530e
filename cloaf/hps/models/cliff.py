"""CLIFF (Li et al., 2022) and BEDLAM-CLIFF (Black et al., 2023): HMR that is also told where in the image its crop is.

Both place the body in the whole image's camera. They differ in the backbone, the crop, and the scaling of the box.
"""

from typing import Literal

import torch
from jaxtyping import Float
from pydantic import Field
from torch import Tensor, nn

from cloaf.hps.backbones import create_backbone
from cloaf.hps.camera import CropContext
from cloaf.hps.models.iterative import IterativeRegressor
from cloaf.hps.models.layers import (
    BBOX_INFO_SIZE,
    IMAGENET_MEAN,
    IMAGENET_STD,
    NUM_BETAS,
    NUM_JOINTS,
    Normalisation,
    middle_columns,
)
from cloaf.hps.regressor import Prediction
from cloaf.settings import Settings

# With these, CLIFF's three numbers about the box each span about -1 to 1.
CENTRE_GAIN = 2.8
SIDE_MEAN = 0.24
SIDE_SCALE = 0.06

BEDLAM_OUTPUTS = {"smplx": (22, 11), "smpl": (NUM_JOINTS, NUM_BETAS)}
"""The numbers of joints and of betas. On SMPL-X, the hands stay flat and the face stays still."""
HRNET_BRANCHES = 4


class CLIFFSettings(Settings):
    """Which of the two released CLIFFs."""

    kind: Literal["cliff"] = "cliff"
    backbone: Literal["resnet50", "hrnet_w48"] = "resnet50"


class CLIFF(IterativeRegressor):
    """SPIN's network on 256 x 192 pixels, with the box among its head's inputs."""

    image_size = 256
    visible_width = 0.75
    box_margin = 1.1
    needs_context = True
    full_frame = True

    def __init__(self, settings: CLIFFSettings, pretrained: bool = False) -> None:
        """With `pretrained`, timm downloads the backbone's ImageNet weights."""
        super().__init__()
        self.normalise = Normalisation(IMAGENET_MEAN, IMAGENET_STD)
        self.backbone = create_backbone(settings.backbone, self.image_size, pretrained)
        self._create_head(self.backbone.num_features + BBOX_INFO_SIZE)

    def forward(self, images: Float[Tensor, "N 3 256 256"], context: CropContext) -> Prediction:
        """Return the prediction for RGB crops in [0, 1]."""
        features = self.backbone(self.normalise(middle_columns(images)))
        centre, side = context.bbox_info.split([2, 1], dim=1)
        box_features = [CENTRE_GAIN * centre, (side - SIDE_MEAN) / SIDE_SCALE]
        return self._regress(torch.cat([features, *box_features], dim=1))


class BedlamCLIFFSettings(Settings):
    """The defaults are those of `bedlam_cliff.ckpt`."""

    kind: Literal["bedlam-cliff"] = "bedlam-cliff"
    family: Literal["smplx", "smpl"] = "smplx"
    """The body that it predicts."""
    width: int = Field(default=48, ge=1)
    """The channels of HRNet's finest branch. timm has 18, 30, 32, 40, 44, 48 and 64."""


class BedlamCLIFF(IterativeRegressor):
    """The pose HRNet, whose four branches are brought to one resolution, joined and averaged for CLIFF's head."""

    needs_context = True
    full_frame = True

    def __init__(self, settings: BedlamCLIFFSettings, pretrained: bool = False) -> None:
        """With `pretrained`, timm downloads the backbone's ImageNet weights."""
        super().__init__()
        self.normalise = Normalisation(IMAGENET_MEAN, IMAGENET_STD)
        self.backbone = create_backbone(f"hrnet_w{settings.width}", self.image_size, pretrained)
        # Without its classification head, timm's HRNet gives the outputs of its branches, finest first.
        self.backbone.incre_modules = None
        self.backbone.downsamp_modules = None
        self.backbone.final_layer = None

        widths = [settings.width * 2**branch for branch in range(HRNET_BRANCHES)]
        self.backbone.downsample_stage_1 = _downsampling(widths[0], halvings=3)
        self.backbone.downsample_stage_2 = _downsampling(widths[1], halvings=2)
        self.backbone.downsample_stage_3 = _downsampling(widths[2], halvings=1)
        num_joints, num_betas = BEDLAM_OUTPUTS[settings.family]
        self._create_head(sum(widths) + BBOX_INFO_SIZE, num_joints, num_betas)

    def forward(self, images: Float[Tensor, "N 3 224 224"], context: CropContext) -> Prediction:
        """Return the prediction for RGB crops in [0, 1]."""
        branches = self.backbone.forward_features(self.normalise(images))
        coarse_maps = [
            self.backbone.downsample_stage_1(branches[0]),
            self.backbone.downsample_stage_2(branches[1]),
            self.backbone.downsample_stage_3(branches[2]),
            branches[3],
        ]
        features = torch.cat(coarse_maps, dim=1).mean(dim=(2, 3))
        return self._regress(torch.cat([features, context.bbox_info], dim=1))


def _downsampling(width: int, halvings: int) -> nn.Sequential:
    """Return strided convolutions that halve a feature map's resolution so many times."""
    layers: list[nn.Module] = []
    for _ in range(halvings):
        convolution = nn.Conv2d(width, width, kernel_size=3, stride=2, padding=1, bias=False)
        layers += [convolution, nn.BatchNorm2d(width), nn.ReLU(inplace=True)]
    return nn.Sequential(*layers)
