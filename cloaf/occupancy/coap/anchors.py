"""What a query sees of the surface near it.

COAP pools a whole part into one code, and a small network takes very long to get millimetres back out of that. Here
each part also has anchors: points on its surface, each with a normal and a few learned numbers. A query sees a blend of
the nearest, and its height above them is added to the output, so that the network has only a correction to learn.
"""

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor, nn
from torch.nn.functional import normalize

from cloaf.body.per_device import without_autocast
from cloaf.occupancy.coap.parts import Partition

NEAREST = 5
LEARNED = 10
FEATURES = LEARNED + 8
HEIGHT_M = 0.0015
"""A height of so much is one unit of the logit, close to the surface."""
KNEE = 2.0
"""Past so many units the logit grows ever more slowly, so that a deep point keeps a gradient."""
SPACING_M = 0.02
BLOCK = 32


def _spread_out(points: np.ndarray, count: int) -> np.ndarray:
    """(K, count) of each part's points (K, P, 3), each the farthest from those before it."""
    chosen, distances, parts = [np.zeros(len(points), int)], np.full(points.shape[:2], np.inf), np.arange(len(points))
    while len(chosen) < count:
        distances = np.minimum(distances, np.square(points - points[parts, chosen[-1], None]).sum(2))
        chosen.append(distances.argmax(1))
    return np.stack(chosen, 1)


class Anchors(nn.Module):
    def __init__(self, partition: Partition, like: Partition | None, count: int) -> None:
        """`like` is the partition of the body that the weights were trained on, if it is another."""
        super().__init__()
        home = like or partition
        spots = home.spots(4 * count, False, seed=3)
        chosen = _spread_out(spots.of(home.body.template), count)[..., None]
        spots = partition.spots_like(like, 4 * count, False, seed=3) if like else spots
        corners, shares = (torch.from_numpy(np.take_along_axis(table, chosen, 1)) for table in spots)
        self.corners, self.shares = nn.Buffer(corners, persistent=False), nn.Buffer(shares.float(), persistent=False)
        self.learned = nn.Parameter(0.1 * torch.randn(len(corners), count, LEARNED))

    def placed(
        self, vertices: Tensor, origins: Tensor, axes: Tensor, rows: Tensor, parts: Tensor
    ) -> Float[Tensor, "U A 6"]:
        """The places and normals on parts (U,) of bodies (U,), in the parts' frames."""
        flat = (rows[:, None, None] * vertices.shape[1] + self.corners[parts]).flatten()
        corners = vertices.flatten(0, 1).index_select(0, flat).view(len(rows), self.corners.shape[1], 3, 3)
        places = (corners * self.shares[parts][..., None]).sum(2) - origins[rows, parts, None]
        a, b, c = corners.unbind(2)
        normals = normalize(torch.linalg.cross(b - a, c - a), dim=-1)
        return torch.cat([places @ axes[rows, parts], normals @ axes[rows, parts]], 2)

    def forward(
        self, points: Float[Tensor, "M 3"], anchors: Tensor, parts: Tensor, which: Tensor, fixed_shapes: bool
    ) -> tuple[Tensor, Tensor]:
        """Features (M, FEATURES), and the height (M,) in units of the logit. Both are continuous in the points."""
        with without_autocast(points):
            count = anchors.shape[1]
            nearest = _nearest(points, anchors[..., :3], which, fixed_shapes)
            near = (
                anchors.flatten(0, 1)
                .index_select(0, (which[:, None] * count + nearest).flatten())
                .view(*nearest.shape, 6)
            )
            offsets, normals = points[:, None] - near[..., :3], near[..., 3:]
            squares = offsets.square().sum(2) + 1e-8
            weights = (squares[:, -1:] - squares).clamp_min(
                0
            ).square() / squares + 1e-14  # zero where a neighbour is swapped
            weights = (weights / weights.sum(1, keepdim=True))[:, None]
            learned = self.learned.flatten(0, 1).index_select(0, (parts[which, None] * count + nearest).flatten())
            heights = (offsets * normals).sum(2, keepdim=True)
            lengths = torch.cat([heights, squares.sqrt()[..., None], offsets], 2) / SPACING_M
            blend = (weights @ torch.cat([lengths, normals, learned.view(*nearest.shape, LEARNED)], 2))[:, 0]
            return blend, KNEE * (blend[:, 0] * SPACING_M / HEIGHT_M / KNEE).asinh()


@torch.no_grad()
def _nearest(
    points: Float[Tensor, "M 3"], places: Float[Tensor, "U A 3"], which: Int[Tensor, " M"], fixed_shapes: bool
) -> Int[Tensor, "M K"]:
    """Return the nearest anchors of each point's own part: one more than `NEAREST`, which sets the weights' reach."""
    if fixed_shapes:
        distances = _squared_distances(points[:, None], places.index_select(0, which)).squeeze(1)
    else:
        # Many points are laid out in blocks that each have one part, so that they share a copy of its anchors.
        counts = torch.bincount(which, minlength=len(places))
        num_blocks = (counts + BLOCK - 1) // BLOCK
        padding_before = BLOCK * (num_blocks.cumsum(0) - num_blocks) - (counts.cumsum(0) - counts)
        order = which.argsort(stable=True)
        slots = torch.empty_like(order)
        slots[order] = torch.arange(len(order), device=order.device) + padding_before[which[order]]
        block_places = places.repeat_interleave(num_blocks, 0)
        blocks = points.new_zeros(BLOCK * len(block_places), 3).index_copy(0, slots, points).view(-1, BLOCK, 3)
        distances = _squared_distances(blocks, block_places).flatten(0, 1)[slots]
    return distances.topk(min(NEAREST + 1, places.shape[1]), largest=False).indices


def _squared_distances(points: Float[Tensor, "G M 3"], places: Float[Tensor, "G A 3"]) -> Float[Tensor, "G M A"]:
    """Return squared distances, less each point's own squared norm, which does not change what is nearest to it."""
    return torch.baddbmm(places.square().sum(2)[:, None], points, places.mT, alpha=-2)
