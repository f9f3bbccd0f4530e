"""A batch of posed bodies as COAP sees them: K parts each, with a frame and a box for every part.

Methods take M pairs of a body and a part, as two index tensors (M,): `rows` and `parts`.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

Indices = Int[Tensor, " M"]


class PosedParts(NamedTuple):
    """Posed bodies, part by part, in metres. A part's frame is its joint's."""

    vertices: Float[Tensor, "N V 3"]
    axes: Float[Tensor, "N K 3 3"]
    origins: Float[Tensor, "N K 3"]
    centres: Float[Tensor, "N K 3"]
    """The centres of the parts' tight boxes, in the parts' frames."""
    half_sizes: Float[Tensor, "N K 3"]

    def to_local(self, points: Float[Tensor, "M P 3"], rows: Indices, parts: Indices) -> Float[Tensor, "M P 3"]:
        """Return world points in the frames of the chosen parts."""
        # The backward pass of `index_select` is much faster than that of indexing by two tensors.
        frames = rows * self.axes.shape[1] + parts
        origins = self.origins.flatten(0, 1).index_select(0, frames)
        axes = self.axes.flatten(0, 1).index_select(0, frames)
        return torch.bmm(points - origins[:, None], axes)

    def to_world(self, points: Float[Tensor, "M P 3"], rows: Indices, parts: Indices) -> Float[Tensor, "M P 3"]:
        """Return points that are given in the frames of the chosen parts, in the world."""
        return points @ self.axes[rows, parts].mT + self.origins[rows, parts, None]

    def triangles(self, rows: Indices, corners: Int[Tensor, "M S 3"]) -> Float[Tensor, "M S 3 3"]:
        """Return the corners of S triangles on each of the chosen bodies, in the world."""
        vertex_ids = rows[:, None, None] * self.vertices.shape[1] + corners
        return self.vertices.flatten(0, 1).index_select(0, vertex_ids.flatten()).view(*corners.shape, 3)

    def surface_points(
        self, rows: Indices, parts: Indices, corners: Int[Tensor, "K S 3"], barycentric: Float[Tensor, "K S 3"]
    ) -> Float[Tensor, "M S 3"]:
        """Return the chosen parts' points from a table of S surface points for each part, in the world."""
        triangles = self.triangles(rows, corners[parts])
        return (triangles * barycentric[parts][..., None]).sum(dim=2)
