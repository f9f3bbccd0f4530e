"""The term that keeps the legs out of each other, while a body is fitted to a scan alone.

Where feet pass each other, the detector may put both ankles on one, and two feet fit in one shoe as well as one does.
Hands are left to the repair. A scan often has them sunk into the hips, and this term would then twist the trunk.
"""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from cloaf.hps.fitting_terms import geman_mcclure

CONTACT_SIGMA_M = 0.005
CONTACT_GAP_M = 0.003
MAX_CONTACT_DISTANCE_M = 0.07


class LegContacts(NamedTuple):
    """For each point of the skin in each frame, the nearest point that it may touch."""

    other_ids: Int[Tensor, "N P"]
    normals: Float[Tensor, "N P 3"]
    """The skin's normal at that other point. It is zero where none is near, which leaves no loss to lower."""


def find_contacts(
    skin: Float[Tensor, "N P 3"], normals: Float[Tensor, "N P 3"], may_touch: Bool[Tensor, "P P"]
) -> LegContacts:
    """Return the contacts among points of the skin, in metres, between the pairs that `may_touch`."""
    distances, other_ids = torch.cdist(skin, skin).masked_fill(~may_touch, torch.inf).min(dim=2)
    other_normals = normals.take_along_dim(other_ids[..., None], dim=1)
    return LegContacts(other_ids, other_normals * (distances < MAX_CONTACT_DISTANCE_M)[..., None])


def contact_loss(skin: Float[Tensor, "N P 3"], contacts: LegContacts) -> Float[Tensor, ""]:
    """Return the robust error of the points' depths below the tangent planes of their contacts."""
    others = skin.take_along_dim(contacts.other_ids[..., None], dim=1)
    heights = ((skin - others) * contacts.normals).sum(dim=-1)
    depths = (CONTACT_GAP_M - heights).relu() * contacts.normals.any(dim=-1)
    return geman_mcclure((depths / CONTACT_SIGMA_M).square()).sum()
