"""The limbs of a body: which of them must move when parts cross, and which may help.

A *limb* is a set of joints that a repair frees together. A *part* is a piece of skin whose crossings are told apart.
The parts are the limbs and, if the fingers can move, the two palms as well, which belong to the arms.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cloaf.body.skeleton import FINGER_JOINTS, LIMB_NAMES, TORSO, WRISTS, descendants, limbs_of_joints
from cloaf.solver.joints import THUMB

Limbs = frozenset[int]
"""Indices into `LIMB_NAMES`, and after those the ten fingers if they can move."""
BODY_LIMBS = frozenset(range(len(LIMB_NAMES)))
HAND_FINGERS = 5
HELD_M = 0.003
"""A finger this near to its palm or its thumb holds a fist or a pinch."""


@dataclass(frozen=True, eq=False)
class Parts:
    """The P parts of a body."""

    of_joint: NDArray  # (J,) the part that each joint carries
    limb: NDArray  # (P,) the limb to which each part belongs
    carrier: NDArray  # (P,) the large limb that moves it about, which for a finger is its arm
    hand: NDArray  # (P,) 1 or 2 for the fingers and the palm of the left or the right hand, and else 0
    grips: NDArray  # (P,) whether it is a palm or a thumb
    trunk: NDArray  # (P,) whether it is a torso

    @property
    def fingers(self) -> NDArray[np.bool_]:
        """(P,) whether each part is a finger."""
        return self.limb != self.carrier

    def limbs_to_blame(self, crossing: NDArray[np.bool_]) -> Limbs:
        """Return the limbs that must move, given which parts cross, (P, P)."""
        crossing = crossing | crossing.T
        same_hand = self._same_hand()
        # A limb that is in the torso must leave it. The torso is to blame only where it crosses a torso.
        row_is_to_blame = self.trunk[None] | ~self.trunk[:, None]
        crosses_elsewhere = (crossing & ~same_hand & row_is_to_blame).any(axis=1)
        # Within a hand the fingers are to blame. No finger can help a palm that crosses itself, so its arm must.
        crosses_own_hand = crossing & same_hand
        is_blamed_finger = crosses_own_hand.any(axis=1) & self.fingers
        is_folded_palm = crosses_own_hand.diagonal() & ~self.fingers
        large_limbs = self.carrier[crosses_elsewhere | is_folded_palm]
        return frozenset([*large_limbs.tolist(), *self.limb[is_blamed_finger].tolist()])

    def helping_fingers(self, blamed: Limbs, near: NDArray[np.bool_]) -> Limbs:
        """Return the fingers that may move too, given the parts (P, P) that cross or are within `HELD_M`.

        Those are the neighbours of a blamed finger, and those of a blamed arm that touch something and hold nothing.
        """
        near = near | near.T
        same_hand = self._same_hand()
        is_holding = (near & same_hand & (self.grips | self.grips[:, None])).any(axis=1)
        is_pressed = (near & ~same_hand).any(axis=1) & np.isin(self.carrier, list(blamed))
        blamed_hands = self.hand[self.fingers & np.isin(self.limb, list(blamed))]
        is_helping = np.isin(self.hand, blamed_hands) | (is_pressed & ~is_holding)
        return frozenset(self.limb[self.fingers & is_helping].tolist())

    def _same_hand(self) -> NDArray[np.bool_]:
        """Return whether two parts are on the same hand, (P, P)."""
        return (self.hand == self.hand[:, None]) & (self.hand > 0)


def parts_without_fingers(of_joint: NDArray, trunk: NDArray[np.bool_]) -> Parts:
    """Return parts that are just the limbs, given each joint's limb (J,) and which limbs are torsos (P,)."""
    limbs = np.arange(len(trunk))
    no_hand = np.zeros_like(limbs)
    return Parts(of_joint, limb=limbs, carrier=limbs, hand=no_hand, grips=np.zeros_like(trunk), trunk=trunk)


def parts_of(parents: NDArray, with_fingers: bool) -> Parts:
    """Return the parts of one body: its large limbs and, `with_fingers`, its ten fingers and then its two palms."""
    of_joint = limbs_of_joints(parents)
    large_limbs = np.arange(len(LIMB_NAMES))
    if not with_fingers:
        return parts_without_fingers(of_joint, trunk=large_limbs == TORSO)

    arms = of_joint[list(WRISTS)]
    fingers = len(large_limbs) + np.arange(2 * HAND_FINGERS)
    palms = fingers[-1] + 1 + np.arange(2)
    for wrist, palm in zip(WRISTS, palms, strict=True):
        of_joint[descendants(parents)[wrist] > 0] = palm
    of_joint[-FINGER_JOINTS:] = fingers.repeat(3)

    limb = np.r_[large_limbs, fingers, arms]
    hands = np.array([1, 2])
    is_thumb = np.tile(np.arange(HAND_FINGERS) == THUMB, 2)
    return Parts(
        of_joint=of_joint,
        limb=limb,
        carrier=np.r_[large_limbs, arms.repeat(HAND_FINGERS), arms],
        hand=np.r_[np.zeros_like(large_limbs), hands.repeat(HAND_FINGERS), hands],
        grips=np.r_[np.zeros(len(large_limbs), bool), is_thumb, True, True],
        trunk=limb == TORSO,
    )
