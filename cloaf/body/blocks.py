"""Correcting and skinning the eight vertices of a block at once. `cloaf.body.rig` defines the blocks and the arrays.

On a body like SMPL, every joint's corrective moves every vertex, and they fill a table of 17 MB. So a whole mesh is
corrected for many poses in one pass over that table, and a pose near one of those corrects only the blocks it needs.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rig import BLOCK_SIZE, FEATURE_NORM, JOINT_ROWS, TRANSLATION_ROW, Rig
from cloaf.body.vectors import row
from cloaf.native import helper, noalloc_kernel
from cloaf.simd import (
    LANES,
    add_multiples,
    load_eight,
    load_points,
    multiply_add,
    prefetch,
    scatter_points,
    store_points,
    zero_points,
)

POSES_PER_PASS = 24
"""So many poses should share a pass over the correctives. With fewer, the pass waits for memory."""
CACHE_LINE_FLOATS = 16
PREFETCH_LINES = 3
"""So many cache lines of the next block's correctives are asked for at each entry, which spreads them over a block."""


def to_blocks(rig: Rig, rest: NDArray) -> NDArray:
    """Return the vertices of a rest shape (V + J, 3) in blocks, (B, 3, 8)."""
    return np.ascontiguousarray(rest.take(rig.block_vertices, axis=0).swapaxes(1, 2))


def from_blocks(rig: Rig, blocks: NDArray) -> NDArray:
    """Return the vertices (V, 3) that some blocks (B, 3, 8) hold."""
    return blocks.swapaxes(1, 2).reshape(-1, 3)[rig.vertex_slots]


def add_correctives(rig: Rig, rests: Sequence[NDArray], rotations: NDArray) -> NDArray:
    """Return the blocks (N, B, 3, 8) of rest shapes (V + J, 3) plus the correctives of their rotations (N, J, 3, 3).

    No result depends on the other poses.
    """
    is_one_shape = all(rest is rests[0] for rest in rests)
    distinct_rests = rests[:1] if is_one_shape else rests
    shapes = np.array([to_blocks(rig, rest) for rest in distinct_rests])
    features = (rotations - np.eye(3)).reshape(len(rotations), -1, 9)
    corrected = np.empty((len(rotations), *shapes.shape[1:]))
    _add_correctives(rig, shapes, features, features.any(axis=(0, 2)), corrected)
    return corrected


@noalloc_kernel
def _add_correctives(rig: Rig, shapes: NDArray, features: NDArray, is_bent: NDArray, corrected: NDArray) -> None:
    """Write `shapes` (N or 1, B, 3, 8) plus the correctives of the `features` (N, J, 9) of the bent joints (J,)."""
    num_poses = len(features)
    num_blocks = len(rig.block_vertices)
    for block in range(num_blocks):
        upcoming = 9 * BLOCK_SIZE * rig.corrective_start[block + 1]
        # Two poses at a time give the processor six independent sums. An odd one out is done twice.
        for first in range(0, num_poses, 2):
            second = min(first + 1, num_poses - 1)
            first_points = load_points(shapes, BLOCK_SIZE * (num_blocks * min(first, len(shapes) - 1) + block))
            second_points = load_points(shapes, BLOCK_SIZE * (num_blocks * min(second, len(shapes) - 1) + block))
            totals = first_points, second_points
            for entry in range(rig.corrective_start[block], rig.corrective_start[block + 1]):
                for _ in range(PREFETCH_LINES):
                    prefetch(rig.corrective, upcoming)
                    upcoming += CACHE_LINE_FLOATS
                joint = rig.corrective_joint[entry]
                if is_bent[joint]:
                    for k in range(9):
                        factors = features[first, joint, k], features[second, joint, k]
                        totals = add_multiples(rig.corrective, BLOCK_SIZE * (9 * entry + k), factors, totals)
            store_points(corrected, BLOCK_SIZE * (num_blocks * first + block), totals[0])
            store_points(corrected, BLOCK_SIZE * (num_blocks * second + block), totals[1])


@helper
def corrected_block(rig: Rig, base_shape: NDArray, features: NDArray, block: int) -> Any:
    """Return a block's eight points at rest, with their pose correctives."""
    points = load_points(base_shape, BLOCK_SIZE * block)
    for entry in range(rig.corrective_start[block], rig.corrective_start[block + 1]):
        joint = rig.corrective_joint[entry]
        if features[joint, FEATURE_NORM] > 0:
            # Each joint has a sum of its own, so that the processor can work on several at once.
            offsets = zero_points()
            for k in range(9):
                directions = load_points(rig.corrective, BLOCK_SIZE * (9 * entry + k))
                offsets = multiply_add(directions, features[joint, k], offsets)
            points = multiply_add(offsets, 1.0, points)
    return points


@helper
def skin_block(rig: Rig, transforms: NDArray, block: int, rest_points: Any, vertices: NDArray) -> None:
    """Write into `vertices` (V, 4) the linear blend skinning of a block whose points lie at `rest_points`."""
    x, y, z = rest_points
    total = zero_points()
    for entry in range(rig.skin_start[block], rig.skin_start[block + 1]):
        first_row = JOINT_ROWS * rig.skin_joint[entry]
        # This is `transform_point` in vector instructions.
        points = multiply_add(row(transforms, first_row), x, row(transforms, first_row + TRANSLATION_ROW))
        points = multiply_add(row(transforms, first_row + 1), y, points)
        points = multiply_add(row(transforms, first_row + 2), z, points)
        total = multiply_add(points, load_eight(rig.skin_weight, LANES * entry), total)
    scatter_points(vertices, rig.block_vertices, LANES * block, total)
