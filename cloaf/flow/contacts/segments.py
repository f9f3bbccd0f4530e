"""The pieces of a body that the flow keeps apart, and the skin on them that can be touched."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from cloaf.body.model import Body

SEGMENTS = ((20,), (21,), (18,), (19,), (16,), (17,), (12, 15), (4, 7), (5, 8), (1,), (2,))
"""The joints that start each segment. What no segment claims is the trunk, which comes last."""
HEAD = SEGMENTS.index((12, 15))
TRUNK = len(SEGMENTS)


def segments_of_joints(parents: NDArray[np.int64]) -> NDArray[np.int64]:
    """Return each joint's segment, (J,)."""
    started = {joint: segment for segment, joints in enumerate(SEGMENTS) for joint in joints}
    segments = np.full(len(parents), TRUNK)
    for joint in range(1, len(parents)):
        segments[joint] = started.get(joint, segments[parents[joint]])
    return segments


def segments_of_vertices(body: Body) -> NDArray[np.int64]:
    """Return each vertex's segment, (V,)."""
    return segments_of_joints(body.parents)[body.weights.argmax(axis=1)]


def exposed_vertices(body: Body, probe: float, head_probe: float) -> tuple[NDArray[np.int64], NDArray]:
    """Return the template's vertices that a ball of some radius in metres can touch, and their normals."""
    a, b, c = body.template[body.faces].swapaxes(0, 1)
    normals = np.zeros_like(body.template)
    np.add.at(normals, body.faces, np.cross(b - a, c - a)[:, None])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-12)
    radii = np.where(segments_of_vertices(body) == HEAD, head_probe, probe)
    distances, _ = KDTree(body.template).query(body.template + radii[:, None] * normals)
    vertex_ids = np.flatnonzero(distances > 0.8 * radii)
    return vertex_ids, normals[vertex_ids]
