"""Near contacts: where two triangles that do not meet come closest.

A contact is a row of five integers: its kind, then four vertices. The distance between two triangles is the least of
fifteen such contacts, and each one's distance is differentiable, which the distance between triangles is not.
"""

import numpy as np
from numpy.typing import NDArray

from cloaf.body.vectors import Vec, add, cross, dot, norm, row, scale, sub
from cloaf.native import int64, kernel, tight

VERTEX_FACE = 0
EDGE_EDGE = 1
SAME_M = 1e-13
"""Gaps this close are a tie, which the first wins. Were rounding to decide, the flow would not be continuous."""
Shares = tuple[float, float, float, float]
Points = tuple[Vec, Vec, Vec, Vec]
Contact = tuple[int, int, int, int, int]


@tight
def _along(point: Vec, a: Vec, b: Vec) -> float:
    edge = sub(b, a)
    return min(max(dot(sub(point, a), edge) / max(dot(edge, edge), 1e-300), 0.0), 1.0)


@tight
def _combine(points: Points, shares: Shares) -> Vec:
    first = add(scale(points[0], shares[0]), scale(points[1], shares[1]))
    return add(first, add(scale(points[2], shares[2]), scale(points[3], shares[3])))


@tight
def _nearer(points: Points, one: Shares, other: Shares) -> Shares:
    a, b = _combine(points, one), _combine(points, other)
    return one if dot(a, a) <= dot(b, b) else other


@tight
def _vertex_face(points: Points) -> Shares:
    p, a, b, c = points
    normal = cross(sub(b, a), sub(c, a))
    area = dot(normal, normal)
    u, v = dot(cross(sub(b, p), sub(c, p)), normal), dot(cross(sub(c, p), sub(a, p)), normal)
    if area > 0 and min(u, v, area - u - v) >= 0:
        return 1.0, -u / area, -v / area, (u + v) / area - 1
    r, s, t = _along(p, a, b), _along(p, b, c), _along(p, c, a)
    return _nearer(points, _nearer(points, (1.0, r - 1, -r, 0.0), (1.0, 0.0, s - 1, -s)), (1.0, -t, 0.0, t - 1))


@tight
def _edge_edge(points: Points) -> Shares:
    a, b, c, d = points
    normal = cross(sub(b, a), sub(d, c))
    s = min(max(dot(cross(sub(c, a), sub(d, c)), normal) / max(dot(normal, normal), 1e-300), 0.0), 1.0)
    t = _along(add(a, scale(sub(b, a), s)), c, d)
    s = _along(add(c, scale(sub(d, c), t)), a, b)
    return 1 - s, s, t - 1, -t


@tight
def separation(kind: int, points: Points) -> tuple[Vec, Shares]:
    """The shortest vector between a contact's two sides, and the share of each of its vertices in that vector."""
    shares = _vertex_face(points) if kind == VERTEX_FACE else _edge_edge(points)
    return _combine(points, shares), shares


@tight
def contact_at(contacts: NDArray, i: int) -> Contact:
    return contacts[i, 0], contacts[i, 1], contacts[i, 2], contacts[i, 3], contacts[i, 4]


@tight
def gap(vertices: NDArray, contact: Contact) -> float:
    kind, a, b, c, d = contact
    return norm(separation(kind, (row(vertices, a), row(vertices, b), row(vertices, c), row(vertices, d)))[0])


@tight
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


@tight
def _beyond_plane(vertices: NDArray, faces: NDArray, f: int, g: int, reach: float) -> bool:
    a = row(vertices, faces[f, 0])
    normal = cross(sub(row(vertices, faces[f, 1]), a), sub(row(vertices, faces[f, 2]), a))
    u, v = dot(sub(row(vertices, faces[g, 0]), a), normal), dot(sub(row(vertices, faces[g, 1]), a), normal)
    w = dot(sub(row(vertices, faces[g, 2]), a), normal)
    return max(min(u, v, w), -max(u, v, w)) > reach * norm(normal)


@kernel
def with_contacts(
    known: NDArray, faces: NDArray, vertices: NDArray, pairs: NDArray, reach: float, most: int
) -> NDArray:
    """`known` contacts (K, 5), followed by the closest contact of each pair of faces (P, 2) within `reach` metres.

    None is listed twice, and only the `most` nearest new ones are taken.
    """
    found, gaps, count = np.empty((len(pairs), 5), np.int64), np.empty(len(pairs)), 0
    for i in range(len(pairs)):
        f, g = pairs[i, 0], pairs[i, 1]
        if _beyond_plane(vertices, faces, f, g, reach) or _beyond_plane(vertices, faces, g, f, reach):
            continue
        gaps[count] = reach
        for which in range(15):
            contact = _candidate(faces, f, g, which)
            distance = gap(vertices, contact)
            if distance < gaps[count] - SAME_M:
                gaps[count] = distance
                for k in range(5):
                    found[count, k] = contact[k]
        count += gaps[count] < reach
    result, size = np.concatenate((known, found[:count])), len(known)
    # Contacts that end on a shared edge or vertex are one and the same, and their equal gaps give them away.
    taken = np.concatenate((gaps_of(vertices, known), gaps[:count]))
    for _ in range(count):
        best, least = 0, gaps[:count].min()
        while gaps[best] > least + SAME_M:
            best += 1
        distance, gaps[best] = gaps[best], np.inf
        if size < len(known) + most and not _listed(taken, size, distance):
            for k in range(5):
                result[size, k] = found[best, k]
            taken[size] = distance
            size += 1
    return result[:size]


@tight
def _listed(gaps: NDArray, count: int, distance: float) -> bool:
    hits = 0
    for i in range(count):
        hits += abs(gaps[i] - distance) < SAME_M
    return hits > 0


@kernel
def gaps_of(vertices: NDArray, contacts: NDArray) -> NDArray:
    gaps = np.empty(len(contacts))
    for i in range(len(contacts)):
        gaps[i] = gap(vertices, contact_at(contacts, i))
    return gaps
