"""The equations of `CollisionLoss`'s terms, for each body of a batch.

Points are (N, 3, S) here, with their coordinates before their index, as the flow keeps them.
"""

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from cloaf.body.model import PosedBody
from cloaf.body.skinning import SkinnedPoints, blend
from cloaf.flow.contacts.model import ContactModel
from cloaf.flow.kinematics import PosedSkeletons, Skeletons, pick, without_root
from cloaf.flow.rows import where_rows
from cloaf.occupancy.coap.network import Coap

CLOAF_EPS_M = 1e-4
DRIFT_EPS_M = 1e-3
"""Below these two distances, their terms are quadratic and not linear."""
DRIFT_SCALE_M = 0.01
"""Beyond this distance, the drift grows as its logarithm."""
TOUCH_LOGIT = 0.5
"""COAP's surface is uncertain by about this much, which is under a millimetre with the shipped weights."""
TEMPERATURE = 4.0
"""The plain sigmoid saturates within 5 mm. A few shallow points would then have all of the gradient."""


def cloaf_loss(
    model: ContactModel,
    rotations: Float[Tensor, "N J 3 3"],
    corrected: Float[Tensor, "N J 3 3"],
    betas: Float[Tensor, "N B"],
) -> Float[Tensor, " N"]:
    """Return L_cloaf = |x - CLOAF(x)| (CLOAF, section 4.3), as the mean distance in metres over sampled vertices.

    The poses and their corrections must have the identity for their root, as must the rotations of `coap_loss`.
    """
    # Skinning both as one batch takes half the kernels.
    both, _ = _skin(model, model.samples, torch.cat([rotations, corrected]), betas.repeat(2, 1))
    vertices, corrected_vertices = both.chunk(2)
    distances = _mean_distances(vertices, corrected_vertices, CLOAF_EPS_M)
    # A pose that the flow left alone costs exactly nothing, whatever the rounding.
    is_moved = (rotations != corrected).flatten(1).any(dim=1)
    return where_rows(is_moved, distances, 0.0)


def coap_loss(
    coap: Coap,
    model: ContactModel,
    rotations: Float[Tensor, "N J 3 3"],
    betas: Float[Tensor, "N B"],
    vertex_ids: Int[Tensor, "N C"],
    face_ids: Int[Tensor, "N C"],
    is_inside: Bool[Tensor, "N C"],
) -> Float[Tensor, " N"]:
    """Return L_coap (COAP, equation 9), from the occupancy of some vertices in the parts that own some faces.

    The paper samples points where two parts' boxes overlap. Here the flow's search has chosen a fixed number of
    vertices, those deepest under a far part of the skin. Only the ones that it found inside count.
    """
    vertices, skeletons = _skin(model, model.mesh, rotations, betas)
    orientations, joints = skeletons.frames[:, :, :3].split([3, 1], dim=3)
    bodies = PosedBody(vertices.mT.contiguous(), joints.squeeze(3), orientations)

    query_points = pick(vertices, vertex_ids).mT
    parts = coap.part_of_face[face_ids].clamp_min(0)  # SMPL-X's eyeballs belong to no part.
    logits = coap.logits_in_parts(bodies, query_points, parts)
    # This is 2 sigmoid - 1, which is zero on the surface and one deep inside.
    occupancy = ((logits - TOUCH_LOGIT) / (2 * TEMPERATURE)).tanh()
    overlap = (is_inside * occupancy.relu()).sum(dim=1)
    return overlap.log1p()  # The logarithm keeps one deep collision from ruling a batch.


def drift_loss(
    model: ContactModel,
    rotations: Float[Tensor, "N J 3 3"],
    betas: Float[Tensor, "N B"],
    initial_rotations: Float[Tensor, "N J 3 3"],
    initial_betas: Float[Tensor, "N C"],
) -> Float[Tensor, " N"]:
    """Return how far each body has drifted from the initial one, in metres. The paper has no such term.

    That is s log(1 + d / s), where d is the mean distance between their vertices, about their pelvises. It grows ever
    more slowly, so moving a few colliding bodies far costs less than moving all bodies a little.
    """
    vertices = _vertices_about_pelvis(model, rotations, betas)
    initial_vertices = _vertices_about_pelvis(model, initial_rotations, initial_betas)
    distances = _mean_distances(vertices, initial_vertices, DRIFT_EPS_M)
    return DRIFT_SCALE_M * (distances / DRIFT_SCALE_M).log1p()


def _vertices_about_pelvis(model: ContactModel, rotations: Tensor, betas: Tensor) -> Float[Tensor, "N 3 S"]:
    """Return the sampled vertices in metres from the pelvis, with the root's rotation."""
    vertices, _ = _skin(model, model.samples, without_root(rotations), betas)
    return rotations[:, 0] @ vertices


def _mean_distances(points: Float[Tensor, "N 3 S"], others: Float[Tensor, "N 3 S"], eps: float) -> Float[Tensor, " N"]:
    """Return the mean distance between each body's corresponding points, in their unit."""
    squared_distances = (points - others).square().sum(dim=1)
    # A plain norm would give the rounding noise of unmoved limbs a gradient of full size. Charbonnier's is smooth at 0.
    distances = (squared_distances + eps**2).sqrt() - eps
    return distances.mean(dim=1)


def _skin(
    model: ContactModel, points: SkinnedPoints, rotations: Tensor, betas: Tensor
) -> tuple[Float[Tensor, "N 3 S"], PosedSkeletons]:
    """Return some points of the skin as SMPL poses them, in metres from the pelvis, and the posed skeletons."""
    rest_joints = points.rest_joints(betas)
    skeletons = Skeletons.of(model.tree, rotations, rest_joints).pose(model.tree)
    rest_points = points.corrected(points.shaped(betas), rotations)
    return blend(rest_points, points.weights, skeletons.skinning), skeletons
