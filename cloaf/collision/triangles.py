"""Whether two triangles meet, decided exactly.

Each sign is computed in floating point with an error bound, and recomputed without rounding when the bound cannot
settle it (Shewchuk, "Adaptive Precision Floating-Point Arithmetic and Fast Robust Geometric Predicates", 1997).
"""

from numpy.typing import NDArray

from cloaf.body.vectors import Vec, add, cross, dot, norm, row, sub
from cloaf.native import helper, int64
from cloaf.simd import scratch

Triangle = tuple[Vec, Vec, Vec]


@helper
def corners(vertices: NDArray, faces: NDArray, face: int) -> Triangle:
    a, b, c = int64(faces[face, 0]), int64(faces[face, 1]), int64(faces[face, 2])
    return row(vertices, a), row(vertices, b), row(vertices, c)


@helper
def _exact_product(a: float, b: float) -> tuple[float, float]:
    """The rounded product and its rounding error."""
    wide_a, wide_b = 134217729.0 * a, 134217729.0 * b
    high_a, high_b = wide_a - (wide_a - a), wide_b - (wide_b - b)
    low_a, low_b = a - high_a, b - high_b
    return a * b, low_a * low_b - (((a * b - high_a * high_b) - low_a * high_b) - high_a * low_b)


@helper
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


@helper
def _exact_side(a: Vec, b: Vec, c: Vec, d: Vec) -> int:
    parts, count = scratch(), int64(0)
    points = a, b, c, d
    for term in range(96):  # the determinant's 24 products of three, each in four exact parts
        left_out, i, swapped = term // 24, term // 8 % 3, term >> 2 & 1
        p, q, r = points[int64(left_out < 1)], points[1 + (left_out < 2)], points[2 + (left_out < 3)]
        sign = -1.0 if (left_out + swapped) & 1 else 1.0
        half = _exact_product(sign * q[(i + 1 + swapped) % 3], r[(i + 2 - swapped) % 3])[term >> 1 & 1]
        count = _accumulate(parts, count, _exact_product(half, p[i])[term & 1])
    return 0 if count == 0 else 1 if parts[count - 1] > 0 else -1


@helper
def _size(a: Vec) -> float:
    return abs(a[0]) + abs(a[1]) + abs(a[2])


@helper
def side(a: Vec, b: Vec, c: Vec, d: Vec) -> int:
    """1 if d is in front of the counter-clockwise triangle abc, -1 if behind it, 0 if in its plane."""
    u, v, w = sub(b, a), sub(c, a), sub(d, a)
    volume = dot(cross(u, v), w)
    if abs(volume) > 1e-15 * _size(u) * _size(v) * _size(w):
        return 1 if volume > 0 else -1
    return _exact_side(a, b, c, d)


@helper
def beyond_plane(plane: Triangle, other: Triangle, reach: float) -> bool:
    """Whether a triangle surely lies further than `reach` from another's plane. Most pairs are settled by this."""
    u, v = sub(plane[1], plane[0]), sub(plane[2], plane[0])
    normal, p, q, r = cross(u, v), sub(other[0], plane[0]), sub(other[1], plane[0]), sub(other[2], plane[0])
    a, b, c = dot(normal, p), dot(normal, q), dot(normal, r)
    error = 1e-15 * _size(u) * _size(v) * (_size(p) + _size(q) + _size(r))
    limit = error + reach * norm(normal) if reach > 0 else error
    return ((a > limit) & (b > limit) & (c > limit)) | ((a < -limit) & (b < -limit) & (c < -limit))


@helper
def edge_meets(p: Vec, q: Vec, triangle: Triangle) -> bool:
    """For an edge that is not wholly on one side of the triangle's plane, nor within it."""
    seen = 0
    for i in range(3):
        seen |= 1 << (1 + side(p, q, triangle[i], triangle[(i + 1) % 3]))
    return seen & 5 != 5


@helper
def _apart_in_plane(one: Triangle, other: Triangle) -> bool:
    """Whether an edge of `one` has all of the coplanar `other` beyond it."""
    apex = one[0]
    for k in range(3):
        apex = add(one[0], (1.0 * (k == 0), 1.0 * (k == 1), 1.0 * (k == 2)))
        if side(one[0], one[1], one[2], apex):
            break
    for i in range(3):
        total = 0
        for k in range(4):
            total += side(one[i], one[(i + 1) % 3], apex, other[k] if k < 3 else one[(i + 2) % 3]) * (
                1 if k < 3 else -9
            )
        if abs(total) == 12:
            return True
    return False


@helper
def triangles_meet(one: Triangle, other: Triangle) -> bool:
    """Whether two closed triangles share a point. Two that both have no area count as meeting."""
    both, flat, apart = (one, other), True, False
    for turn in range(2):
        plane, edges, last = both[turn], both[1 - turn], 0
        for i in range(4):
            now = side(plane[0], plane[1], plane[2], edges[i % 3])
            if i and now != last and edge_meets(edges[i - 1], edges[i % 3], plane):
                return True
            last, flat = now, flat and now == 0
    for turn in range(2 if flat else 0):
        apart |= _apart_in_plane(both[turn], both[1 - turn])
    return flat and not apart


@helper
def segment_meets(p: Vec, q: Vec, triangle: Triangle) -> bool:
    a, b, c = triangle
    one, other = side(a, b, c, p), side(a, b, c, q)
    return edge_meets(p, q, triangle) if one != other else one == 0 and triangles_meet((p, q, q), triangle)
