"""What a query sees of the surface near it. This is an addition to COAP.

COAP pools a whole part into one code, and a small network takes very long to get millimetres back out of that. Here
each part also has anchors: points on its surface, each with a normal and a few learned numbers. A query sees a blend of
the nearest, and its height above them is added to the output, so that the network has only a correction to learn.
"""

import numpy as np
import torch
from jaxtyping import Float, Int
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.functional import normalize

from cloaf.body.per_device import without_autocast
from cloaf.occupancy.coap.parts import Partition
from cloaf.occupancy.coap.posed_parts import PosedParts

NEAREST = 5
"""How many anchors a query blends."""
LEARNED_FEATURES = 10
ANCHOR_FEATURES = LEARNED_FEATURES + 8
"""A query also sees its height, its distance, its offset and the normal."""
METRES_PER_LOGIT = 0.0015
"""Close to the surface, a height of so much is one unit of the logit."""
LINEAR_LOGITS = 2.0
"""Past so many units the logit grows ever more slowly, so that a deep point keeps a gradient."""
SPACING_M = 0.02
"""About the distance between anchors, and the unit of the lengths that the network is given."""
CANDIDATES_PER_ANCHOR = 4
SAMPLING_SEED = 3
BLOCK = 32


class Anchors(nn.Module):
    """The `count` anchors of each part, with their learned features."""

    def __init__(self, partition: Partition, trained_on: Partition | None, count: int) -> None:
        """`trained_on` is the partition of the body that the weights were trained on, if that is another."""
        super().__init__()
        num_candidates = CANDIDATES_PER_ANCHOR * count
        # The choice is made on the trained body, so that each anchor keeps its learned features on any other.
        original = trained_on or partition
        original_candidates = original.sample(num_candidates, with_neighbours=False, seed=SAMPLING_SEED)
        chosen = _farthest_point_sampling(original_candidates.of(original.body.template), count)
        candidates = partition.sample_like(trained_on, num_candidates, with_neighbours=False, seed=SAMPLING_SEED)
        corners = np.take_along_axis(candidates.corners, chosen[..., None], axis=1)
        barycentric = np.take_along_axis(candidates.shares, chosen[..., None], axis=1)
        self.corners = nn.Buffer(torch.from_numpy(corners), persistent=False)
        self.barycentric = nn.Buffer(torch.from_numpy(barycentric).float(), persistent=False)
        self.learned = nn.Parameter(0.1 * torch.randn(len(corners), count, LEARNED_FEATURES))

    def on_parts(self, posed: PosedParts, rows: Int[Tensor, " U"], parts: Int[Tensor, " U"]) -> Float[Tensor, "U A 6"]:
        """Return the anchors' positions in metres and their normals, in the frames of U posed parts."""
        triangles = posed.triangles(rows, self.corners[parts])
        positions = (triangles * self.barycentric[parts][..., None]).sum(dim=2)
        offsets = positions - posed.origins[rows, parts, None]
        a, b, c = triangles.unbind(dim=2)
        normals = normalize(torch.linalg.cross(b - a, c - a), dim=-1)
        axes = posed.axes[rows, parts]
        return torch.cat([offsets @ axes, normals @ axes], dim=2)

    def forward(
        self,
        points: Float[Tensor, "M 3"],
        anchors: Float[Tensor, "U A 6"],
        parts: Int[Tensor, " U"],
        code_ids: Int[Tensor, " M"],
        fixed_shapes: bool,
    ) -> tuple[Float[Tensor, "M F"], Float[Tensor, " M"]]:
        """Return each point's features, and its height in units of the logit. Both are continuous in the points.

        `code_ids` says which of the U posed parts each point is in.
        """
        with without_autocast(points):
            per_part = anchors.shape[1]
            nearest = _nearest_anchors(points, anchors[..., :3], code_ids, fixed_shapes)
            anchor_ids = code_ids[:, None] * per_part + nearest
            nearby = anchors.flatten(0, 1).index_select(0, anchor_ids.flatten()).view(*nearest.shape, 6)
            offsets = points[:, None] - nearby[..., :3]
            normals = nearby[..., 3:]
            squared_distances = offsets.square().sum(dim=2) + 1e-8
            weights = _blend_weights(squared_distances)

            feature_ids = parts[code_ids, None] * per_part + nearest
            learned = self.learned.flatten(0, 1).index_select(0, feature_ids.flatten())
            learned = learned.view(*nearest.shape, LEARNED_FEATURES)
            heights = (offsets * normals).sum(dim=2, keepdim=True)
            lengths = torch.cat([heights, squared_distances.sqrt()[..., None], offsets], dim=2) / SPACING_M
            features = (weights[:, None] @ torch.cat([lengths, normals, learned], dim=2))[:, 0]

            height_logits = features[:, 0] * SPACING_M / METRES_PER_LOGIT
            return features, LINEAR_LOGITS * (height_logits / LINEAR_LOGITS).asinh()


def _farthest_point_sampling(points: Float[NDArray, "K P 3"], count: int) -> Int[NDArray, "K count"]:
    """Return the indices of `count` of each part's points, each the farthest from those before it."""
    parts = np.arange(len(points))
    chosen = [np.zeros(len(points), int)]
    squared_distances = np.full(points.shape[:2], np.inf)
    while len(chosen) < count:
        newest = points[parts, chosen[-1], None]
        squared_distances = np.minimum(squared_distances, np.square(points - newest).sum(axis=2))
        chosen.append(squared_distances.argmax(axis=1))
    return np.stack(chosen, axis=1)


def _blend_weights(squared_distances: Float[Tensor, "M A"]) -> Float[Tensor, "M A"]:
    """Return inverse-distance weights that sum to one, for anchors in the order of their distance."""
    # A weight falls to zero at the last anchor's distance, so the blend does not jump when that anchor is swapped.
    falloff = (squared_distances[:, -1:] - squared_distances).clamp_min(0).square()
    weights = falloff / squared_distances + 1e-14
    return weights / weights.sum(dim=1, keepdim=True)


@torch.no_grad()
def _nearest_anchors(
    points: Float[Tensor, "M 3"], positions: Float[Tensor, "U A 3"], code_ids: Int[Tensor, " M"], fixed_shapes: bool
) -> Int[Tensor, "M K"]:
    """Return the nearest anchors of each point's own part: one more than `NEAREST`, which sets the weights' reach."""
    if fixed_shapes:
        distances = _squared_distances(points[:, None], positions.index_select(0, code_ids)).squeeze(1)
    else:
        distances = _squared_distances_in_blocks(points, positions, code_ids)
    return distances.topk(min(NEAREST + 1, positions.shape[1]), largest=False).indices


def _squared_distances_in_blocks(
    points: Float[Tensor, "M 3"], positions: Float[Tensor, "U A 3"], code_ids: Int[Tensor, " M"]
) -> Float[Tensor, "M A"]:
    """Return `_squared_distances` for many points, laid out in blocks that share one copy of a part's anchors."""
    counts = torch.bincount(code_ids, minlength=len(positions))
    num_blocks = (counts + BLOCK - 1) // BLOCK
    first_slots = BLOCK * (num_blocks.cumsum(0) - num_blocks)
    first_points = counts.cumsum(0) - counts
    padding_before = first_slots - first_points
    order = code_ids.argsort(stable=True)
    slots = torch.empty_like(order)
    slots[order] = torch.arange(len(order), device=order.device) + padding_before[code_ids[order]]
    block_positions = positions.repeat_interleave(num_blocks, dim=0)
    blocks = points.new_zeros(BLOCK * len(block_positions), 3).index_copy(0, slots, points)
    return _squared_distances(blocks.view(-1, BLOCK, 3), block_positions).flatten(0, 1)[slots]


def _squared_distances(points: Float[Tensor, "G M 3"], positions: Float[Tensor, "G A 3"]) -> Float[Tensor, "G M A"]:
    """Return squared distances, less each point's own squared norm, which does not change what is nearest to it."""
    return torch.baddbmm(positions.square().sum(dim=2)[:, None], points, positions.mT, alpha=-2)
