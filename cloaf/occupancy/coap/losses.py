"""COAP's loss against a body's intersections with itself."""

import torch
from jaxtyping import Float
from torch import Tensor

from cloaf.errors import InputError
from cloaf.occupancy.coap.network import Coap, Parts
from cloaf.occupancy.interface import ImplicitBody


def _overlapping(model: Coap, posed: Parts) -> Tensor:
    """(M, 3) a body and two parts whose boxes no face of either separates, in both orders."""
    centres = posed.origins + (posed.axes @ posed.centres[..., None])[..., 0]
    offsets = torch.einsum("nabi,naij->nabj", centres[:, None] - centres[:, :, None], posed.axes)
    turns = torch.einsum("naij,nbik->nabjk", posed.axes, posed.axes).abs()
    reach = posed.halves[:, :, None] + (turns * posed.halves[:, None, :, None]).sum(-1)
    meets = (offsets.abs() < reach).all(-1)
    return (meets & meets.mT & model.apart.any(-1)).nonzero()


def self_intersection_loss(
    model: ImplicitBody,
    poses: Float[Tensor, "N D"] | Float[Tensor, "N K 3 3"],
    betas: Float[Tensor, "*N B"] | None = None,
    *,
    slack: float = 0.0,
) -> Float[Tensor, " N"]:
    """COAP's self-intersection loss for each pose: zero where it sees none, and about one per point where it does.

    Each part carries fixed points, in its box and on its surface. For a point that is inside both its own part and
    another that is no neighbour, the two occupancies less one half are summed. Deterministic, and differentiable in
    poses and betas. Zero does not mean clean; only `cloaf.check` can say that.

    Args:
        slack: added to every logit, which grows the parts. With the shipped model one unit is about 1.5 mm.
    """
    if not isinstance(model, Coap):
        raise InputError(f"{type(model).__name__} has no parts to intersect; use `pretrained('coap', body)`")
    with torch.autocast(poses.device.type, enabled=False):
        poses = model.follow(poses)
        posed = model.posed(poses, betas)
        with torch.no_grad():
            rows, own, other = _overlapping(model, posed).T
        skin = posed.to_local(model.on_surface(posed, rows, own, model.probe_corners, model.probe_shares), rows, own)
        here = torch.cat([posed.centres[rows, own, None] + posed.halves[rows, own, None] * model.box_probes, skin], 1)
        there = posed.to_local(posed.to_world(here, rows, own), rows, other)
        pair, probe = (model.in_box(posed, there, rows, other) & model.apart[own, other]).nonzero().T

        # Without gradients first, since few of the points in both boxes are in both parts.
        with torch.no_grad():
            codes, which = model.codes(posed, rows[pair].repeat(2), torch.cat([other[pair], own[pair]]))
            kept = torch.arange(len(pair), device=pair.device)
            for points, indices in zip((there, here), which.view(2, -1), strict=True):
                kept = kept[model.decode(points[pair[kept], probe[kept]], codes, indices[kept]) > -slack]
        pair, probe = pair[kept], probe[kept]
        codes, which = model.codes(posed, rows[pair].repeat(2), torch.cat([other[pair], own[pair]]))
        occupied = (model.decode(torch.cat([there[pair, probe], here[pair, probe]]), codes, which) + slack).sigmoid()
        # Tied to the poses even where nothing collides, so that backward always works and NaN shows.
        return (0 * poses.flatten(1).sum(1)).index_add(0, rows[pair], occupied.view(2, -1).sum(0) - 0.5)
