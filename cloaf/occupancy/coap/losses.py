"""COAP's loss against a body's intersections with itself, after its equation 9.

Each part carries fixed points, its probes. A probe is penalised where it lies inside both its own part and another.
"""

import torch
from jaxtyping import Float, Int
from torch import Tensor

from cloaf.body.per_device import without_autocast
from cloaf.errors import InputError
from cloaf.occupancy.coap.network import Coap
from cloaf.occupancy.coap.posed_parts import Indices, PosedParts
from cloaf.occupancy.interface import ImplicitBody


def self_intersection_loss(
    model: ImplicitBody,
    poses: Float[Tensor, "N D"] | Float[Tensor, "N K 3 3"],
    betas: Float[Tensor, "*N B"] | None = None,
    *,
    slack: float = 0.0,
) -> Float[Tensor, " N"]:
    """Return COAP's self-intersection loss for each pose: zero where it sees none, and about one for each point in one.

    Each part carries fixed points, in its box and on its surface. For a point that is inside both its own part and
    another that is no neighbour, the two occupancies less one half are summed. The loss is deterministic, and
    differentiable in poses and betas. Zero does not mean clean; only `cloaf.check` can say that.

    Args:
        slack: added to every logit, which grows the parts. With the shipped model one unit is about 1.5 mm.
    """
    if not isinstance(model, Coap):
        raise InputError(f"{type(model).__name__} has no parts to intersect; use `pretrained('coap', body)`")
    with without_autocast(poses):
        poses = model.follow(poses)
        posed = model.posed(poses, betas)
        rows, own_parts, other_parts = _overlapping_boxes(model, posed).T
        in_own_frame = _probes(model, posed, rows, own_parts)
        in_world = posed.to_world(in_own_frame, rows, own_parts)
        in_other_frame = posed.to_local(in_world, rows, other_parts)
        is_in_other_box = model.in_box(posed, in_other_frame, rows, other_parts)
        pairs, probes = (is_in_other_box & model.must_stay_apart[own_parts, other_parts]).nonzero().T

        # From here on there are M probes, each seen from two parts: first the other part, and then its own.
        rows = rows[pairs]
        parts = torch.stack([other_parts[pairs], own_parts[pairs]])
        points = torch.stack([in_other_frame[pairs, probes], in_own_frame[pairs, probes]])
        # Few of the probes in both boxes are in both parts, so those are found without gradients.
        kept = _inside_both_parts(model, posed, rows, parts, points, slack)
        codes, code_ids = model.encode(posed, rows[kept].repeat(2), parts[:, kept].flatten())
        logits = model.decode(points[:, kept].flatten(0, 1), codes, code_ids)
        occupancies = (logits + slack).sigmoid().view(2, -1)
        penalties = occupancies.sum(dim=0) - 0.5

        # The loss is tied to the poses even where nothing collides, so that backward always works and NaN shows.
        zeros = 0 * poses.flatten(1).sum(dim=1)
        return zeros.index_add(0, rows[kept], penalties)


@torch.no_grad()
def _overlapping_boxes(model: Coap, posed: PosedParts) -> Int[Tensor, "M 3"]:
    """Return a body and two of its parts, in both orders, wherever no face of either's box separates them."""
    centres = posed.origins + (posed.axes @ posed.centres[..., None])[..., 0]
    # The separating axis test, along the axes of part a: b's centre is further than the two boxes reach together.
    offsets = torch.einsum("nabi,naij->nabj", centres[:, None] - centres[:, :, None], posed.axes)
    cosines = torch.einsum("naij,nbik->nabjk", posed.axes, posed.axes).abs()
    other_reach = (cosines * posed.half_sizes[:, None, :, None]).sum(dim=-1)
    overlaps = (offsets.abs() < posed.half_sizes[:, :, None] + other_reach).all(dim=-1)
    return (overlaps & overlaps.mT & model.must_stay_apart.any(dim=-1)).nonzero()


def _probes(model: Coap, posed: PosedParts, rows: Indices, parts: Indices) -> Float[Tensor, "M P 3"]:
    """Return the probes of the chosen parts in their own frames: those in the box, then those on the surface."""
    on_surface = posed.surface_points(rows, parts, model.probe_corners, model.probe_barycentric)
    in_box = posed.centres[rows, parts, None] + posed.half_sizes[rows, parts, None] * model.box_probes
    return torch.cat([in_box, posed.to_local(on_surface, rows, parts)], dim=1)


@torch.no_grad()
def _inside_both_parts(
    model: Coap,
    posed: PosedParts,
    rows: Indices,
    parts: Int[Tensor, "2 M"],
    points: Float[Tensor, "2 M 3"],
    slack: float,
) -> Int[Tensor, " I"]:
    """Return the indices of the probes that are inside both of their two parts."""
    codes, code_ids = model.encode(posed, rows.repeat(2), parts.flatten())
    kept = torch.arange(len(rows), device=rows.device)
    for side_points, side_code_ids in zip(points, code_ids.view(2, -1), strict=True):
        logits = model.decode(side_points[kept], codes, side_code_ids[kept])
        kept = kept[logits > -slack]
    return kept
