"""The equations of `CollisionLoss`'s terms, for each body of a batch."""

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from cloaf.body.model import PosedBody
from cloaf.body.skinning import SkinnedPoints, blend
from cloaf.flow.contacts.model import CollisionModel
from cloaf.flow.kinematics import Posed, Skeletons, pick, without_root
from cloaf.flow.rows import where_rows
from cloaf.occupancy.coap.network import Coap

CLOAF_EPS_M, DRIFT_EPS_M = 1e-4, 1e-3
DRIFT_SCALE_M = 0.01
TOUCH_LOGIT = 0.5
"""COAP's surface is uncertain by about this much, which is under a millimetre with the shipped weights."""
TEMPERATURE = 4.0
"""The plain sigmoid saturates within 5 mm. A few shallow points would then have all of the gradient."""


def cloaf_loss(
    model: CollisionModel,
    rotations: Float[Tensor, "N J 3 3"],
    corrected: Float[Tensor, "N J 3 3"],
    betas: Float[Tensor, "N B"],
) -> Float[Tensor, " N"]:
    """Return L_cloaf (CLOAF, section 4.3), the mean vertex distance in metres between poses and their corrections.

    Both must have the identity for their root, as must the rotations of `coap_loss`.
    """
    points, _ = _skinned(model, model.samples, torch.cat([rotations, corrected]), betas.repeat(2, 1))
    vertices, corrected_vertices = points.chunk(2)
    is_moved = (rotations != corrected).flatten(1).any(dim=1)
    return where_rows(is_moved, _mean_distances(vertices, corrected_vertices, CLOAF_EPS_M), 0.0)


def drift_loss(
    model: CollisionModel,
    rotations: Float[Tensor, "N J 3 3"],
    betas: Float[Tensor, "N B"],
    initial_rotations: Float[Tensor, "N J 3 3"],
    initial_betas: Float[Tensor, "N C"],
) -> Float[Tensor, " N"]:
    """Return how far each body has drifted from the initial one, in metres.

    That is s log(1 + d / s), where d is the mean distance between their vertices, about their pelvises. It grows ever
    more slowly, so moving a few colliding bodies far costs less than moving all bodies a little.
    """

    def vertices(rotations: Tensor, betas: Tensor) -> Float[Tensor, "N 3 S"]:
        points, _ = _skinned(model, model.samples, without_root(rotations), betas)
        return rotations[:, 0] @ points

    distances = _mean_distances(vertices(rotations, betas), vertices(initial_rotations, initial_betas), DRIFT_EPS_M)
    return DRIFT_SCALE_M * (distances / DRIFT_SCALE_M).log1p()


def coap_loss(
    coap: Coap,
    model: CollisionModel,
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
    vertices, posed = _skinned(model, model.mesh, rotations, betas)
    orientations, joints = posed.frames[:, :, :3].split([3, 1], dim=3)
    bodies = PosedBody(vertices.mT.contiguous(), joints.squeeze(3), orientations)
    parts = coap.part_of_face[face_ids].clamp_min(0)  # SMPL-X's eyeballs belong to no part.
    logits = coap.logits_in_parts(bodies, pick(vertices, vertex_ids).mT, parts)
    # This is 2 sigmoid - 1, which is zero on the surface and one deep inside.
    occupancy = ((logits - TOUCH_LOGIT) / (2 * TEMPERATURE)).tanh()
    overlap = (is_inside * occupancy.relu()).sum(dim=1)
    return overlap.log1p()  # The logarithm keeps one deep collision from ruling a batch.


def _mean_distances(a: Float[Tensor, "N 3 S"], b: Float[Tensor, "N 3 S"], eps: float) -> Float[Tensor, " N"]:
    squared_distances = (a - b).square().sum(dim=1)
    # A plain norm would give the rounding noise of unmoved limbs a gradient of full size. Charbonnier's is smooth at 0.
    return ((squared_distances + eps**2).sqrt() - eps).mean(dim=1)


def _skinned(
    model: CollisionModel, points: SkinnedPoints, rotations: Tensor, betas: Tensor
) -> tuple[Float[Tensor, "N 3 S"], Posed]:
    posed = Skeletons.of(model.tree, rotations, points.rest_joints(betas)).pose(model.tree)
    rest = points.corrected(points.shaped(betas), rotations)
    return blend(rest, points.weights, posed.skinning), posed
