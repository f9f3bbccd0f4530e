"""All that the flow knows of a body, as tensors that go to a device once."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.per_device import PerDevice
from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.body.skinning import SkinnedPoints
from cloaf.flow.contacts.folds import allowed_overlaps
from cloaf.flow.contacts.patches import Patches, build_patches
from cloaf.flow.contacts.spheres import Spheres, cover_with_spheres
from cloaf.flow.kinematics import TURNED, Tree

SAMPLE_VERTICES = 400
DAMPING = 7e-5
"""What a radian of a joint's offset costs, as a mean squared vertex move in square metres."""
TRUNK_DAMPING = {(3, 6, 9): 0.3, (1, 2): 0.025, (12, 13, 14, 15): 3e-3}
"""The spine, hips, neck and collars move many vertices a little. That is cheap in squares, but not in the mean move."""


class ContactModel(NamedTuple):
    tree: Tree
    mesh: SkinnedPoints
    samples: SkinnedPoints
    """The vertices whose moves are counted, which are the S points of CLOAF's equation 5."""
    patches: Patches
    spheres: Spheres
    sphere_shares: Float[Tensor, "M 63"]
    """How much of each sphere each axis carries."""
    allowed_overlaps: Float[Tensor, "M M"]
    damping: Float[Tensor, "63 63"]


def contact_model_of(body: Body, crease: float) -> PerDevice[ContactModel]:
    """Return a body's model. The first call for a body takes a few seconds."""
    return body.derived(("collision model", crease), lambda: PerDevice(_build(body, crease)))


def _build(body: Body, crease: float) -> ContactModel:
    """Return a body's model on the CPU, in float64."""
    tree = Tree.of(body)
    cover = cover_with_spheres(body, crease)
    damping = np.full(SHARED_JOINTS, DAMPING)
    for joints, value in TRUNK_DAMPING.items():
        damping[list(joints)] = value
    return ContactModel(
        tree=tree,
        mesh=body.skinned_points(),
        samples=body.skinned_points(np.linspace(0, len(body.template) - 1, SAMPLE_VERTICES).astype(np.int64)),
        patches=build_patches(body, crease),
        spheres=cover.spheres,
        sphere_shares=cover.spheres.weights @ tree.carried,
        allowed_overlaps=allowed_overlaps(body, cover, crease),
        damping=torch.from_numpy(np.diag(damping[TURNED].repeat(3))),
    )
