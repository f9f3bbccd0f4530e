"""The regressor for real photos: MoveNet finds the keypoints, a refiner corrects them, and a lifter gives the body."""

from typing import Literal

from pydantic import Field
from torch import Tensor

from cloaf.body.model import Body
from cloaf.hps.camera import CropContext
from cloaf.hps.models.lifter import FOCAL_LENGTH, Lifter
from cloaf.hps.models.movenet import IMAGE_SIZE, Maps, MoveNet
from cloaf.hps.models.refiner import Refiner, appearance_size
from cloaf.hps.regressor import Prediction, Regressor
from cloaf.settings import Settings


class PhotoSettings(Settings):
    """The form of a `PhotoRegressor`. The default sizes are the shipped ones."""

    kind: Literal["photo"] = "photo"
    refiner_width: int = Field(default=96, ge=4, le=2048, multiple_of=4)
    dropout: float = Field(default=0.15, ge=0, lt=1)
    """The share of MoveNet's channels that the refiner goes without in a training step."""
    lifter_width: int = Field(default=512, ge=1, le=8192)
    lifter_depth: int = Field(default=3, ge=1, le=64)
    """The number of residual blocks that guess the initial pose."""
    corrections: int = Field(default=2, ge=0, le=16)
    """The number of stages that correct that guess."""
    full_frame: bool = False
    """Whether the lifter is given each crop's box and intrinsics, and answers in the whole image's camera."""
    appearance_cues: int = Field(default=0, ge=0, le=256)
    """How many features of the pixels the lifter gets for each limb keypoint. With none, it gets a rough depth."""


class PhotoRegressor(Regressor):
    """The lifter needs nothing but keypoints, so it can also learn from poses with no image."""

    image_size = IMAGE_SIZE
    focal_length = FOCAL_LENGTH
    channels_last = True

    def __init__(self, settings: PhotoSettings, body: Body) -> None:
        super().__init__()
        self.backbone = MoveNet()
        self.refiner = Refiner(settings.refiner_width, settings.dropout, settings.appearance_cues)
        self.lifter = Lifter(
            body,
            settings.lifter_width,
            settings.lifter_depth,
            settings.corrections,
            settings.full_frame,
            appearance_size(settings.appearance_cues),
        )
        self.needs_context = settings.full_frame
        self.full_frame = settings.full_frame

    def forward(self, images: Tensor, context: CropContext | None = None) -> Prediction:
        """Return the prediction for RGB crops (N, 3, 256, 256) in [0, 1]. With no context, the camera is distant."""
        return self.from_maps(self.backbone(images), context)

    def from_maps(self, maps: Maps, context: CropContext | None = None) -> Prediction:
        """Return the prediction for the backbone's outputs, which may come from a cache."""
        detection = self.refiner(maps)
        context = context if self.full_frame else None
        prediction = self.lifter(detection.keypoints, context, detection.appearance).prediction
        return prediction._replace(heatmaps=detection.heatmaps)
