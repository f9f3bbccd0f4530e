"""A body's skin in small patches, so that a search for contacts need look at only a few of them closely."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray
from scipy.sparse.csgraph import dijkstra
from torch import Tensor

from cloaf.body.model import Body
from cloaf.collision.surface import near_vertices
from cloaf.collision.topology import connected_graph
from cloaf.flow.contacts.segments import exposed_vertices, segments_of_vertices

PATCH_VERTICES = 24
NEARBY_FACES = 96
PROBE_M = 0.002
HEAD_PROBE_M = 0.03
"""Skin that a ball of this radius cannot reach, as in the mouth, is in no patch."""


class Patches(NamedTuple):
    """M patches of P vertices each, and the R faces on and around each one."""

    corners: Int[Tensor, "M 3 P"]
    """Each of a patch's vertices, and the other two corners of a face at it, which gives its normal."""
    nearby_faces: Int[Tensor, "M R"]
    nearby_corners: Int[Tensor, "M 3 R"]
    radii: Float[Tensor, " M"]
    excluded: Float[Tensor, "M M"]
    """A large number for two patches that lie in one segment or fold into each other, and else zero."""
    faces: Int[Tensor, "F 3"]
    face_radii: Float[Tensor, " F"]
    is_far: Bool[Tensor, "V V"]
    """Whether two vertices are further apart than a crease, as the exact test has it."""


def build_patches(body: Body, crease: float) -> Patches:
    """Return a body's patches, from its template's geometry alone."""
    segments = segments_of_vertices(body)
    exposed, _ = exposed_vertices(body, PROBE_M, HEAD_PROBE_M)
    groups = [
        np.resize(group, PATCH_VERTICES)
        for segment in np.unique(segments[exposed])
        for group in _bisect(exposed[segments[exposed] == segment], body.template)
    ]
    members = np.stack(groups)
    points = body.template[members]
    from_centre = np.linalg.norm(points - points.mean(axis=1, keepdims=True), axis=2)
    middles = members[np.arange(len(members)), from_centre.argmin(axis=1)]

    graph = connected_graph(body.template, body.faces)
    to_faces = dijkstra(graph, indices=middles)[:, body.faces].mean(axis=2)
    nearby_faces = np.argsort(to_faces, axis=1, kind="stable")[:, :NEARBY_FACES]
    is_far = np.unpackbits(~near_vertices(body, crease), axis=1, count=len(body.template), bitorder="little").view(bool)
    is_crease = ~is_far[:, middles][members].any(axis=1)
    is_same_segment = segments[middles, None] == segments[middles]

    triangles = body.template[body.faces]
    arrays = (
        _corners_at(body.faces, members).swapaxes(1, 2),
        nearby_faces,
        body.faces[nearby_faces].swapaxes(1, 2),
        np.linalg.norm(points - body.template[middles, None], axis=2).max(axis=1),
        100.0 * (is_crease | is_same_segment),
        body.faces,
        np.linalg.norm(triangles - triangles.mean(axis=1, keepdims=True), axis=2).max(axis=1),
        is_far,
    )
    return Patches(*(torch.from_numpy(np.array(array, order="C")) for array in arrays))


def _bisect(vertex_ids: NDArray[np.int64], template: NDArray) -> Iterator[NDArray[np.int64]]:
    """Split vertices across their principal axis until they fit a patch, keeping the patches full."""
    if len(vertex_ids) <= PATCH_VERTICES:
        yield vertex_ids
        return
    centred = template[vertex_ids] - template[vertex_ids].mean(axis=0)
    principal_axis = np.linalg.svd(centred, full_matrices=False).Vh[0]
    ordered = vertex_ids[np.argsort(centred @ principal_axis, kind="stable")]
    num_patches = -(-len(vertex_ids) // PATCH_VERTICES)
    cut = PATCH_VERTICES * (num_patches // 2)
    yield from _bisect(ordered[:cut], template)
    yield from _bisect(ordered[cut:], template)


def _corners_at(faces: NDArray[np.int64], vertex_ids: NDArray[np.int64]) -> NDArray[np.int64]:
    """Return the corners (..., 3) of a face at each vertex, in the face's order and starting with that vertex."""
    rotated = np.concatenate([np.roll(faces, shift, axis=1) for shift in range(3)])
    at_vertex = np.zeros((faces.max() + 1, 3), np.int64)
    at_vertex[rotated[:, 0]] = rotated
    return at_vertex[vertex_ids]
