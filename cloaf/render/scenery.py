"""Random looks for rendered people: clothes, light, backgrounds and things in the way.

Rendered datasets are defined by their seeds, so the order of the random draws is part of their format.
"""

import cv2
import numpy as np
from numpy.typing import NDArray

from cloaf.body.model import Body
from cloaf.body.skeleton import LIMB_NAMES, limbs_of_joints
from cloaf.render.raster import Light

LIGHT_SKIN = np.array([245, 205, 180])
DARK_SKIN = np.array([85, 55, 40])
BLOND_HAIR = np.array([190, 150, 100])
HEAD_LIMB = LIMB_NAMES.index("head")
ARM_LIMBS = (LIMB_NAMES.index("left arm"), LIMB_NAMES.index("right arm"))
NOT_ON_LIMB = -1


class Wardrobe:
    """Paints clothes on any body of the family, by where each vertex lies between its rest joints."""

    def __init__(self, body: Body) -> None:
        joints = body.joint_regressor @ body.template
        pelvis, ankle, neck, head, shoulder, wrist = joints[[0, 7, 12, 15, 16, 20]]
        limbs = limbs_of_joints(body.parents)[body.weights.argmax(axis=1)]
        x, y, z = body.template.T
        self.vertices = body.template.astype(np.float32)
        # This runs from 0 at the shoulder to 1 at the wrist.
        along_arm = (np.abs(x) - shoulder[0]) / (wrist[0] - shoulder[0])
        self.along_arm = np.where(np.isin(limbs, ARM_LIMBS), along_arm, NOT_ON_LIMB)
        # This runs from 0 at the pelvis to 1 at the ankle, and is negative above the pelvis.
        self.along_leg = (pelvis[1] - y) / (pelvis[1] - ankle[1])
        self.is_above_collar = (y > neck[1] - 0.02) & (self.along_arm == NOT_ON_LIMB)
        # This is the height in metres over a hairline that rises from the nape to the forehead.
        above_hairline = y - head[1] - 0.8 * (z - head[2])
        self.above_hairline = np.where(limbs == HEAD_LIMB, above_hairline, NOT_ON_LIMB)

    def colors(self, rng: np.random.Generator) -> NDArray[np.float32]:
        """Return the colours (V, 3) of a random person, with a shirt, trousers, shoes and hair."""
        tone = rng.random()
        skin = (1 - tone) * LIGHT_SKIN + tone * DARK_SKIN + rng.normal(0, 6, 3)
        colors = np.tile(skin.astype(np.float32), (len(self.vertices), 1))

        waist = rng.uniform(-0.1, 0.06)
        sleeve_end = rng.uniform(-0.1, 1.0)
        trouser_end = min(rng.uniform(0.25, 1.6), 0.97)  # About half of all trousers are long.
        shoe_top = rng.uniform(0.93, 1.0)
        shirt = (self.along_leg <= waist) & (self.along_arm < sleeve_end) & ~self.is_above_collar
        trousers = (self.along_leg > waist) & (self.along_leg < trouser_end)
        shoes = self.along_leg > shoe_top
        for garment in (shirt, trousers, shoes):
            colors[garment] = _random_fabric(self.vertices[garment], rng)

        hair_color = rng.uniform(0.1, 1) ** 2 * BLOND_HAIR
        hairline = rng.uniform(-0.02, 0.08)
        colors[self.above_hairline > hairline] = hair_color
        return colors.clip(0, 255)


def _random_fabric(points: NDArray, rng: np.random.Generator) -> NDArray:
    """Return colours (P, 3) for points (P, 3) in metres: a plain or striped cloth, with soft folds."""
    wave_vector = rng.normal(0, 35, 3)
    phase = rng.uniform(0, 7)
    wave = np.sin(points @ wave_vector + phase)[:, None]
    plain = _random_color(rng)
    stripe = _random_color(rng)
    threshold = rng.uniform(-0.5, 3)  # Above 1, there are no stripes.
    return np.where(wave > threshold, stripe, plain) * (1 + 0.08 * wave)


def _random_color(rng: np.random.Generator) -> NDArray:
    """Return a colour (3,) between a grey and any colour at all, since real things are seldom vivid."""
    grey = rng.uniform(10, 245)
    saturation = rng.random()
    return (1 - saturation) * grey + saturation * rng.uniform(0, 255, 3)


def random_light(rng: np.random.Generator) -> Light:
    """Return a light that mostly comes from above and from the camera's side of the person."""
    x, y, z = rng.normal((0, -0.6, -0.7), (0.6, 0.35, 0.35))
    return Light((x, y, z), strength=rng.uniform(0.35, 0.85), ambient=rng.uniform(0.3, 0.65))


def scatter_shapes(image: NDArray[np.uint8], count: int, largest: float, rng: np.random.Generator) -> None:
    """Draw `count` boxes, discs and poles on a square image, in place, each up to `largest` times its width."""
    size = image.shape[0]
    for shape in rng.integers(3, size=count):
        centre = rng.uniform(0, size, 2)
        half_extent = rng.uniform(0.02, largest, 2) * size / 2
        color = _random_color(rng).tolist()
        top_left = (centre - half_extent).astype(int).tolist()
        if shape == 0:
            bottom_right = (centre + half_extent).astype(int).tolist()
            cv2.rectangle(image, top_left, bottom_right, color, cv2.FILLED)
        elif shape == 1:
            angle_degrees = rng.uniform(0, 180)
            cv2.ellipse(image, (centre.tolist(), (2 * half_extent).tolist(), angle_degrees), color, cv2.FILLED)
        else:
            tip = (centre + 3 * half_extent * rng.normal(size=2)).astype(int).tolist()
            thickness = int(rng.integers(1, 2 + size // 25))
            cv2.line(image, top_left, tip, color, thickness)


def random_background(size: int, rng: np.random.Generator) -> NDArray[np.uint8]:
    """Return an image (size, size, 3) of soft patches of colour, with shapes on them and a grain over all."""
    num_patches = int(rng.integers(2, 9))
    base_color = _random_color(rng)
    spread = rng.uniform(5, 60)
    patches = base_color + rng.normal(0, spread, (num_patches, num_patches, 3))
    image = np.asarray(cv2.resize(patches.clip(0, 255).astype(np.uint8), (size, size)), np.uint8)
    scatter_shapes(image, count=int(rng.integers(0, 16)), largest=0.5, rng=rng)

    num_grains = int(rng.integers(8, 64))
    grain = rng.integers(0, 256, (num_grains, num_grains), np.uint8)
    texture = cv2.cvtColor(cv2.resize(grain, (size, size)), cv2.COLOR_GRAY2RGB)
    opacity = rng.uniform(0, 0.3)
    return np.asarray(cv2.addWeighted(image, 1 - opacity, texture, opacity, 0), np.uint8)
