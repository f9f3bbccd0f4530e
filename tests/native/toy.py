"""Two tiny kernels, which stand in for the real ones. `report` prints a result and what it compiled."""

import json
from typing import NamedTuple

import numpy as np
from numba.core import event

from cloaf.native import noalloc_kernel


class Weights(NamedTuple):
    values: np.ndarray
    offset: float


@noalloc_kernel
def first_weight(weights):
    return weights.values[0] + weights.offset


@noalloc_kernel
def doubled(weights):
    return 2 * first_weight(weights)


WEIGHTS = Weights(np.array([20.0]), 1.0)


def report():
    with event.install_recorder("numba:compile") as recorder:
        result = doubled(WEIGHTS)
    compiled = sorted(each.data["dispatcher"].__name__ for _, each in recorder.buffer if each.is_start)
    print(json.dumps([result, compiled]))
