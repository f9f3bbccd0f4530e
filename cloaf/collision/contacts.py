"""Near contacts: where two triangles that do not meet come closest.

A *contact* is five integers: its kind, and then four vertices. They are a vertex and a face's corners, or the ends of
two edges. The distance between two triangles is the least of fifteen such contacts, six of the first kind and nine of
the second. Each contact's distance is differentiable, which the distance between the triangles is not.
"""

from typing import NamedTuple

from numpy.typing import NDArray

from cloaf.body.vectors import Vec, add, cross, dot, norm, row, scale, sub
from cloaf.collision.triangles import Triangle, triangle_of
from cloaf.native import helper, int64

Contact = tuple[int, int, int, int, int]
Points = tuple[Vec, Vec, Vec, Vec]
Weights = tuple[float, float, float, float]
"""The barycentric weights of a contact's two closest points, with those of the second point negated."""

VERTEX_FACE = 0
EDGE_EDGE = 1
MAX_NEW_CONTACTS = 24
"""So many contacts may join a descent after one test."""
TIE_M = 1e-13
"""Distances this close are a tie, which the first wins. Were rounding to decide, a descent would not be continuous."""
KEY_DIRECTION = (5e-10, 3e-10, 2e-10)
"""A contact's key grows by about a nanometre for each metre of its position along this arbitrary direction."""
HUGE = 1e300
TINY = 1e-300


class Spacing(NamedTuple):
    """A gap that surfaces must keep between them, unless they lie in the same zone. Zone 0 means no zone."""

    gap: float  # metres
    zones: NDArray  # (V,)
    group_zones: NDArray  # (G,) 0 unless all of a group lies in one zone


@helper
def required_gap(gap: float, zones: NDArray, first: int, second: int) -> float:
    """Return the gap in metres that two vertices, or two groups, must keep."""
    return 0.0 if zones[first] > 0 and zones[first] == zones[second] else gap


@helper
def closest_contact(
    vertices: NDArray, faces: NDArray, face: int, other_face: int, reach: float
) -> tuple[Contact, float]:
    """Return the shortest of the fifteen contacts between two faces, and its `contact_key`.

    If they are over `reach` metres apart, it may be any other that is longer.
    """
    triangle = triangle_of(vertices, faces, face)
    other_triangle = triangle_of(vertices, faces, other_face)
    best_contact = (0, 0, 0, 0, 0)
    best_distance = HUGE
    best_key = HUGE
    for index in range(15):
        contact = _nth_contact(faces, face, other_face, index)
        kind, a, b, c, d = contact
        points = contact_points(vertices, a, b, c, d)
        offset, weights = separation(kind, points)
        distance = norm(offset)
        if distance < best_distance - TIE_M:
            best_contact = contact
            best_distance = distance
            best_key = contact_key(points, offset, weights)
            # No contact is shorter than the gap between the faces along any direction, which mostly ends the search.
            if _gap_along(triangle, other_triangle, offset) > distance * min(distance - TIE_M, reach):
                break
    return best_contact, best_key


@helper
def _gap_along(triangle: Triangle, other: Triangle, direction: Vec) -> float:
    """Return the gap between two triangles along a direction, times its length. It is negative if they overlap."""
    heights = dot(triangle[0], direction), dot(triangle[1], direction), dot(triangle[2], direction)
    other_heights = dot(other[0], direction), dot(other[1], direction), dot(other[2], direction)
    return max(min(heights) - max(other_heights), min(other_heights) - max(heights))


@helper
def contact_points(vertices: NDArray, a: int, b: int, c: int, d: int) -> Points:
    """Return where a contact's four vertices are."""
    return row(vertices, a), row(vertices, b), row(vertices, c), row(vertices, d)


@helper
def _nth_contact(faces: NDArray, face: int, other_face: int, index: int) -> Contact:
    """Return one of the fifteen contacts of two faces, spelled the same from whichever faces it is reached."""
    if index < 6:
        vertex = int64(faces[face if index < 3 else other_face, index % 3])
        base = other_face if index < 3 else face
        return VERTEX_FACE, vertex, int64(faces[base, 0]), int64(faces[base, 1]), int64(faces[base, 2])
    i, j = divmod(index - 6, 3)
    edge = _sorted_edge(faces, face, i)
    other_edge = _sorted_edge(faces, other_face, j)
    if edge[0] > other_edge[0]:
        return EDGE_EDGE, other_edge[0], other_edge[1], edge[0], edge[1]
    return EDGE_EDGE, edge[0], edge[1], other_edge[0], other_edge[1]


@helper
def _sorted_edge(faces: NDArray, face: int, corner: int) -> tuple[int, int]:
    """Return the two vertices of the edge that leaves a face's corner, with the lower index first."""
    a = int64(faces[face, corner])
    b = int64(faces[face, (corner + 1) % 3])
    return (a, b) if a < b else (b, a)


@helper
def separation(kind: int, points: Points) -> tuple[Vec, Weights]:
    """Return the shortest vector from a contact's second side to its first, and each vertex's weight in that vector."""
    weights = _vertex_face_weights(points) if kind == VERTEX_FACE else _edge_edge_weights(points)
    return _weighted_sum(points, weights), weights


@helper
def contact_key(points: Points, offset: Vec, weights: Weights) -> float:
    """Return a contact's distance in metres, changed by a nanometre or so according to its position.

    Keys sort contacts by distance, and also identify them. Contacts that end on a shared edge or vertex are one and
    the same, though they are spelled differently, and their equal keys give them away.
    """
    magnitudes = abs(weights[0]), abs(weights[1]), abs(weights[2]), abs(weights[3])
    return norm(offset) + dot(_weighted_sum(points, magnitudes), KEY_DIRECTION)


@helper
def _weighted_sum(points: Points, weights: Weights) -> Vec:
    first_two = add(scale(points[0], weights[0]), scale(points[1], weights[1]))
    last_two = add(scale(points[2], weights[2]), scale(points[3], weights[3]))
    return add(first_two, last_two)


@helper
def _nearest_on_segment(point: Vec, a: Vec, b: Vec) -> float:
    """Return the t in [0, 1] for which a + t (b - a) is nearest to a point."""
    edge = sub(b, a)
    t = dot(sub(point, a), edge) / max(dot(edge, edge), TINY)
    return min(max(t, 0.0), 1.0)


@helper
def _vertex_face_weights(points: Points) -> Weights:
    """Return the weights of a point p and of the nearest point to it on the triangle abc."""
    p, a, b, c = points
    normal = cross(sub(b, a), sub(c, a))
    # u, v and the rest of the total are the barycentric coordinates of p's projection, before they are normalised.
    total = dot(normal, normal)
    u = dot(cross(sub(b, p), sub(c, p)), normal)
    v = dot(cross(sub(c, p), sub(a, p)), normal)
    if total > 0 and min(u, v, total - u - v) >= 0:
        return 1.0, -u / total, -v / total, (u + v) / total - 1

    # The projection falls outside, so the nearest point lies on an edge.
    best_weights = (1.0, -1.0, 0.0, 0.0)
    best_squared_distance = HUGE
    for k in range(3):
        start = points[1 + k]
        end = points[1 + (k + 1) % 3]
        t = _nearest_on_segment(p, start, end)
        offset = sub(sub(p, start), scale(sub(end, start), t))
        if dot(offset, offset) < best_squared_distance:
            best_squared_distance = dot(offset, offset)
            weights_by_edge = (1.0, t - 1, -t, 0.0), (1.0, 0.0, t - 1, -t), (1.0, -t, 0.0, t - 1)
            best_weights = weights_by_edge[k]
    return best_weights


@helper
def _edge_edge_weights(points: Points) -> Weights:
    """Return the weights of the nearest points a + s (b - a) and c + t (d - c) of two segments."""
    a, b, c, d = points
    normal = cross(sub(b, a), sub(d, c))
    s = dot(cross(sub(c, a), sub(d, c)), normal) / max(dot(normal, normal), TINY)
    # That s is for endless lines. Clamping it, and projecting there and back, gives the answer for segments.
    s = min(max(s, 0.0), 1.0)
    t = _nearest_on_segment(add(a, scale(sub(b, a), s)), c, d)
    s = _nearest_on_segment(add(c, scale(sub(d, c), t)), a, b)
    return 1 - s, s, t - 1, -t


@helper
def add_nearest_contacts(
    contacts: NDArray, keys: NDArray, count: int, candidates: NDArray, candidate_keys: NDArray, max_distance: float
) -> int:
    """Append the nearest few candidates (P, 5) to the first `count` contacts, none twice, and return the new count.

    Only candidates within `max_distance` metres are taken. `candidate_keys` (P,) is overwritten.
    """
    capacity = min(count + MAX_NEW_CONTACTS, len(contacts))
    for k in range(count):
        _strike_out(candidate_keys, keys[k])
    while count < capacity:
        nearest = -1
        nearest_key = max_distance
        for i in range(len(candidate_keys)):
            if candidate_keys[i] < nearest_key - TIE_M:
                nearest = i
                nearest_key = candidate_keys[i]
        if nearest < 0:
            break
        for i in range(5):
            contacts[count, i] = candidates[nearest, i]
        keys[count] = nearest_key
        count += 1
        _strike_out(candidate_keys, nearest_key)
    return count


@helper
def _strike_out(candidate_keys: NDArray, key: float) -> None:
    """Put the candidates that are the same contact as `key` out of reach."""
    for i in range(len(candidate_keys)):
        candidate_keys[i] = HUGE if abs(candidate_keys[i] - key) < TIE_M else candidate_keys[i]
