"""Forward skinning by a learned field of weights, and its inverse by Broyden's method, after SNARF."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.functional import pad

from cloaf.occupancy.layers import Perceptrons, slope, smooth_relu, with_bands

SHARPNESS = 20.0
DIVERGED_M = 1.0
SAME_ROOT_M = 1e-3


class TreeSoftmax(nn.Module):
    """Weights that are handed down the skeleton.

    At each joint with children, a gate says how much goes on, and where there are several, a softmax shares that out.
    So SMPL takes 25 logits, and SMPL-X 59.
    """

    linear: Tensor
    gated: Tensor
    forks: Tensor
    below_forks: Tensor

    def __init__(self, parents: NDArray[np.int64]) -> None:
        super().__init__()
        count = len(parents)
        children = [np.flatnonzero(parents == joint) for joint in range(count)]
        forks = [joint for joint in range(count) if len(children[joint]) > 1]
        self.inputs = count - 1 + len(forks)
        # Logit j - 1 is child j's. The log of a sigmoid is z - softplus(z), and of its complement -softplus(z).
        gate = {
            j: count - 1 + forks.index(j) if j in forks else kids[0] - 1 for j, kids in enumerate(children) if len(kids)
        }
        linear = np.zeros((self.inputs, count))
        gated = np.zeros((self.inputs, count))
        below = np.zeros((len(forks), count))
        for joint, parent in enumerate(parents[1:], 1):
            for table in (linear, gated, below):
                table[:, joint] = table[:, parent]
            linear[gate[parent], joint] = gated[gate[parent], joint] = 1
            if parent in forks:
                linear[joint - 1, joint] = below[forks.index(parent), joint] = 1
        gated[list(gate.values()), list(gate)] = 1
        most = max(map(len, children))
        members = np.array([np.pad(children[j] - 1, (0, most - len(children[j])), constant_values=-1) for j in forks])
        for name, table in {"linear": linear, "gated": gated, "below_forks": below}.items():
            self.register_buffer(name, torch.from_numpy(table).float(), persistent=False)
        self.register_buffer("forks", torch.from_numpy(members), persistent=False)

    def forward(self, logits: Float[Tensor, "M L"]) -> Float[Tensor, "M J"]:
        """The weights' logarithms."""
        rivals = pad(logits, (0, 1), value=-1e4).T[self.forks]
        top = rivals.detach().amax(1, keepdim=True)
        totals = ((rivals - top).clamp_min(-30).exp().sum(1).log() + top[:, 0]).T  # clamped: denormals are slow
        return logits @ self.linear - smooth_relu(logits, 1) @ self.gated - totals @ self.below_forks


class Roots(NamedTuple):
    points: Float[Tensor, "M 3"]
    """In canonical space."""
    owners: Int[Tensor, " M"]
    """The posed point that each belongs to, in rising order."""


def _apply(matrices: Tensor, vectors: Tensor) -> Tensor:
    """A batched product, by columns, which for 3 x 3 is the faster way."""
    (a, b, c), (x, y, z) = matrices.unbind(2), vectors.split(1, 1)
    return (a * x).addcmul_(b, y).addcmul_(c, z)


def _inverse(matrices: Float[Tensor, "M 3 3"]) -> Float[Tensor, "M 3 3"]:
    """By cofactors, and finite even where skinning collapses."""
    cofactors = torch.linalg.cross(matrices.roll(-1, 1), matrices.roll(-2, 1))
    volume = (matrices[:, 0] * cofactors[:, 0]).sum(-1)
    return cofactors.mT / torch.copysign(volume.abs().clamp_min(1e-3), volume)[:, None, None]


class Deformer(nn.Module):
    """Its methods take one pose, as each bone's transform (J, 3, 4) from canonical to posed space."""

    def __init__(
        self, parents: NDArray[np.int64], width: int, depth: int, bands: int, steps: int, tolerance: float
    ) -> None:
        super().__init__()
        self.bands, self.steps, self.tolerance, self.tree = bands, steps, tolerance, TreeSoftmax(parents)
        self.network = Perceptrons(3 + 6 * bands, self.tree.inputs, width, depth, skip=False, weight_norm=True)

    def log_weights(self, points: Float[Tensor, "M 3"]) -> Float[Tensor, "M J"]:
        return self.tree(SHARPNESS * self.network(with_bands(points, self.bands)[None])[0][0])

    def weights(self, points: Float[Tensor, "M 3"]) -> Float[Tensor, "M J"]:
        return self.log_weights(points).clamp_min(-30).softmax(-1)  # which takes out the rounding in their sum

    def _blended(self, points: Tensor, transforms: Tensor) -> tuple[Tensor, Tensor]:
        blend = (self.weights(points) @ transforms.flatten(1)).view(-1, 3, 4)
        return _apply(blend[..., :3], points) + blend[..., 3], blend[..., :3]

    def forward(self, points: Float[Tensor, "M 3"], transforms: Tensor) -> Float[Tensor, "M 3"]:
        return self._blended(points, transforms)[0]

    @torch.no_grad()
    def search(self, targets: Float[Tensor, "P 3"], starts: Bool[Tensor, "P J"], transforms: Tensor) -> Roots:
        """Canonical points that skin to the targets, each sought from the target moved back by one of its `starts`."""
        owners, bones = starts.nonzero().T
        wanted = targets[owners]
        points = _apply(transforms[bones, :, :3].mT, wanted - transforms[bones, :, 3])
        posed, blend = self._blended(points, transforms)
        miss, inverse = posed - wanted, _inverse(blend)
        rows = torch.arange(len(points), device=points.device)
        roots = points.clone()
        found = torch.zeros_like(owners).bool()
        for step in range(self.steps + 1):
            size = miss.norm(dim=1)
            done = size < self.tolerance
            roots[rows[done]], found[rows[done]] = points[done], True
            going = (~done & (size < DIVERGED_M)).nonzero()[:, 0]
            if not len(going) or step == self.steps:
                break
            rows, points, miss, inverse, wanted = (part[going] for part in (rows, points, miss, inverse, wanted))
            move = -_apply(inverse, miss)
            points = points + move
            change = self(points, transforms) - wanted - miss
            miss, across = miss + change, _apply(inverse.mT, move)
            share = (move - _apply(inverse, change)) / (across * change).sum(1, keepdim=True)
            inverse = inverse + share.nan_to_num(0, 0, 0)[:, :, None] * across[:, None]
        roots, owners = roots[found], owners[found]
        new = (owners != owners.roll(1)) | ((roots - roots.roll(1, 0)).norm(dim=1) > SAME_ROOT_M)
        new[:1] = True
        return Roots(roots[new], owners[new])

    def inverse_jacobians(self, points: Float[Tensor, "M 3"], transforms: Tensor) -> Float[Tensor, "M 3 3"]:
        with torch.enable_grad():
            points = points.detach().requires_grad_()
            posed = self(points, transforms.detach())
            return _inverse(torch.stack([slope(posed[:, axis], points, trainable=False) for axis in range(3)], 1))

    def attached(self, roots: Tensor, inverses: Tensor, targets: Tensor, transforms: Tensor) -> Float[Tensor, "M 3"]:
        """The same roots, with the gradient that the implicit function theorem gives them."""
        miss = self(roots, transforms) - targets
        return roots - _apply(inverses, miss - miss.detach())
