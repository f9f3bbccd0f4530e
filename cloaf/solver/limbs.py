"""The limbs of a body: which of them must move when parts cross, and which may help."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cloaf.body.skeleton import FINGER_JOINTS, LIMB_NAMES, TORSO, WRISTS, descendants, limbs_of_joints

Limbs = frozenset[int]
"""Indices into `LIMB_NAMES`, and after those the ten fingers if they can turn."""
BODY_LIMBS = frozenset(range(len(LIMB_NAMES)))
HELD_M = 0.003
"""A finger this near to its palm or its thumb holds a fist or a pinch."""


@dataclass(frozen=True, eq=False)
class Parts:
    """Parts are the limbs, and then the palms, which belong to the arms."""

    of_joint: NDArray  # (J,)
    limb: NDArray  # (P,) to which each part belongs
    carrier: NDArray  # (P,) the limb that moves it about; for a finger, its arm
    hand: NDArray  # (P,) of a finger or a palm that can meet them, counted from 1; else 0
    grips: NDArray  # (P,) palms and thumbs
    trunk: NDArray  # (P,)

    @property
    def fingers(self) -> NDArray[np.bool_]:
        return self.limb != self.carrier

    def blamed(self, touched: NDArray[np.bool_]) -> Limbs:
        """Of parts that cross (P, P). Within a hand the fingers are, and a torso only where it crosses a torso."""
        touched, within = touched | touched.T, self._within()
        outside = (touched & ~within & (self.trunk | ~self.trunk[:, None])).any(1)
        inside = (touched & within).any(1)
        palms = (touched & within).diagonal() & ~self.fingers
        return frozenset([*self.carrier[outside | palms].tolist(), *self.limb[inside & self.fingers].tolist()])

    def helping(self, blamed: Limbs, near: NDArray[np.bool_]) -> Limbs:
        """The fingers that may turn too, given the parts (P, P) that cross or are within `HELD_M`.

        Those are the neighbours of a blamed finger, and those of a blamed arm that touch something and hold nothing.
        """
        near, within = near | near.T, self._within()
        holding = (near & within & (self.grips | self.grips[:, None])).any(1)
        pressed = (near & ~within).any(1) & np.isin(self.carrier, list(blamed))
        beside = np.isin(self.hand, self.hand[self.fingers & np.isin(self.limb, list(blamed))])
        return frozenset(self.limb[self.fingers & (beside | (pressed & ~holding))].tolist())

    def _within(self) -> NDArray[np.bool_]:
        return (self.hand == self.hand[:, None]) & (self.hand > 0)


def parts_of(parents: NDArray, with_fingers: bool) -> Parts:
    of_joint, limbs = limbs_of_joints(parents), np.arange(len(LIMB_NAMES))
    if not with_fingers:
        return Parts(of_joint, limbs, limbs, 0 * limbs, limbs < 0, limbs == TORSO)
    arms, fingers = of_joint[list(WRISTS)], len(limbs) + np.arange(10)
    for side, below in enumerate(descendants(parents)[list(WRISTS)] > 0):
        of_joint[below] = len(limbs) + 10 + side
    of_joint[-FINGER_JOINTS:] = fingers.repeat(3)
    limb, carrier = np.r_[limbs, fingers, arms], np.r_[limbs, arms.repeat(5), arms]
    grips = np.r_[limbs < 0, np.arange(10) % 5 == 4, True, True]
    return Parts(of_joint, limb, carrier, np.r_[0 * limbs, [1] * 5, [2] * 5, 1, 2], grips, limb == TORSO)
