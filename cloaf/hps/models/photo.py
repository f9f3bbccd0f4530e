"""The regressor for real photos: MoveNet finds the person, a refiner corrects it, and a lifter gives the body."""

from typing import Literal

from pydantic import Field
from torch import Tensor

from cloaf.body.model import Body
from cloaf.hps.models import movenet
from cloaf.hps.models.lifter import FOCAL_LENGTH, Lifter
from cloaf.hps.models.refiner import Refiner
from cloaf.hps.regressor import Prediction, Regressor
from cloaf.settings import Settings


class PhotoSettings(Settings):
    """The defaults are the shipped sizes."""

    kind: Literal["photo"] = "photo"
    refiner_width: int = Field(default=96, ge=4, le=2048, multiple_of=4)
    dropout: float = Field(default=0.15, ge=0, lt=1)
    """The share of MoveNet's channels that the refiner goes without in a training step."""
    lifter_width: int = Field(default=512, ge=1, le=8192)
    lifter_depth: int = Field(default=3, ge=1, le=64)
    corrections: int = Field(default=2, ge=0, le=16)


class PhotoRegressor(Regressor):
    image_size = movenet.SIZE
    focal_length = FOCAL_LENGTH

    def __init__(self, settings: PhotoSettings, body: Body) -> None:
        super().__init__()
        self.backbone, self.refiner = movenet.MoveNet(), Refiner(settings.refiner_width, settings.dropout)
        self.lifter = Lifter(body, settings.lifter_width, settings.lifter_depth, settings.corrections)

    def forward(self, images: Tensor) -> Prediction:
        return self.from_maps(self.backbone(images))

    def from_maps(self, maps: movenet.Maps) -> Prediction:
        keypoints, heatmaps = self.refiner(maps)
        return self.lifter(keypoints).prediction._replace(heatmaps=heatmaps)
