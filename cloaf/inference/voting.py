"""Merging the keypoint network's predictions for several crops of one person.

A *prediction* is an array (17, 4) in the image's pixels, with the columns that are named below.
"""

import numpy as np
from numpy.typing import NDArray

from cloaf.body.skeleton import LIMB_KEYPOINTS, MIRRORED_KEYPOINTS, NUM_KEYPOINTS
from cloaf.inference.detections import WEIGHT_FLOOR
from cloaf.inference.landmarks import ARMS, EARS, EYES, LEGS

XY = slice(0, 2)
CONFIDENCE = 2
BACKBONE_SCORE = 3
"""MoveNet's own confidence, from before the keypoints are refined."""

SWAP_GROUPS = (EYES + EARS, ARMS, LEGS)
"""Keypoints whose left and right are mistaken together."""
SWAP_MARGIN = 0.7
"""A group counts as swapped if swapping it leaves at most this share of its distance from the best prediction."""
VOTE_SIGMA = 0.04
"""In sides of the box. Predictions that are about this close vote for the same place."""
DISAGREEMENT_PENALTY = 0.4
"""The share of its confidence that a keypoint loses if no other prediction agrees with it."""
NUM_IGNORED_KEYPOINTS = 4


def quality(prediction: NDArray) -> float:
    """Return the mean confidence of the better two thirds of the limbs' keypoints. The rest may be out of view."""
    confidences = np.sort(prediction[LIMB_KEYPOINTS, CONFIDENCE])
    return float(confidences[NUM_IGNORED_KEYPOINTS:].mean())


def vote(predictions: NDArray, box_side: float) -> NDArray:
    """Return one prediction (17, 4) from K of them (K, 17, 4).

    A mean would fall between two candidates for a keypoint. So each keypoint takes the place that has the most
    support, and averages only the predictions near it. This is one step of mean shift, from the densest point.
    """
    # The high power lets one clear prediction outvote several poor ones.
    votes = np.array([quality(prediction) for prediction in predictions]) ** 4 + 1e-9
    predictions = _agree_on_sides(predictions, votes)
    weights = votes[:, None] * (predictions[..., CONFIDENCE] + WEIGHT_FLOOR) ** 2

    # support[i, j, k] is what prediction j gives to the place where prediction i has keypoint k.
    squared_distances = np.square(predictions[:, None, :, XY] - predictions[:, :, XY]).sum(axis=-1)
    support = np.exp(-squared_distances / (2 * (VOTE_SIGMA * box_side) ** 2)) * weights
    winners = support.sum(axis=1).argmax(axis=0)
    winning_support = support[winners, :, np.arange(NUM_KEYPOINTS)].T
    total_support = winning_support.sum(axis=0)
    merged = np.einsum("jk,jkc->kc", winning_support / total_support, predictions)

    agreement = total_support / weights.sum(axis=0)
    merged[:, [CONFIDENCE, BACKBONE_SCORE]] *= 1 - DISAGREEMENT_PENALTY + DISAGREEMENT_PENALTY * agreement[:, None]
    return merged


def _agree_on_sides(predictions: NDArray, votes: NDArray) -> NDArray:
    """Return predictions (K, 17, 4) in which each group has the left and right that most of the votes (K,) give it."""
    best = predictions[votes.argmax()]
    agreed = predictions.copy()
    for group in SWAP_GROUPS:
        mirrored_group = np.take(MIRRORED_KEYPOINTS, group)
        target = best[group, XY]
        confidence = best[group, CONFIDENCE]
        distance = np.linalg.norm(predictions[:, group, XY] - target, axis=2) @ confidence
        swapped_distance = np.linalg.norm(predictions[:, mirrored_group, XY] - target, axis=2) @ confidence
        is_swapped = swapped_distance < SWAP_MARGIN * distance
        # The best prediction may itself be the one that is wrong.
        if votes[is_swapped].sum() > votes[~is_swapped].sum():
            is_swapped = ~is_swapped
        agreed[np.ix_(is_swapped, group)] = predictions[np.ix_(is_swapped, mirrored_group)]
    return agreed
