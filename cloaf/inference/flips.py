"""Resolving, over a whole track, what one frame leaves open: which side of a person is their left.

It is a choice among a few states in every frame. A state costs something if it overrules the network, and so does the
motion that it implies between frames. The Viterbi algorithm finds the cheapest sequence. Costs are lengths, in sides of
the person's box.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cloaf.body.skeleton import LIMB_KEYPOINTS, MIRRORED_KEYPOINTS, NUM_KEYPOINTS
from cloaf.inference.detections import DetectedPerson
from cloaf.inference.landmarks import ARMS, EARS, EYES, LEGS, pad_landmarks

UPPER_BODY = EYES + EARS + ARMS
SWAPPED_KEYPOINTS: tuple[list[int], ...] = ([], LEGS, UPPER_BODY, UPPER_BODY + LEGS)
"""The four states of left and right."""
SWAP_COSTS = 0.012 * np.array([0, 0.6, 0.6, 1])
"""Of each of those states, in one frame."""
NEIGHBOUR_SECONDS = 0.1
"""Between frames that are further apart than this, motion costs less in proportion."""
MIN_FRAMES = 3


def resolve_flips(people: list[DetectedPerson], times: NDArray) -> list[DetectedPerson]:
    """Return a track's detections with consistent sides. Only those of the shipped keypoint network are changed."""
    if len(people) < MIN_FRAMES or any(person.appearance is None for person in people):
        return people
    keypoints = np.array([person.coco_keypoints for person in people])
    box_sides = np.array([person.box[2] for person in people])
    motion_weights = np.minimum(NEIGHBOUR_SECONDS / np.maximum(np.diff(times), 1e-3), 1)

    keypoints = _resolve_left_and_right(keypoints, box_sides, motion_weights)
    return [replace(person, keypoints=pad_landmarks(own)) for person, own in zip(people, keypoints, strict=True)]


def _resolve_left_and_right(keypoints: NDArray, box_sides: NDArray, motion_weights: NDArray) -> NDArray:
    """Return keypoints (T, 17, 3) with the sides of the upper body or the legs swapped where that is cheaper."""
    orders = np.tile(np.arange(NUM_KEYPOINTS), (len(SWAPPED_KEYPOINTS), 1))
    for order, swapped in zip(orders, SWAPPED_KEYPOINTS, strict=True):
        order[swapped] = np.take(MIRRORED_KEYPOINTS, swapped)
    candidates = keypoints[:, orders]  # (T, 4 states, 17, 3)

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
