"""The axis-aligned bounding boxes of a mesh's groups, leaves and faces.

Boxes are held in float32 *blocks* (B, 6, 8) of eight, and are tested eight at a time. Rounding keeps the order of
numbers, so it never parts two boxes that overlap. One array holds the boxes of all 16 G leaves, which fill two blocks
for each group, and then those of the G groups. Another holds one block for the faces of each leaf.
"""

import numpy as np
from numpy.typing import NDArray

from cloaf.collision.surface import GROUP_LEAVES, LEAF_FACES, Clusters
from cloaf.native import helper, int64
from cloaf.simd import BLOCK_BOXES, first_three, load_four, maximum, minimum, overlap_mask

Box = tuple[float | np.float32, ...]
"""Three lower bounds and then three upper bounds, in metres. A box that is tested against others is in float32."""
EMPTY_BOX = (np.inf, np.inf, np.inf, -np.inf, -np.inf, -np.inf)
GROUP_BLOCKS = GROUP_LEAVES // BLOCK_BOXES
"""So many blocks hold the boxes of one group's leaves."""


@helper
def padded_box(blocks: NDArray, index: int, padding: float) -> Box:
    """Return a box, grown by `padding` metres on every side."""
    block, k = _locate(index)
    growth = np.float32(padding)
    lower = blocks[block, 0, k] - growth, blocks[block, 1, k] - growth, blocks[block, 2, k] - growth
    upper = blocks[block, 3, k] + growth, blocks[block, 4, k] + growth, blocks[block, 5, k] + growth
    return lower + upper


@helper
def _store_box(blocks: NDArray, index: int, box: Box) -> None:
    block, k = _locate(index)
    for bound in range(6):
        blocks[block, bound, k] = box[bound]


@helper
def _locate(index: int) -> tuple[int, int]:
    """Return `divmod(index, BLOCK_BOXES)`, without the branches that Python's rule for negative numbers needs."""
    return index >> 3, index & 7


@helper
def overlapping_leaves(boxes: NDArray, group: int, box: Box) -> int:
    """Return a mask of 16 bits, which are set for the leaves of a group that a box overlaps."""
    first_eight = overlap_mask(boxes, GROUP_BLOCKS * group, box)
    last_eight = overlap_mask(boxes, GROUP_BLOCKS * group + 1, box)
    return first_eight | last_eight << BLOCK_BOXES


@helper
def fit_group_boxes(clusters: Clusters, vertices: NDArray, boxes: NDArray, group: int) -> None:
    """Fit the boxes of a group and of its leaves around padded vertices (V, 4)."""
    start = clusters.corner_start
    num_leaves = len(start) - 1
    first_leaf = GROUP_LEAVES * group
    group_lower = group_upper = load_four(vertices, 4 * clusters.corners[start[first_leaf]])
    for leaf in range(first_leaf, first_leaf + GROUP_LEAVES):
        box = EMPTY_BOX
        if start[leaf] < start[leaf + 1]:
            lower = upper = load_four(vertices, 4 * clusters.corners[start[leaf]])
            for entry in range(start[leaf], start[leaf + 1]):
                point = load_four(vertices, 4 * clusters.corners[entry])
                lower = minimum(lower, point)
                upper = maximum(upper, point)
            box = first_three(lower) + first_three(upper)
            group_lower = minimum(group_lower, lower)
            group_upper = maximum(group_upper, upper)
        _store_box(boxes, leaf, box)
    _store_box(boxes, num_leaves + group, first_three(group_lower) + first_three(group_upper))


@helper
def fit_face_boxes(clusters: Clusters, vertices: NDArray, face_boxes: NDArray, leaf: int) -> None:
    """Fit the boxes of a leaf's faces around padded vertices (V, 4)."""
    first_face = int64(clusters.leaf_start[leaf])
    end_face = int64(clusters.leaf_start[leaf + 1])
    for slot in range(LEAF_FACES):
        face = first_face + slot
        box = EMPTY_BOX
        if face < end_face:
            a = load_four(vertices, 4 * clusters.faces[face, 0])
            b = load_four(vertices, 4 * clusters.faces[face, 1])
            c = load_four(vertices, 4 * clusters.faces[face, 2])
            box = first_three(minimum(minimum(a, b), c)) + first_three(maximum(maximum(a, b), c))
        _store_box(face_boxes, LEAF_FACES * leaf + slot, box)
