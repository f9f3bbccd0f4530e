"""Forward skinning by a learned field of weights, and its inverse by Broyden's method, after SNARF.

A root is a canonical point that skins to a given posed point. Where limbs touch, a posed point has several.
"""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray
from torch import Tensor, nn

from cloaf.occupancy.layers import BatchedMLP, positional_encoding, spatial_gradient
from cloaf.occupancy.xavatar.tree_softmax import LOWEST_LOG_WEIGHT, TreeSoftmax

SHARPNESS = 20.0
"""The network's outputs are multiplied by this, so that it can give nearly rigid weights."""
DIVERGED_M = 1.0
SAME_ROOT_M = 1e-3
SMALLEST_DETERMINANT = 1e-3

Points = Float[Tensor, "M 3"]
Matrices = Float[Tensor, "M 3 3"]
Transforms = Float[Tensor, "J 3 4"]
"""One pose, as each bone's transform from canonical to posed space."""


class Roots(NamedTuple):
    """The canonical points that a search has found."""

    points: Points
    target_ids: Int[Tensor, " M"]
    """The posed point that each belongs to, in rising order."""


class Deformer(nn.Module):
    """Linear blend skinning whose weights are a network's function of the canonical point."""

    def __init__(
        self, parents: NDArray[np.int64], width: int, depth: int, bands: int, steps: int, tolerance: float
    ) -> None:
        super().__init__()
        self.bands = bands
        self.steps = steps
        self.tolerance = tolerance
        self.tree = TreeSoftmax(parents)
        self.network = BatchedMLP(3 + 6 * bands, self.tree.num_logits, width, depth, skip=False, weight_norm=True)

    def log_weights(self, points: Points) -> Float[Tensor, "M J"]:
        """Return the logarithms of the skinning weights at canonical points."""
        outputs, _ = self.network(positional_encoding(points, self.bands)[None])
        return self.tree(SHARPNESS * outputs[0])

    def weights(self, points: Points) -> Float[Tensor, "M J"]:
        """Return the skinning weights at canonical points. The softmax takes the rounding out of their sum."""
        return self.log_weights(points).clamp_min(LOWEST_LOG_WEIGHT).softmax(dim=-1)

    def forward(self, points: Points, transforms: Transforms) -> Points:
        """Return canonical points in posed space, in metres."""
        posed, _ = self._skin(points, transforms)
        return posed

    def _skin(self, points: Points, transforms: Transforms) -> tuple[Points, Matrices]:
        """Return the posed points, and the linear part of each one's blended transform."""
        blended = (self.weights(points) @ transforms.flatten(1)).view(-1, 3, 4)
        linear_parts = blended[..., :3]
        return _multiply(linear_parts, points) + blended[..., 3], linear_parts

    @torch.no_grad()
    def search(self, targets: Float[Tensor, "P 3"], starts: Bool[Tensor, "P J"], transforms: Transforms) -> Roots:
        """Return canonical points that skin to the targets. One is sought from each of a target's `starts` bones."""
        target_ids, bones = starts.nonzero().T
        targets = targets[target_ids]
        # A search starts from where the target would come from if it moved rigidly with the bone.
        guesses = _multiply(transforms[bones, :, :3].mT, targets - transforms[bones, :, 3])
        roots, has_converged = self._broyden(guesses, targets, transforms)
        roots = roots[has_converged]
        target_ids = target_ids[has_converged]

        # Several bones usually lead to the same root, and those searches are next to each other.
        has_new_target = target_ids != target_ids.roll(1)
        is_elsewhere = (roots - roots.roll(1, dims=0)).norm(dim=1) > SAME_ROOT_M
        is_distinct = has_new_target | is_elsewhere
        is_distinct[:1] = True
        return Roots(roots[is_distinct], target_ids[is_distinct])

    def _broyden(self, points: Points, targets: Points, transforms: Transforms) -> tuple[Points, Bool[Tensor, " M"]]:
        """Return the root that Broyden's method finds from each point, and a mask of the searches that converged."""
        roots = points.clone()
        has_converged = torch.zeros(len(points), dtype=torch.bool, device=points.device)
        rows = torch.arange(len(points), device=points.device)
        posed, linear_parts = self._skin(points, transforms)
        residuals = posed - targets
        inverse_jacobians = _inverse(linear_parts)  # This first estimate ignores the gradient of the weights.
        for step in range(self.steps + 1):
            errors = residuals.norm(dim=1)
            is_done = errors < self.tolerance
            roots[rows[is_done]] = points[is_done]
            has_converged[rows[is_done]] = True
            active = (~is_done & (errors < DIVERGED_M)).nonzero()[:, 0]
            if not len(active) or step == self.steps:
                break

            rows = rows[active]
            targets = targets[active]
            residuals = residuals[active]
            inverse_jacobians = inverse_jacobians[active]
            moves = -_multiply(inverse_jacobians, residuals)
            points = points[active] + moves
            changes = self(points, transforms) - targets - residuals
            residuals = residuals + changes
            inverse_jacobians = _broyden_update(inverse_jacobians, moves, changes)
        return roots, has_converged

    @torch.enable_grad()
    def inverse_jacobians(self, points: Points, transforms: Transforms) -> Matrices:
        """Return the inverse of the skinning's Jacobian at canonical points, without a gradient."""
        points = points.detach().requires_grad_()
        posed = self(points, transforms.detach())
        rows = [spatial_gradient(posed[:, axis], points, trainable=False) for axis in range(3)]
        return _inverse(torch.stack(rows, dim=1))

    def with_implicit_gradient(
        self, roots: Points, inverse_jacobians: Matrices, targets: Points, transforms: Transforms
    ) -> Points:
        """Return the same roots, with the gradient that the implicit function theorem gives them."""
        residuals = self(roots, transforms) - targets
        # This Newton step is zero in value, but has the gradient -J^-1 d(residual).
        return roots - _multiply(inverse_jacobians, residuals - residuals.detach())


def _broyden_update(inverses: Matrices, moves: Points, changes: Points) -> Matrices:
    """Return inverse Jacobians H after the rank-one update H + (dx - H df) dx^T H / (dx^T H df)."""
    rows = _multiply(inverses.mT, moves)
    columns = (moves - _multiply(inverses, changes)) / (rows * changes).sum(dim=1, keepdim=True)
    return inverses + columns.nan_to_num(0, 0, 0)[:, :, None] * rows[:, None]


def _multiply(matrices: Matrices, vectors: Points) -> Points:
    """Return each matrix times its vector. They are summed by columns, which for 3 x 3 is faster than `bmm`."""
    first, second, third = matrices.unbind(dim=2)
    x, y, z = vectors.split(1, dim=1)
    return (first * x).addcmul_(second, y).addcmul_(third, z)


def _inverse(matrices: Matrices) -> Matrices:
    """Return the inverses by cofactors. They stay finite even where skinning collapses."""
    cofactors = torch.linalg.cross(matrices.roll(-1, dims=1), matrices.roll(-2, dims=1))
    determinants = (matrices[:, 0] * cofactors[:, 0]).sum(dim=-1)
    determinants = torch.copysign(determinants.abs().clamp_min(SMALLEST_DETERMINANT), determinants)
    return cofactors.mT / determinants[:, None, None]
