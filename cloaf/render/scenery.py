"""Random looks for rendered people: clothes, light, backgrounds and things in the way."""

import cv2
import numpy as np
from numpy.typing import NDArray

from cloaf.body.model import Body
from cloaf.body.skeleton import limbs_of_joints
from cloaf.render.raster import Light


class Wardrobe:
    """Paints clothes on any body of the family, by where each vertex lies between its rest joints."""

    def __init__(self, body: Body) -> None:
        joints, self.points = body.joint_regressor @ body.template, body.template.astype(np.float32)
        limb = limbs_of_joints(body.parents)[body.weights.argmax(1)]
        x, y, z = body.template.T
        self.arm = np.where(limb >= 4, (np.abs(x) - joints[16, 0]) / (joints[20, 0] - joints[16, 0]), -1)
        self.leg = (joints[0, 1] - y) / (joints[0, 1] - joints[7, 1])
        self.above_collar = y > joints[12, 1] - 0.02
        self.scalp = np.where(limb == 3, y - joints[15, 1] - 0.8 * (z - joints[15, 2]), -1)

    def colors(self, rng: np.random.Generator) -> NDArray[np.float32]:
        """(V, 3) RGB in [0, 255]."""
        tone = rng.random()
        skin = (1 - tone) * np.array([245, 205, 180]) + tone * np.array([85, 55, 40]) + rng.normal(0, 6, 3)
        colors = np.tile(skin.astype(np.float32), (len(self.points), 1))
        waist = rng.uniform(-0.1, 0.06)
        garments = (
            (self.leg <= waist) & (self.arm < rng.uniform(-0.1, 1.0)) & ~(self.above_collar & (self.arm == -1)),
            (self.leg > waist) & (self.leg < min(rng.uniform(0.25, 1.6), 0.97)),
            self.leg > rng.uniform(0.93, 1.0),
        )
        for covered in garments:
            wave = np.sin(self.points[covered] @ rng.normal(0, 35, 3) + rng.uniform(0, 7))[:, None]
            plain, stripe = _color(rng), _color(rng)
            colors[covered] = np.where(wave > rng.uniform(-0.5, 3), stripe, plain) * (1 + 0.08 * wave)
        colors[self.scalp > rng.uniform(-0.02, 0.08)] = rng.uniform(0.1, 1) ** 2 * np.array([190, 150, 100])
        return colors.clip(0, 255)


def _color(rng: np.random.Generator) -> NDArray:
    grey, saturation = rng.uniform(10, 245), rng.random()
    return (1 - saturation) * grey + saturation * rng.uniform(0, 255, 3)


def random_light(rng: np.random.Generator) -> Light:
    x, y, z = rng.normal((0, -0.6, -0.7), (0.6, 0.35, 0.35))
    return Light((x, y, z), rng.uniform(0.35, 0.85), rng.uniform(0.3, 0.65))


def scatter_shapes(image: NDArray[np.uint8], count: int, largest: float, rng: np.random.Generator) -> None:
    """Draw boxes, discs and poles in place, up to `largest` times the image's width."""
    size = image.shape[0]
    for kind in rng.integers(3, size=count):
        centre, extent = rng.uniform(0, size, 2), rng.uniform(0.02, largest, 2) * size / 2
        color, (start, end) = _color(rng).tolist(), np.array([centre - extent, centre + extent], int).tolist()
        if kind == 0:
            cv2.rectangle(image, start, end, color, -1)
        elif kind == 1:
            cv2.ellipse(image, (centre.tolist(), (2 * extent).tolist(), rng.uniform(0, 180)), color, -1)
        else:
            tip = (centre + 3 * extent * rng.normal(size=2)).astype(int).tolist()
            cv2.line(image, start, tip, color, int(rng.integers(1, 2 + size // 25)))


def random_background(size: int, rng: np.random.Generator) -> NDArray[np.uint8]:
    cells = int(rng.integers(2, 9))
    patches = (_color(rng) + rng.normal(0, rng.uniform(5, 60), (cells, cells, 3))).clip(0, 255).astype(np.uint8)
    image = np.asarray(cv2.resize(patches, (size, size)), np.uint8)
    scatter_shapes(image, int(rng.integers(0, 16)), 0.5, rng)
    grain = rng.integers(0, 256, (int(rng.integers(8, 64)),) * 2, np.uint8)
    texture, amount = cv2.cvtColor(cv2.resize(grain, (size, size)), cv2.COLOR_GRAY2RGB), rng.uniform(0, 0.3)
    return np.asarray(cv2.addWeighted(image, 1 - amount, texture, amount, 0), np.uint8)
