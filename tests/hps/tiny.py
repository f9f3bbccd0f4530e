"""A user's own regressor, as small as can be."""

import roma
import torch

from cloaf.hps import Prediction, Regressor
from tests.stand_ins import arms_down


class Tiny(Regressor):
    image_size = 32

    def __init__(self, poison_after=None):
        super().__init__()
        self.layers = torch.nn.Sequential(
            torch.nn.AdaptiveAvgPool2d(4), torch.nn.Flatten(), torch.nn.Dropout(0.2), torch.nn.Linear(48, 85)
        )
        self.calls = 0
        self.poison_after = poison_after

    def forward(self, images):
        self.calls += 1
        poses, betas, camera = (0.1 * self.layers(images).float()).split([72, 10, 3], 1)
        camera = camera + (
            torch.nan if self.poison_after and self.calls > self.poison_after else torch.tensor([0.9, 0, 0])
        )
        with torch.autocast("cpu", enabled=False):
            return Prediction(roma.rotvec_to_rotmat((poses + arms_down(1.55).float()).view(-1, 24, 3)), betas, camera)
