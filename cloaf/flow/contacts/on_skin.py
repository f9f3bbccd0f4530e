"""Contacts on the skin itself, each between a vertex and a face. They tell touching from crossing to a millimetre.

The search runs with no gradient, and always gives the same number of pairs. Only those pairs are then skinned with one.
"""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import embedding

from cloaf.body.skinning import blend
from cloaf.flow.contacts.model import ContactModel
from cloaf.flow.contacts.patches import Patches
from cloaf.flow.contacts.record import Contacts
from cloaf.flow.kinematics import PosedSkeletons, pick

PATCH_PAIRS = 64
CONTACTS_PER_PATCH = 2
RADIUS_SHARE = 0.5
"""Two patches count as nearer than their centres by this share of their radii."""
FACING_M = 0.011
"""In the search for a vertex's nearest face, a unit of difference from the opposite normal counts as this far."""
SIDEWAYS_RADII = 1.3
SIDEWAYS_SLOPE = 0.35
"""A vertex is over a face within so many of the face's radii, and further out by this share of its height."""
FACING_COSINE = 0.1
DEEPEST_M = 0.025
"""The nearest face says little about the way out of anything deeper."""
SURE_RADII = 0.6
"""A face's plane stands for the skin to a fraction of a millimetre only within this share of its radius."""
NO_CONTACT_M = 1.0

HUBER_M = 0.002
"""Past this depth a contact's force stops growing, so that contacts which pull against each other throw no limb."""


class SkinPairs(NamedTuple):
    """C pairs of a vertex and a face in each body."""

    vertex_ids: Int[Tensor, "N C"]
    face_ids: Int[Tensor, "N C"]
    is_contact: Bool[Tensor, "N C"]
    """False for the pairs that only fill the table."""
    is_inside: Bool[Tensor, "N C"]
    """Whether the vertex lies under its face."""
    least_gap: Float[Tensor, " N"]
    """The least gap in metres among the pairs that are well away from any crease. It is negative where they cross."""


@torch.no_grad()
def find_pairs(patches: Patches, vertices: Float[Tensor, "N 3 V"]) -> SkinPairs:
    """Return the vertices that lie deepest under a far part of the skin, or nearest to one, each with its face."""
    own, other = _nearest_patches(patches, vertices)
    own_corners = embedding(own, patches.corners.flatten(1)).unflatten(2, (3, -1))
    other_corners = embedding(other, patches.nearby_corners.flatten(1)).unflatten(2, (3, -1))
    own_triangles = pick(vertices, own_corners)
    other_triangles = pick(vertices, other_corners)
    points = own_triangles[:, :, :, 0]
    centroids = other_triangles.mean(dim=3)
    normals = _unit_normals(*own_triangles.unbind(3))
    face_normals = _unit_normals(*other_triangles.unbind(3))

    nearest = _nearest_facing(points, normals, centroids, face_normals)
    vertex_ids = own_corners[:, :, 0]
    face_ids = embedding(other, patches.nearby_faces).gather(2, nearest)
    nearest = nearest[:, None].expand_as(points)
    offsets = points - centroids.gather(3, nearest)
    face_normals = face_normals.gather(3, nearest)

    gaps = torch.linalg.vecdot(offsets, face_normals, dim=1)
    sideways = offsets.square().sum(dim=1).addcmul(gaps, gaps, value=-1).abs().sqrt()
    face_radii = patches.face_radii[face_ids]
    far_corners = patches.is_far[vertex_ids[..., None], embedding(face_ids, patches.faces)].sum(dim=3)
    is_over_face = sideways < torch.add(SIDEWAYS_RADII * face_radii, gaps.abs(), alpha=SIDEWAYS_SLOPE)
    is_facing = torch.linalg.vecdot(normals, face_normals, dim=1) < FACING_COSINE
    # A face with one corner in the crease still pushes, because a crossing ends somewhere between two vertices.
    is_contact = is_over_face & is_facing & (gaps > -DEEPEST_M) & (far_corners > 0)
    gaps = gaps.masked_fill(~is_contact, NO_CONTACT_M)
    is_unsure = (far_corners < 3) | (sideways > SURE_RADII * face_radii)
    least_gap = gaps.masked_fill(is_unsure, NO_CONTACT_M).amin(dim=(1, 2))

    gaps, deepest = gaps.topk(CONTACTS_PER_PATCH, largest=False)
    return SkinPairs(
        vertex_ids=vertex_ids.gather(2, deepest).flatten(1),
        face_ids=face_ids.gather(2, deepest).flatten(1),
        is_contact=gaps.flatten(1) < NO_CONTACT_M,
        is_inside=gaps.flatten(1) < 0,
        least_gap=least_gap,
    )


def _nearest_patches(
    patches: Patches, vertices: Float[Tensor, "N 3 V"]
) -> tuple[Int[Tensor, "N K"], Int[Tensor, "N K"]]:
    """Return the K patches that are nearest to a far part of the skin, and for each the patch that it is near."""
    members = patches.corners[:, 0]
    centres = vertices.index_select(2, members.flatten()).unflatten(2, members.shape).mean(dim=3)
    squared_norms = centres.square().sum(dim=1)
    # |a - b|^2 = |a|^2 + |b|^2 - 2 a.b, of which the first term does not decide which b is nearest.
    partial = torch.baddbmm(patches.excluded, centres.mT, centres, alpha=-2).add_(squared_norms[:, None])
    partial, neighbours = partial.min(dim=2)
    distances = (partial + squared_norms).abs().sqrt()
    distances = distances.sub(patches.radii + patches.radii[neighbours], alpha=RADIUS_SHARE)
    own = distances.topk(min(PATCH_PAIRS, len(members)), largest=False).indices
    return own, neighbours.gather(1, own)


def _nearest_facing(
    points: Float[Tensor, "N 3 K P"],
    normals: Float[Tensor, "N 3 K P"],
    centroids: Float[Tensor, "N 3 K R"],
    face_normals: Float[Tensor, "N 3 K R"],
) -> Int[Tensor, "N K P"]:
    """Return the face that minimises |p - c|^2 + FACING_M^2 |n + m|^2 for each point p with its normal n.

    By distance alone, the belly would leave a hand that is sunk into it through the back of the hand.
    """
    queries = torch.cat([points, normals * -(FACING_M**2)], dim=1).permute(0, 2, 3, 1).flatten(0, 1)
    keys = torch.cat([centroids, face_normals], dim=1).transpose(1, 2).flatten(0, 1)
    squared_norms = centroids.square().sum(dim=1).flatten(0, 1)[:, None]
    costs = torch.baddbmm(squared_norms, queries, keys, alpha=-2)
    return costs.min(dim=2).indices.view_as(points[:, 0])


def _unit_normals(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    """Return the normals (N, 3, ...) of triangles with corners of that shape. A triangle with no area has zero."""
    normals = torch.linalg.cross(b - a, c - a, dim=1)
    return normals * (normals.square().sum(dim=1, keepdim=True) + 1e-20).rsqrt()


def skin_contacts(
    model: ContactModel, pairs: SkinPairs, rest: Float[Tensor, "N 3 V"], posed: PosedSkeletons, clearance: float
) -> Contacts:
    """Return the pairs as contacts that ask for a gap of `clearance` metres, differentiably in the pose and shape."""
    face_corners = embedding(pairs.face_ids, model.patches.faces)
    corner_ids = torch.cat([pairs.vertex_ids[:, None], face_corners.mT], dim=1).flatten(1)
    corner_weights = embedding(corner_ids, model.mesh.weights)
    points, a, b, c = blend(pick(rest, corner_ids), corner_weights, posed.skinning).chunk(4, dim=2)
    normals = _unit_normals(a, b, c)
    depths = clearance + torch.linalg.vecdot(a - points, normals, dim=1)
    weights = pairs.is_contact * HUBER_M / (HUBER_M + depths.relu())
    vertex_weights, face_weights, _, _ = corner_weights.chunk(4, dim=1)
    shares = (vertex_weights - face_weights) @ model.tree.carried
    return Contacts(points, normals, shares, depths, weights)
