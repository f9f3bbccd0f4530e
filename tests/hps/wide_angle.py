"""A person in the corner of a wide photo, and small regressors of the kinds that are fine-tuned today."""

import json
from typing import NamedTuple

import numpy as np
import roma
import torch
from PIL import Image
from scipy.spatial.transform import Rotation

from cloaf.datasets.kinds.coco import CocoSettings
from cloaf.hps import Prediction, Regressor
from tests.stand_ins import arms_down

WIDTH = 960
HEIGHT = 400
FOCAL_LENGTH = 420.0
CENTRED = np.array([[FOCAL_LENGTH, 0, (WIDTH - 1) / 2], [0, FOCAL_LENGTH, (HEIGHT - 1) / 2], [0, 0, 1]])
TRANSLATION = np.array([4.6, 1.0, 5.0])
"""In metres. That is over 40 degrees from the optical axis, at the bottom right."""


class Person(NamedTuple):
    pose: torch.Tensor
    betas: torch.Tensor
    keypoints3d: np.ndarray
    pixels: np.ndarray
    bbox: list


def pixels_of(points, intrinsics):
    homogeneous = points @ intrinsics.T
    return homogeneous[..., :2] / homogeneous[..., 2:]


def corner_person(body, intrinsics=CENTRED):
    """An upright person who is half turned away, in a pose with no symmetry, fingers included."""
    rng = np.random.default_rng(0)
    pose = rng.normal(0, 0.15, 3 * body.num_joints)
    pose[:66] += arms_down(0.9)[:66].numpy()
    pose[:3] = Rotation.from_euler("yx", [0.7, np.pi - 0.2]).as_rotvec()
    pose = torch.tensor(pose).float()[None]
    betas = torch.tensor(rng.normal(0, 0.5, (1, 10))).float()
    keypoints3d = body.keypoints(pose, betas)[0].numpy() + TRANSLATION
    pixels = pixels_of(keypoints3d, intrinsics)
    return Person(pose, betas, keypoints3d, pixels, [*pixels.min(axis=0), *np.ptp(pixels, axis=0)])


def write_photo(folder, person, count=1):
    """Write `photos/wide.png` and `coco.json`, which labels the person `count` times and states the focal length."""
    (folder / "photos").mkdir(parents=True)
    noise = np.random.default_rng(0).integers(256, size=(4, 8, 3), dtype=np.uint8)
    Image.fromarray(noise).resize((WIDTH, HEIGHT)).save(folder / "photos/wide.png")
    image = {"id": 0, "file_name": "wide.png", "width": WIDTH, "height": HEIGHT, "focal_length": FOCAL_LENGTH}
    labels = {
        "image_id": 0,
        "bbox": person.bbox,
        "keypoints": np.c_[person.pixels, np.full(17, 2)].ravel().tolist(),
        "keypoints_3d": np.c_[person.keypoints3d, np.ones(17)].ravel().tolist(),
    }
    content = {"images": [image], "annotations": [labels | {"id": number + 1} for number in range(count)]}
    (folder / "coco.json").write_text(json.dumps(content))
    return CocoSettings(path=folder / "coco.json", images=folder / "photos")


class Small(Regressor):
    """One linear layer, which starts from an upright person whose arms are inside the torso."""

    image_size = 32

    def __init__(self, num_joints, num_betas, num_inputs=12):
        super().__init__()
        self.sizes = [3 * num_joints, num_betas, 3]
        self.layer = torch.nn.Linear(num_inputs, sum(self.sizes))
        self.start = torch.nn.Buffer(torch.zeros(sum(self.sizes)))
        self.start[:66] = arms_down(1.55)[:66]
        self.start[0] = 3.0
        self.start[-3] = 0.9

    def forward(self, images, *others):
        features = torch.cat([images.unflatten(2, (4, -1)).mean(dim=(3, 4)).flatten(1), *others], dim=1)
        poses, betas, camera = (self.start + 0.1 * self.layer(features)).split(self.sizes, dim=1)
        return Prediction(roma.rotvec_to_rotmat(poses.unflatten(1, (-1, 3))), betas, camera)


class BoxAware(Small):
    box_margin = 1.1
    needs_context = True
    full_frame = True

    def __init__(self):
        super().__init__(24, 10, num_inputs=15)

    def forward(self, images, context):
        return super().forward(images, context.bbox_info)


class WholeBody(Small):
    def __init__(self):
        super().__init__(55, 16)
