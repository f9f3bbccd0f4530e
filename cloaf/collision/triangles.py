"""Whether two triangles meet, decided exactly.

Every decision is made from one predicate, `orientation`, which is the sign of a determinant. It is computed in floating
point with an error bound, and recomputed without rounding when the bound cannot settle it (Shewchuk, "Adaptive
Precision Floating-Point Arithmetic and Fast Robust Geometric Predicates", 1997). There, a number is held as an
*expansion*: a sum of doubles whose bits do not overlap, from the smallest to the largest, which has the sum's sign.
"""

from numpy.typing import NDArray

from cloaf.body.vectors import UNIT_AXES, Vec, add, cross, dot, norm, row, sub
from cloaf.native import helper, int64
from cloaf.simd import stack_buffer

Triangle = tuple[Vec, Vec, Vec]

DETERMINANT_ERROR = 1e-15
"""Rounding changes det(u, v, w) by less than this times the product of the three L1 norms."""
SPLITTER = 2.0**27 + 1
"""Dekker's factor, which splits a double into two halves of 26 bits whose products are exact."""


@helper
def triangle_of(vertices: NDArray, faces: NDArray, face: int) -> Triangle:
    """Return the three corners of a face."""
    a = row(vertices, int64(faces[face, 0]))
    b = row(vertices, int64(faces[face, 1]))
    c = row(vertices, int64(faces[face, 2]))
    return a, b, c


@helper
def triangles_meet(first: Triangle, second: Triangle) -> bool:
    """Return whether two closed triangles share a point. Two that both have no area count as meeting."""
    triangles = first, second
    are_coplanar = True
    # Triangles in different planes meet only if an edge of one reaches the other.
    for k in range(2):
        face = triangles[k]
        corners = triangles[1 - k]
        previous_side = 0
        for i in range(4):  # The first corner comes twice, to close the last edge.
            side = orientation(face[0], face[1], face[2], corners[i % 3])
            if i > 0 and side != previous_side and _line_meets(corners[i - 1], corners[i % 3], face):
                return True
            are_coplanar = are_coplanar and side == 0
            previous_side = side
    if not are_coplanar:
        return False
    # Convex shapes in one plane are apart exactly when an edge of one of them separates them.
    are_apart = False
    for k in range(2):
        are_apart |= _has_separating_edge(triangles[k], triangles[1 - k])
    return not are_apart


@helper
def segment_meets(p: Vec, q: Vec, triangle: Triangle) -> bool:
    """Return whether the closed segment pq shares a point with a triangle."""
    a, b, c = triangle
    side_of_p = orientation(a, b, c, p)
    side_of_q = orientation(a, b, c, q)
    if side_of_p != side_of_q:
        return _line_meets(p, q, triangle)
    return side_of_p == 0 and triangles_meet((p, q, q), triangle)


@helper
def beyond_plane(triangle: Triangle, other: Triangle, distance: float) -> bool:
    """Return whether `other` surely lies over `distance` metres to one side of a triangle's plane, as most do."""
    u = sub(triangle[1], triangle[0])
    v = sub(triangle[2], triangle[0])
    normal = cross(u, v)
    p = sub(other[0], triangle[0])
    q = sub(other[1], triangle[0])
    r = sub(other[2], triangle[0])
    # The heights and their limit are all scaled by the normal's length.
    limit = DETERMINANT_ERROR * _l1_norm(u) * _l1_norm(v) * (_l1_norm(p) + _l1_norm(q) + _l1_norm(r))
    if distance > 0:
        limit += distance * norm(normal)
    heights = dot(normal, p), dot(normal, q), dot(normal, r)
    is_above = (heights[0] > limit) & (heights[1] > limit) & (heights[2] > limit)
    is_below = (heights[0] < -limit) & (heights[1] < -limit) & (heights[2] < -limit)
    return is_above | is_below


@helper
def _line_meets(p: Vec, q: Vec, triangle: Triangle) -> bool:
    """Return whether the line pq, which is not parallel to a triangle's plane, passes through the triangle."""
    # A line that misses passes one edge on the left and another on the right.
    passes_left = False
    passes_right = False
    for i in range(3):
        side = orientation(p, q, triangle[i], triangle[(i + 1) % 3])
        passes_left |= side > 0
        passes_right |= side < 0
    return not (passes_left and passes_right)


@helper
def _has_separating_edge(triangle: Triangle, other: Triangle) -> bool:
    """Return whether an edge of a triangle has all of the coplanar `other` strictly beyond it."""
    # With any point off the plane, an edge spans a wall, and the predicate in space tells the sides of that wall.
    apex = triangle[0]
    for k in range(3):
        apex = add(triangle[0], UNIT_AXES[k])
        if orientation(triangle[0], triangle[1], triangle[2], apex) != 0:
            break
    for i in range(3):
        a = triangle[i]
        b = triangle[(i + 1) % 3]
        inner_side = orientation(a, b, apex, triangle[(i + 2) % 3])
        num_beyond = 0
        for k in range(3):
            num_beyond += orientation(a, b, apex, other[k]) * inner_side < 0
        if num_beyond == 3:
            return True
    return False


@helper
def orientation(a: Vec, b: Vec, c: Vec, d: Vec) -> int:
    """Return 1 if d is in front of the counter-clockwise triangle abc, -1 if it is behind, and 0 if in its plane."""
    u = sub(b, a)
    v = sub(c, a)
    w = sub(d, a)
    determinant = dot(cross(u, v), w)
    if abs(determinant) > DETERMINANT_ERROR * _l1_norm(u) * _l1_norm(v) * _l1_norm(w):
        return 1 if determinant > 0 else -1
    return _exact_orientation(a, b, c, d)


@helper
def _l1_norm(a: Vec) -> float:
    return abs(a[0]) + abs(a[1]) + abs(a[2])


@helper
def _exact_orientation(a: Vec, b: Vec, c: Vec, d: Vec) -> int:
    """Return the sign of det(b - a, c - a, d - a) with no rounding.

    Differences would round, so it is expanded as det(b, c, d) - det(a, c, d) + det(a, b, d) - det(a, b, c). That has
    24 products of three coordinates, and each of those is exactly a sum of four doubles.
    """
    expansion = stack_buffer()
    length = int64(0)
    for minor in range(4):
        p = b if minor < 1 else a
        q = c if minor < 2 else b
        r = d if minor < 3 else c
        for permutation in range(6):
            # The term is p[i] q[j] r[k]. Swapping j and k makes the permutation odd.
            i, is_odd = divmod(permutation, 2)
            j = (i + 1 + is_odd) % 3
            k = (i + 2 - is_odd) % 3
            sign = -1.0 if (minor + is_odd) % 2 else 1.0
            halves = _two_product(sign * q[j], r[k])
            for part in range(4):
                quarters = _two_product(halves[part // 2], p[i])
                length = _grow_expansion(expansion, length, quarters[part % 2])
    if length == 0:
        return 0
    return 1 if expansion[length - 1] > 0 else -1


@helper
def _two_product(a: float, b: float) -> tuple[float, float]:
    """Return the rounded product of two numbers and its rounding error, whose sum is exact (Shewchuk's Two-Product)."""
    high_a = SPLITTER * a - (SPLITTER * a - a)
    high_b = SPLITTER * b - (SPLITTER * b - b)
    low_a = a - high_a
    low_b = b - high_b
    product = a * b
    return product, low_a * low_b - (((product - high_a * high_b) - low_a * high_b) - high_a * low_b)


@helper
def _grow_expansion(expansion: NDArray, length: int, value: float) -> int:
    """Add a number to an expansion in place, dropping zeros, and return its new length (Shewchuk's Grow-Expansion)."""
    kept = 0
    for i in range(length):
        # This is Knuth's Two-Sum: total + error is exactly value + expansion[i].
        total = value + expansion[i]
        absorbed = total - value
        error = (value - (total - absorbed)) + (expansion[i] - absorbed)
        value = total
        if error != 0:
            expansion[kept] = error
            kept += 1
    if value != 0:
        expansion[kept] = value
        kept += 1
    return kept
