"""Settling, over a whole track, what one frame leaves open: which side is left, and which end of a bone is nearer."""

from dataclasses import replace
from itertools import product

import numpy as np
from numpy.typing import NDArray

from cloaf.body.skeleton import MIRRORED_KEYPOINTS
from cloaf.inference.finder import SIDES
from cloaf.inference.people import DetectedPerson

BONES = ((5, 6), (11, 12), (5, 7), (6, 8), (7, 9), (8, 10), (11, 13), (12, 14), (13, 15), (14, 16))
DOUBT = 0.012
"""What it costs to overrule one frame, as a move of so much of the box's side."""


def likeliest(own: NDArray, steps: NDArray) -> NDArray:
    """The states (T,) of least total cost, given each one's (T, S) and each step's (T - 1, S, S). This is Viterbi's."""
    totals, before = own[0], []
    for costs, step in zip(own[1:], steps, strict=True):
        before.append((totals[:, None] + step).argmin(0))
        totals = (totals[:, None] + step).min(0) + costs
    path = [int(totals.argmin())]
    for choices in reversed(before):
        path.append(int(choices[path[-1]]))
    return np.array(path[::-1])


def settled(people: list[DetectedPerson], times: NDArray) -> list[DetectedPerson]:
    if len(people) < 3 or any(person.depths is None for person in people):
        return people
    looks = np.array([np.c_[np.asarray(person.keypoints)[:17], person.depths] for person in people])
    sides = np.array([person.box[2] for person in people])[:, None]
    nearness = np.minimum(0.1 / np.maximum(np.diff(times), 1e-3), 1)
    orders = np.tile(np.arange(17), (4, 1))
    for order, (upper, lower) in zip(orders, product((False, True), repeat=2), strict=True):
        some = [*SIDES[0], *SIDES[1]] * upper + SIDES[2] * lower
        order[some] = np.array(MIRRORED_KEYPOINTS)[some]
    options = looks[:, orders]
    places = (options[..., :2] - looks[:, None, 5:, :2].mean(2, keepdims=True)) / sides[..., None, None]
    weights = np.minimum(options[:-1, :, None, :, 2], options[1:, None, :, :, 2])
    moves = (weights * np.linalg.norm(places[:-1, :, None] - places[1:, None], axis=4)).mean(3)
    chosen = likeliest(np.tile(DOUBT * np.array([0, 0.6, 0.6, 1]), (len(looks), 1)), moves * nearness[:, None, None])
    looks = options[np.arange(len(looks)), chosen]
    depths = looks[..., 3].copy()
    for start, end in BONES:
        both = (looks[:, end, 3] - looks[:, start, 3])[:, None] * [1, -1]
        jumps = np.abs(both[:-1, :, None] - both[1:, None]) / sides[1:, None] * nearness[:, None, None]
        reach = both[np.arange(len(both)), likeliest(np.abs(both) / sides * [0, 0.6], jumps)]
        middle = (depths[:, start] + depths[:, end]) / 2
        depths[:, start] = middle - reach / 2 if end == start + 1 else depths[:, start]
        depths[:, end] = depths[:, start] + reach
    return [
        replace(person, keypoints=np.pad(look[:, :3], ((0, 2), (0, 0))), depths=own)
        for person, look, own in zip(people, looks, depths, strict=True)
    ]
