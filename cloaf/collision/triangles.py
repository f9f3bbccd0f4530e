"""Whether two triangles meet, decided exactly.

Each sign is computed in floating point with an error bound, and recomputed without rounding when the bound cannot
settle it (Shewchuk, "Adaptive Precision Floating-Point Arithmetic and Fast Robust Geometric Predicates", 1997).
"""

import numpy as np
from numpy.typing import NDArray

from cloaf.body.vectors import Vec, add, cross, dot, row, sub
from cloaf.native import int64, kernel, tight

Triangle = tuple[Vec, Vec, Vec]


@tight
def corners(vertices: NDArray, faces: NDArray, face: int) -> Triangle:
    return row(vertices, faces[face, 0]), row(vertices, faces[face, 1]), row(vertices, faces[face, 2])


@tight
def _exact_product(a: float, b: float) -> tuple[float, float]:
    """The rounded product and its rounding error."""
    wide_a, wide_b = 134217729.0 * a, 134217729.0 * b
    high_a, high_b = wide_a - (wide_a - a), wide_b - (wide_b - b)
    low_a, low_b = a - high_a, b - high_b
    return a * b, low_a * low_b - (((a * b - high_a * high_b) - low_a * high_b) - high_a * low_b)


@tight
def _accumulate(parts: NDArray, count: int, value: float) -> int:
    """Add without rounding to a sum held as non-overlapping parts in rising order; return their new number."""
    kept = 0
    for i in range(count):
        total = value + parts[i]
        virtual = total - value
        error = (value - (total - virtual)) + (parts[i] - virtual)
        value = total
        if error != 0:
            parts[kept] = error
            kept += 1
    if value != 0:
        parts[kept] = value
        kept += 1
    return kept


@kernel
def _exact_side(a: Vec, b: Vec, c: Vec, d: Vec) -> int:
    parts, count = np.empty(97), int64(0)
    for sign, p, q, r in ((1.0, b, c, d), (-1.0, a, c, d), (1.0, a, b, d), (-1.0, a, b, c)):
        for i in range(3):
            j, k = (i + 1) % 3, (i + 2) % 3
            for first, second in ((sign * q[j], r[k]), (-sign * q[k], r[j])):
                for half in _exact_product(first, second):
                    for quarter in _exact_product(half, p[i]):
                        count = _accumulate(parts, count, quarter)
    return 0 if count == 0 else 1 if parts[count - 1] > 0 else -1


@kernel
def side(a: Vec, b: Vec, c: Vec, d: Vec) -> int:
    """1 if d is in front of the counter-clockwise triangle abc, -1 if behind it, 0 if in its plane."""
    u, v, w = sub(b, a), sub(c, a), sub(d, a)
    volume = dot(cross(u, v), w)
    size = (abs(u[0]) + abs(u[1]) + abs(u[2])) * (abs(v[0]) + abs(v[1]) + abs(v[2]))
    if abs(volume) > 1e-15 * size * (abs(w[0]) + abs(w[1]) + abs(w[2])):
        return 1 if volume > 0 else -1
    return _exact_side(a, b, c, d)


@kernel
def _edge_meets(p: Vec, q: Vec, triangle: Triangle) -> bool:
    """For an edge that is not wholly on one side of the triangle's plane, nor within it."""
    a, b, c = triangle
    first, second, third = side(p, q, a, b), side(p, q, b, c), side(p, q, c, a)
    return min(first, second, third) >= 0 or max(first, second, third) <= 0


@kernel
def _apart_in_plane(one: Triangle, other: Triangle) -> bool:
    """Whether an edge of `one` has all of the coplanar `other` beyond it."""
    apex = add(one[0], (1.0, 0.0, 0.0))
    for offset in ((0.0, 1.0, 0.0), (0.0, 0.0, 1.0)):
        if side(one[0], one[1], one[2], apex) == 0:
            apex = add(one[0], offset)
    for i in range(3):
        p, q = one[i], one[(i + 1) % 3]
        own = side(p, q, apex, one[(i + 2) % 3])
        if (
            max(own * side(p, q, apex, other[0]), own * side(p, q, apex, other[1]), own * side(p, q, apex, other[2]))
            < 0
        ):
            return True
    return False


@kernel
def _sides(plane: Triangle, other: Triangle) -> tuple[int, int, int]:
    a, b, c = plane
    return side(a, b, c, other[0]), side(a, b, c, other[1]), side(a, b, c, other[2])


@kernel
def triangles_meet(one: Triangle, other: Triangle) -> bool:
    """Whether two closed triangles share a point. Two that both have no area count as meeting."""
    of_other = _sides(one, other)
    if min(of_other) > 0 or max(of_other) < 0:
        return False
    of_one = _sides(other, one)
    if min(of_one) > 0 or max(of_one) < 0:
        return False
    if of_one == (0, 0, 0) and of_other == (0, 0, 0):
        return not (_apart_in_plane(one, other) or _apart_in_plane(other, one))
    for i in range(3):
        j = (i + 1) % 3
        if of_one[i] != of_one[j] and _edge_meets(one[i], one[j], other):
            return True
        if of_other[i] != of_other[j] and _edge_meets(other[i], other[j], one):
            return True
    return False
