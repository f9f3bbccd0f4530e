"""A small dense quadratic programme, solved through its dual by non-negative least squares.

Written out rather than taken from SciPy because it runs inside compiled code, hundreds of times a pose. Arrays may be
larger than the problem, which uses their leading `size` unknowns and `count` constraints.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.native import fused, helper, int64


class Programme(NamedTuple):
    """Room for the dual. Its rows are the constraints' normals, after `forward` with the Hessian's factor."""

    rows: NDArray  # (K, n)
    bounds: NDArray  # (K,)
    forces: NDArray  # (K,) the multipliers
    active: NDArray  # (n + 1,)
    gram: NDArray  # (n + 2, n + 1) the factor of the active rows' products, and a row to solve in


def programme_for(size: int, count: int) -> Programme:
    active, gram = np.zeros(size + 1, np.int64), np.zeros((size + 2, size + 1))
    return Programme(np.zeros((count, size)), np.zeros(count), np.zeros(count), active, gram)


@fused
def inner(a: NDArray, b: NDArray, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += a[i] * b[i]
    return total


@helper
def forward(factor: NDArray, x: NDArray, size: int) -> None:
    for i in range(size):
        x[i] = (x[i] - inner(factor[i], x, i)) / factor[i, i]


@helper
def backward(factor: NDArray, x: NDArray, size: int) -> None:
    for i in range(size - 1, -1, -1):
        x[i] /= factor[i, i]
        for j in range(i):
            x[j] -= factor[i, j] * x[i]


@helper
def cholesky(matrix: NDArray, first: int, size: int) -> bool:
    """Factor a lower triangle in place, from row `first` on; false unless it is positive definite."""
    for i in range(first, size):
        forward(matrix, matrix[i], i)
        value = matrix[i, i] - inner(matrix[i], matrix[i], i)
        if not value > 0:
            return False
        matrix[i, i] = np.sqrt(value)
    return True


@helper
def solve(programme: Programme, free: NDArray, speed: float, size: int, count: int, x: NDArray) -> bool:
    """Write into `x` the nearest point to `speed * free` with rows x >= bounds; false if a bound is not met.

    This is Lawson and Hanson's method: take on the worst row, and release those whose force would turn negative.
    """
    rows, bounds, forces, active, gram = programme
    wanted, held, factored, released = gram[len(gram) - 1], int64(0), int64(0), False
    for k in range(count):
        forces[k] = 0.0
    for _ in range(20 * size + 40):
        if not released:
            for i in range(size):
                x[i] = speed * free[i]
            for i in range(held):
                for j in range(size):
                    x[j] += forces[active[i]] * rows[active[i], j]
            worst, chosen, met = 1e-11, -1, True
            for k in range(count):
                shortfall = bounds[k] - inner(rows[k], x, size)
                met &= shortfall < 1e-7
                if shortfall > worst + 1e-13 and forces[k] == 0:
                    worst, chosen = shortfall, k
            if chosen < 0 or held > size:
                return met
            active[held] = chosen
            held += 1
        for i in range(held):
            wanted[i] = bounds[active[i]] - speed * inner(rows[active[i]], free, size)
            for j in range(i + 1 if i >= factored else 0):
                gram[i, j] = inner(rows[active[i]], rows[active[j]], size) * (1 + 1e-11 * (i == j))  # may be dependent
        if not cholesky(gram, factored, held):
            break
        forward(gram, wanted, held)
        backward(gram, wanted, held)
        share, factored = 1.0, held
        for i in range(held):
            force = forces[active[i]]
            if wanted[i] < 0 and force < share * (force - wanted[i]):
                share, factored = force / (force - wanted[i]), i
        for i in range(held):
            forces[active[i]] += share * (wanted[i] - forces[active[i]])
        released = factored < held
        if released:
            held -= 1
            forces[active[factored]], active[factored] = 0.0, active[held]
    return False
