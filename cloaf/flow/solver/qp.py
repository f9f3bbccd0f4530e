"""A small dense quadratic programme, solved through its dual by non-negative least squares.

Written out rather than taken from SciPy because it runs inside compiled code, hundreds of times a pose.
"""

import numpy as np
from numpy.typing import NDArray

from cloaf.native import int64, kernel, tight


@tight
def inner(a: NDArray, b: NDArray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@tight
def cholesky(matrix: NDArray, size: int) -> bool:
    """Factor the leading block's lower triangle in place; false unless it is positive definite."""
    for i in range(size):
        for j in range(i + 1):
            value = matrix[i, j] - inner(matrix[i, :j], matrix[j, :j])
            if i == j and not value > 0:
                return False
            matrix[i, j] = np.sqrt(value) if i == j else value / matrix[j, j]
    return True


@tight
def _forward(factor: NDArray, x: NDArray) -> None:
    for i in range(len(x)):
        x[i] = (x[i] - inner(factor[i, :i], x[:i])) / factor[i, i]


@tight
def _backward(factor: NDArray, x: NDArray) -> None:
    for i in range(len(x) - 1, -1, -1):
        x[i] /= factor[i, i]
        for j in range(i):
            x[j] -= factor[i, j] * x[i]


@tight
def _settle(rows: NDArray, needs: NDArray, forces: NDArray, active: NDArray, count: int, gram: NDArray) -> int:
    """Lawson and Hanson's inner loop: solve on the active rows, releasing those whose force would turn negative."""
    wanted = gram[-1]
    while count:
        for i in range(count):
            wanted[i] = needs[active[i]]
            for j in range(i + 1):
                gram[i, j] = inner(rows[active[i]], rows[active[j]])
            gram[i, i] *= 1 + 1e-11  # rows may be dependent
        if not cholesky(gram, count):
            return -1
        _forward(gram, wanted[:count])
        _backward(gram, wanted[:count])
        share, blocking = 1.0, -1
        for i in range(count):
            force = forces[active[i]]
            if wanted[i] < 0 and force < share * (force - wanted[i]):
                share, blocking = force / (force - wanted[i]), i
        for i in range(count):
            forces[active[i]] += share * (wanted[i] - forces[active[i]])
        if blocking < 0:
            break
        count -= 1
        forces[active[blocking]], active[blocking] = 0.0, active[count]
    return count


@kernel
def solve(factor: NDArray, pull: NDArray, normals: NDArray, bounds: NDArray) -> tuple[NDArray, NDArray, bool]:
    """Minimise x H x / 2 - pull x subject to normals x >= bounds, given H's Cholesky factor.

    Returns x (n,), each constraint's multiplier (K,), and whether every constraint is met.
    """
    size, rows, free, needs = len(pull), normals.copy(), pull.copy(), bounds.copy()
    _forward(factor, free)
    for k in range(len(rows)):
        _forward(factor, rows[k])
        needs[k] -= inner(rows[k], free)
    forces, active, gram = np.zeros(len(rows)), np.empty(size + 1, np.int64), np.empty((size + 2, size + 1))
    x, count, met = free.copy(), int64(0), False
    for _ in range(10 * size + 20):
        worst, chosen = 1e-11, -1
        for k in range(len(rows)):
            shortfall = bounds[k] - inner(rows[k], x)
            if shortfall > worst + 1e-13 and forces[k] == 0:
                worst, chosen = shortfall, k
        met = chosen < 0
        if met or count > size:
            break
        active[count] = chosen
        count = _settle(rows, needs, forces, active, count + 1, gram)
        if count < 0:
            break
        for i in range(size):
            x[i] = free[i]
            for k in active[:count]:
                x[i] += forces[k] * rows[k, i]
    for k in active[: max(count, 0)]:
        met &= bounds[k] - inner(rows[k], x) < 1e-7
    _backward(factor, x)
    return x, forces, met
