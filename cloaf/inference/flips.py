"""Resolving, over a whole track, what one frame leaves open: which side is left, and which end of a bone is nearer.

Each is a choice among a few states in every frame. A state costs something if it overrules the network, and so does
the motion that it implies between frames. The Viterbi algorithm finds the cheapest sequence. Costs are lengths, in
sides of the person's box.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cloaf.body.skeleton import LIMB_KEYPOINTS, MIRRORED_KEYPOINTS, NUM_KEYPOINTS
from cloaf.inference.detections import DetectedPerson
from cloaf.inference.landmarks import ARMS, EARS, EYES, HIPS, LEGS, SHOULDERS, pad_landmarks

LIMB_BONES = ((5, 7), (6, 8), (7, 9), (8, 10), (11, 13), (12, 14), (13, 15), (14, 16))
"""The upper arms, forearms, thighs and shins, each from the keypoint that is nearer to the trunk."""
UPPER_BODY = EYES + EARS + ARMS
SWAPPED_KEYPOINTS: tuple[list[int], ...] = ([], LEGS, UPPER_BODY, UPPER_BODY + LEGS)
"""The four states of left and right."""
SWAP_COSTS = 0.012 * np.array([0, 0.6, 0.6, 1])
"""Of each of those states, in one frame."""
DEPTH_FLIP_COST = 0.6
"""Of reversing a bone's depth in one frame, as a share of the depth between its ends. A flat bone flips for free."""
NEIGHBOUR_SECONDS = 0.1
"""Between frames that are further apart than this, motion costs less in proportion."""
MIN_FRAMES = 3


def resolve_flips(people: list[DetectedPerson], times: NDArray) -> list[DetectedPerson]:
    """Return a track's detections with consistent sides and depths. Without depths, they come back as they are."""
    if len(people) < MIN_FRAMES or any(person.depths is None for person in people):
        return people
    # The columns are x, y, confidence and depth.
    keypoints = np.array([np.c_[person.coco_keypoints, person.depths] for person in people])
    box_sides = np.array([person.box[2] for person in people])
    motion_weights = np.minimum(NEIGHBOUR_SECONDS / np.maximum(np.diff(times), 1e-3), 1)

    keypoints = _resolve_left_and_right(keypoints, box_sides, motion_weights)
    depths = _resolve_depths(keypoints[..., 3], box_sides, motion_weights)
    return [
        replace(person, keypoints=pad_landmarks(keypoints[row, :, :3]), depths=depths[row])
        for row, person in enumerate(people)
    ]


def _resolve_left_and_right(keypoints: NDArray, box_sides: NDArray, motion_weights: NDArray) -> NDArray:
    """Return keypoints (T, 17, 4) with the sides of the upper body or the legs swapped where that is cheaper."""
    orders = np.tile(np.arange(NUM_KEYPOINTS), (len(SWAPPED_KEYPOINTS), 1))
    for order, swapped in zip(orders, SWAPPED_KEYPOINTS, strict=True):
        order[swapped] = np.take(MIRRORED_KEYPOINTS, swapped)
    candidates = keypoints[:, orders]  # (T, 4 states, 17, 4)

    # Relative to the person's centre and size, neither walking nor the camera's motion costs anything.
    centres = keypoints[:, LIMB_KEYPOINTS, :2].mean(axis=1)
    positions = (candidates[..., :2] - centres[:, None, None]) / box_sides[:, None, None, None]
    confidences = candidates[..., 2]

    # These are (T - 1, state before, state after, 17).
    distances = np.linalg.norm(positions[:-1, :, None] - positions[1:, None], axis=-1)
    weights = np.minimum(confidences[:-1, :, None], confidences[1:, None])
    transition_costs = (weights * distances).mean(axis=-1) * motion_weights[:, None, None]
    states = viterbi(np.tile(SWAP_COSTS, (len(keypoints), 1)), transition_costs)
    return candidates[np.arange(len(keypoints)), states]


def _resolve_depths(depths: NDArray, box_sides: NDArray, motion_weights: NDArray) -> NDArray:
    """Return depths (T, 17) in pixels, with each bone pointing towards the camera or away, whichever is cheaper."""
    resolved = depths.copy()
    # The lines between the shoulders and between the hips turn about their middles.
    for left, right in (SHOULDERS, HIPS):
        extent = _resolve_sign(depths[:, right] - depths[:, left], box_sides, motion_weights)
        middle = (depths[:, left] + depths[:, right]) / 2
        resolved[:, left] = middle - extent / 2
        resolved[:, right] = resolved[:, left] + extent
    # A limb's bones then follow, from the trunk outwards.
    for parent, child in LIMB_BONES:
        extent = _resolve_sign(depths[:, child] - depths[:, parent], box_sides, motion_weights)
        resolved[:, child] = resolved[:, parent] + extent
    return resolved


def _resolve_sign(extents: NDArray, box_sides: NDArray, motion_weights: NDArray) -> NDArray:
    """Return one bone's extents in depth (T,), in pixels, each with the sign that the cheapest sequence gives it."""
    candidates = extents[:, None] * [1, -1]
    state_costs = np.abs(candidates) / box_sides[:, None] * [0, DEPTH_FLIP_COST]
    jumps = np.abs(candidates[:-1, :, None] - candidates[1:, None]) / box_sides[1:, None, None]
    states = viterbi(state_costs, jumps * motion_weights[:, None, None])
    return candidates[np.arange(len(extents)), states]


def viterbi(state_costs: NDArray, transition_costs: NDArray) -> NDArray:
    """Return the states (T,) of least total cost, given the costs of states (T, S) and transitions (T - 1, S, S)."""
    totals = state_costs[0]
    backpointers = []
    for state_cost, transition_cost in zip(state_costs[1:], transition_costs, strict=True):
        arrivals = totals[:, None] + transition_cost
        backpointers.append(arrivals.argmin(axis=0))
        totals = arrivals.min(axis=0) + state_cost

    path = [totals.argmin()]
    for previous_states in reversed(backpointers):
        path.append(previous_states[path[-1]])
    return np.array(path[::-1])
