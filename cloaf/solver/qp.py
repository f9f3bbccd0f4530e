"""A small dense quadratic programme (QP), solved through its dual by non-negative least squares.

    minimise  w^T H w / 2 - g^T w    subject to  C w >= b

With the Cholesky factor H = L L^T and x = L^T w, this asks for the point x that is nearest to L^-1 g and has A x >= b,
where A = C L^-T. The solution is x = L^-1 g + A^T m, with a Lagrange multiplier m >= 0 for each constraint, which is
positive only if that constraint is *active*: if it holds as an equality.

It is written out rather than taken from SciPy because it runs inside compiled code, hundreds of times for each pose.
Arrays may be larger than the problem, which uses their leading `size` unknowns and `count` constraints.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.native import fastmath_helper, helper, inlined, int64

MIN_VIOLATION = 1e-11
"""A constraint becomes active only if it is violated by more than this."""
FEASIBILITY_TOLERANCE = 1e-7
"""A solution is feasible if no constraint is violated by this much."""
TIE = 1e-13
"""Of two violations that are this close, the first wins, so that rounding does not decide."""
RIDGE = 1e-11
"""The Gram matrix's diagonal is raised by this share, because active constraints may be linearly dependent."""


class QPWorkspace(NamedTuple):
    """The constraints of a QP with n unknowns, and the buffers in which its dual is solved."""

    normals: NDArray  # (K, n) the rows of A
    bounds: NDArray  # (K,) b
    multipliers: NDArray  # (K,) m
    active: NDArray  # (n + 1,) the indices of the active constraints
    gram: NDArray  # (n + 1, n + 1) the Cholesky factor of A A^T over the active rows
    candidates: NDArray  # (n + 1,) the multipliers with which every active constraint would hold as an equality

    @staticmethod
    def allocate(size: int, max_constraints: int) -> "QPWorkspace":
        """Return a workspace for `size` unknowns."""
        return QPWorkspace(
            normals=np.zeros((max_constraints, size)),
            bounds=np.zeros(max_constraints),
            multipliers=np.zeros(max_constraints),
            active=np.zeros(size + 1, np.int64),
            gram=np.zeros((size + 1, size + 1)),
            candidates=np.zeros(size + 1),
        )


@helper
def solve_qp(qp: QPWorkspace, unconstrained: NDArray, gain: float, size: int, count: int, x: NDArray) -> bool:
    """Write into `x` the nearest point to `gain * unconstrained` that has A x >= b, and return whether it is feasible.

    This is Lawson and Hanson's active-set method. It activates the most violated constraint, moves the multipliers
    towards the solution for the active set, and releases any constraint whose multiplier reaches zero on the way.
    """
    normals, bounds, multipliers, active, gram, candidates = qp
    num_active = int64(0)
    num_factored = int64(0)  # So many leading rows of `gram` are still valid.
    has_released = False
    for k in range(count):
        multipliers[k] = 0.0
    for _ in range(20 * size + 40):  # The method ends long before this, unless rounding makes it cycle.
        if not has_released:
            for i in range(size):
                x[i] = gain * unconstrained[i]
            for k in range(num_active):
                for i in range(size):
                    x[i] += multipliers[active[k]] * normals[active[k], i]
            violated, is_feasible = _most_violated(qp, x, size, count)
            if violated < 0 or num_active > size:
                return is_feasible
            active[num_active] = violated
            num_active += 1

        # Solve (A A^T) m = b - gain A unconstrained, over the active rows.
        for k in range(num_active):
            candidates[k] = bounds[active[k]] - gain * inner(normals[active[k]], unconstrained, size)
        for k in range(num_factored, num_active):
            for j in range(k + 1):
                gram[k, j] = inner(normals[active[k]], normals[active[j]], size)
            gram[k, k] *= 1 + RIDGE
        if not cholesky(gram, num_factored, num_active):
            break
        solve_lower(gram, candidates, num_active)
        solve_upper(gram, candidates, num_active)

        blocking = _move_multipliers(qp, num_active)
        num_factored = blocking
        has_released = blocking < num_active
        if has_released:
            num_active -= 1
            multipliers[active[blocking]] = 0.0
            active[blocking] = active[num_active]
    return False


@inlined
def _most_violated(qp: QPWorkspace, x: NDArray, size: int, count: int) -> tuple[int, bool]:
    """Return the inactive constraint that x violates most, or -1 if there is none, and whether x is feasible."""
    worst = -1
    worst_violation = MIN_VIOLATION
    is_feasible = True
    for k in range(count):
        violation = qp.bounds[k] - inner(qp.normals[k], x, size)
        is_feasible &= violation < FEASIBILITY_TOLERANCE
        if violation > worst_violation + TIE and qp.multipliers[k] == 0:
            worst = k
            worst_violation = violation
    return worst, is_feasible


@inlined
def _move_multipliers(qp: QPWorkspace, num_active: int) -> int:
    """Move the active multipliers towards their candidates until one reaches zero.

    Returns that one's place in the active set, or `num_active` if they all arrive.
    """
    fraction = 1.0
    blocking = num_active
    for k in range(num_active):
        multiplier = qp.multipliers[qp.active[k]]
        decrease = multiplier - qp.candidates[k]
        if qp.candidates[k] < 0 and multiplier < fraction * decrease:
            fraction = multiplier / decrease
            blocking = k
    for k in range(num_active):
        qp.multipliers[qp.active[k]] += fraction * (qp.candidates[k] - qp.multipliers[qp.active[k]])
    return blocking


@fastmath_helper
def inner(a: NDArray, b: NDArray, size: int) -> float:
    """Return the dot product of the first `size` entries of two vectors."""
    total = 0.0
    for i in range(size):
        total += a[i] * b[i]
    return total


@helper
def solve_lower(factor: NDArray, x: NDArray, size: int) -> None:
    """Replace x by L^-1 x, where L is the lower triangle of `factor`."""
    for i in range(size):
        x[i] = (x[i] - inner(factor[i], x, i)) / factor[i, i]


@helper
def solve_upper(factor: NDArray, x: NDArray, size: int) -> None:
    """Replace x by L^-T x, where L is the lower triangle of `factor`."""
    for i in range(size - 1, -1, -1):
        x[i] /= factor[i, i]
        for j in range(i):
            x[j] -= factor[i, j] * x[i]


@helper
def cholesky(matrix: NDArray, first_row: int, size: int) -> bool:
    """Replace a lower triangle by its Cholesky factor, and return whether it is positive definite.

    The rows before `first_row` must hold their part of the factor already.
    """
    for i in range(first_row, size):
        solve_lower(matrix, matrix[i], i)
        pivot = matrix[i, i] - inner(matrix[i], matrix[i], i)
        if not pivot > 0:
            return False
        matrix[i, i] = np.sqrt(pivot)
    return True
