"""The one term that a training loop of your own needs against collisions."""

import torch
from jaxtyping import Float
from torch import Tensor, nn

from cloaf.body.model import Body
from cloaf.errors import InputError
from cloaf.flow.neural.flow import NeuralFlow, Poses
from cloaf.hps.losses import displacement
from cloaf.occupancy.coap.losses import self_intersection_loss
from cloaf.occupancy.interface import ImplicitBody
from cloaf.occupancy.loading import coap_for

MAX_GAIN = 3.0


class CollisionLoss(nn.Module):
    """L_cloaf + L_coap, as a mean over the batch: `loss(poses, betas)`. It is zero where limbs are well apart.

    L_cloaf is the mean distance in metres from the vertices to where `NeuralFlow` takes them. L_coap is log(1 + x) of
    COAP's self-intersection loss. The module has no parameters and adds nothing to a `state_dict`. It takes its device
    from the poses, and runs in float32 under autocast.

    Args:
        body: from `cloaf.load_body`.
        cloaf_weight, coap_weight: the defaults suit a supervised loss of about one, as SPIN's is.
        coap: your own model from `cloaf.occupancy.load`. By default it is the shipped one, which knows the parts of
            any body of the SMPL family from points on them.
        margin: metres of extra room to ask for between limbs.
    """

    def __init__(
        self,
        body: Body,
        *,
        cloaf_weight: float = 200.0,
        coap_weight: float = 0.5,
        coap: ImplicitBody | None = None,
        margin: float = 0.0,
    ) -> None:
        super().__init__()
        if not isinstance(body, Body):
            raise InputError(f"a {type(body).__name__} is not a cloaf body; pass `cloaf.load_body(model)`")
        if not (cloaf_weight >= 0 and coap_weight >= 0):
            raise InputError(f"the weights are {cloaf_weight} and {coap_weight}; give numbers that are not negative")
        self.body, self.cloaf_weight, self.coap_weight = body, cloaf_weight, coap_weight
        # In a tuple, which torch does not look into: they are not to be trained, cast or saved with their owner.
        self._frozen = NeuralFlow(body, margin=margin, max_gain=MAX_GAIN), coap_for(body) if coap is None else coap

    def forward(self, poses: Poses, betas: Float[Tensor, "*N B"] | None = None) -> Float[Tensor, ""]:
        """A scalar. A NaN among the poses makes it NaN, as with any loss.

        Args:
            poses: axis-angle rows (N, D) in radians or matrices (N, K, 3, 3), root first, as for `Body.pose`.
                Matrices that have drifted from being rotations count as the nearest rotations.
            betas: shapes (N, B), or one (B,) for all. Their gradient is zero, or a network would learn to avoid
                collisions by making people thinner.
        """
        flow, coap = self._frozen
        with torch.autocast(poses.device.type, enabled=False):
            rotations = self.body.joint_rotations(poses.to(torch.promote_types(poses.dtype, torch.float32)))
            rotations = _nearest_rotations(rotations) if poses.ndim == 4 else rotations
            shapes = self.body.shape_rows(betas, len(poses)).to(rotations)
            total, shapes = 0 * (rotations.sum() + shapes.sum()), shapes.detach()  # DDP wants a gradient for each
            # The root cannot change what collides, and Adam would turn its rounding noise into full steps.
            rotations = torch.cat([torch.eye(3).to(rotations).expand_as(rotations[:, :1]), rotations[:, 1:]], 1)
            if self.cloaf_weight and len(poses):
                total = total + self.cloaf_weight * displacement(self.body, rotations, flow(rotations, shapes), shapes)
            if self.coap_weight and len(poses):
                total = total + self.coap_weight * overlap(coap, rotations, shapes)
            return total


def overlap(coap: ImplicitBody, poses: Poses, betas: Tensor) -> Tensor:
    """L_coap. The logarithm keeps one deep collision from ruling a batch."""
    return self_intersection_loss(coap, poses, betas).log1p().mean()


def _nearest_rotations(matrices: Tensor) -> Tensor:
    """By Newton's iteration for the polar factor, which unlike an SVD has a gradient at a rotation."""
    for _ in range(4):
        cofactors = torch.linalg.cross(matrices.roll(-1, -2), matrices.roll(1, -2))
        matrices = (matrices + cofactors / (matrices * cofactors).sum(-1, keepdim=True)) / 2
    return matrices
