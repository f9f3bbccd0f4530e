"""Near contacts: where two triangles that do not meet come closest.

A contact is a row of five integers: its kind, then four vertices. The distance between two triangles is the least of
fifteen such contacts, and each one's distance is differentiable, which the distance between triangles is not.
"""

from typing import NamedTuple

from numpy.typing import NDArray

from cloaf.body.vectors import Vec, add, cross, dot, norm, row, scale, sub
from cloaf.native import helper, int64

VERTEX_FACE = 0
EDGE_EDGE = 1
NEW_CONTACTS = 24
SAME_M = 1e-13
"""Gaps this close are a tie, which the first wins. Were rounding to decide, the flow would not be continuous."""
Shares = tuple[float, float, float, float]
Points = tuple[Vec, Vec, Vec, Vec]
Contact = tuple[int, int, int, int, int]


class Spacing(NamedTuple):
    """A gap that surfaces must keep, unless they lie in one zone. Zone 0 is none."""

    gap: float  # metres
    zones: NDArray  # (V,)
    group_zones: NDArray  # (G,) 0 unless all of a group lies in one


@helper
def clearance(gap: float, zones: NDArray, one: int, other: int) -> float:
    return 0.0 if zones[one] > 0 and zones[one] == zones[other] else gap


@helper
def _along(point: Vec, a: Vec, b: Vec) -> float:
    edge = sub(b, a)
    return min(max(dot(sub(point, a), edge) / max(dot(edge, edge), 1e-300), 0.0), 1.0)


@helper
def _combine(points: Points, shares: Shares) -> Vec:
    first = add(scale(points[0], shares[0]), scale(points[1], shares[1]))
    return add(first, add(scale(points[2], shares[2]), scale(points[3], shares[3])))


@helper
def _vertex_face(points: Points) -> Shares:
    p, a, b, c = points
    normal = cross(sub(b, a), sub(c, a))
    area = dot(normal, normal)
    u, v = dot(cross(sub(b, p), sub(c, p)), normal), dot(cross(sub(c, p), sub(a, p)), normal)
    if area > 0 and min(u, v, area - u - v) >= 0:
        return 1.0, -u / area, -v / area, (u + v) / area - 1
    best, least = (1.0, -1.0, 0.0, 0.0), 1e300
    for k in range(3):
        first, second = points[1 + k], points[1 + (k + 1) % 3]
        t = _along(p, first, second)
        offset = sub(sub(p, first), scale(sub(second, first), t))
        if dot(offset, offset) < least:
            best, least = ((1.0, t - 1, -t, 0.0), (1.0, 0.0, t - 1, -t), (1.0, -t, 0.0, t - 1))[k], dot(offset, offset)
    return best


@helper
def _edge_edge(points: Points) -> Shares:
    a, b, c, d = points
    normal = cross(sub(b, a), sub(d, c))
    s = min(max(dot(cross(sub(c, a), sub(d, c)), normal) / max(dot(normal, normal), 1e-300), 0.0), 1.0)
    t = _along(add(a, scale(sub(b, a), s)), c, d)
    s = _along(add(c, scale(sub(d, c), t)), a, b)
    return 1 - s, s, t - 1, -t


@helper
def separation(kind: int, points: Points) -> tuple[Vec, Shares]:
    """The shortest vector between a contact's two sides, and the share of each of its vertices in that vector."""
    shares = _vertex_face(points) if kind == VERTEX_FACE else _edge_edge(points)
    return _combine(points, shares), shares


@helper
def rank_of(points: Points, offset: Vec, shares: Shares) -> float:
    """A contact's length in metres, changed by a nanometre for each metre of its place.

    Contacts that end on a shared edge or vertex are one and the same, and their equal ranks give them away.
    """
    place = _combine(points, (abs(shares[0]), abs(shares[1]), abs(shares[2]), abs(shares[3])))
    return norm(offset) + dot(place, (5e-10, 3e-10, 2e-10))


@helper
def _candidate(faces: NDArray, f: int, g: int, which: int) -> Contact:
    """One of the fifteen contacts of two faces, spelled the same from whichever faces it is reached."""
    if which < 6:
        tip, base = (f, g) if which < 3 else (g, f)
        a, b, c = int64(faces[base, 0]), int64(faces[base, 1]), int64(faces[base, 2])
        return VERTEX_FACE, int64(faces[tip, which % 3]), a, b, c
    i, j = divmod(which - 6, 3)
    a, b = int64(faces[f, i]), int64(faces[f, (i + 1) % 3])
    c, d = int64(faces[g, j]), int64(faces[g, (j + 1) % 3])
    if min(a, b) > min(c, d):
        a, b, c, d = c, d, a, b
    return EDGE_EDGE, min(a, b), max(a, b), min(c, d), max(c, d)


@helper
def closest(vertices: NDArray, faces: NDArray, f: int, g: int) -> tuple[Contact, float]:
    """The shortest contact of two faces, and its rank."""
    best, least, best_rank = (0, 0, 0, 0, 0), 1e300, 1e300
    for which in range(15):
        contact = _candidate(faces, f, g, which)
        points = (
            row(vertices, contact[1]),
            row(vertices, contact[2]),
            row(vertices, contact[3]),
            row(vertices, contact[4]),
        )
        offset, shares = separation(contact[0], points)
        if norm(offset) < least - SAME_M:
            best, least, best_rank = contact, norm(offset), rank_of(points, offset, shares)
    return best, best_rank


@helper
def add_nearest(known: NDArray, ranks: NDArray, size: int, found: NDArray, offers: NDArray, reach: float) -> int:
    """Add to `size` known contacts the nearest few of those found within reach, none twice; give the new size.

    `offers` holds the ranks of those found, and is used up.
    """
    last = min(size + NEW_CONTACTS, len(known))
    for k in range(size):
        for i in range(len(offers)):
            offers[i] = 1e300 if abs(offers[i] - ranks[k]) < SAME_M else offers[i]
    while size < last:
        best, least = -1, reach
        for i in range(len(offers)):
            if offers[i] < least - SAME_M:
                best, least = i, offers[i]
        if best < 0:
            break
        for k in range(5):
            known[size, k] = found[best, k]
        ranks[size] = least
        size += 1
        for i in range(len(offers)):
            offers[i] = 1e300 if abs(offers[i] - least) < SAME_M else offers[i]
    return size
