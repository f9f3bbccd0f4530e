"""Contacts between spheres. They know the way out from deep inside, where the nearest skin may lie on any side."""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import embedding

from cloaf.flow.contacts.record import Contacts
from cloaf.flow.kinematics import pick

SPHERE_PAIRS = 32
HUBER_M = 0.05
"""Past this depth a contact's force stops growing."""
LEAD_M = 0.06
"""A contact's weight falls by a factor of e for every so much that it is shallower than the body's deepest."""
FASTEST_M = 0.05
"""No contact opens by more in a unit of time, which keeps a deep or hopeless one from throwing a limb."""
CORE_M = 0.011
"""Where two centres are nearer than this, the push between them fades, since its direction means little."""


class SpherePairs(NamedTuple):
    """The C deepest pairs of spheres in each body."""

    sphere_ids: Int[Tensor, "N 2 C"]
    allowed: Float[Tensor, "N C"]
    """How far each pair may overlap, in metres."""


@torch.no_grad()
def find_pairs(
    centres: Float[Tensor, "N 3 M"], radii: Float[Tensor, "N 1 M"], allowed: Float[Tensor, "M M"]
) -> SpherePairs:
    """Return the spheres that are deepest in another, each with that other."""
    distances = torch.cdist(centres.mT, centres.mT, compute_mode="use_mm_for_euclid_dist")
    gaps, neighbours = distances.add_(allowed).sub_(radii).min(dim=2)
    own = (gaps - radii[:, 0]).topk(min(SPHERE_PAIRS, len(allowed)), largest=False).indices
    other = neighbours.gather(1, own)
    return SpherePairs(torch.stack([own, other], dim=1), allowed[own, other])


def sphere_contacts(
    pairs: SpherePairs, centres: Float[Tensor, "N 3 M"], radii: Float[Tensor, "N 1 M"], shares: Float[Tensor, "M 63"]
) -> Contacts:
    """Return the pairs as contacts, differentiably in the centres and radii."""
    own, other = pick(centres, pairs.sphere_ids).unbind(2)
    apart = own - other
    squared_distances = apart.square().sum(dim=1)
    normals = apart * (squared_distances + CORE_M**2).rsqrt()[:, None]
    reaches = pick(radii, pairs.sphere_ids).sum(dim=(1, 2)) - pairs.allowed
    depths = reaches - (squared_distances + 1e-8).sqrt()
    overlaps = depths.relu()
    # The pairs come deepest first. That one leads, so that a limb is not held by pushes from all sides.
    lead = ((overlaps - overlaps[:, :1]) / LEAD_M).exp()
    weights = lead * HUBER_M / (HUBER_M + overlaps)
    own_shares, other_shares = embedding(pairs.sphere_ids, shares).unbind(1)
    return Contacts(own, normals, own_shares - other_shares, depths.clamp_max(FASTEST_M), weights)
