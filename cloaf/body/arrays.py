"""A body model's tables in NumPy, so that what needs no torch does not wait for it.

At rest +y is up, +z forward and +x the body's left. The root rotation turns the body about its pelvis joint.
"""

import hashlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from cloaf.body.skeleton import JOINT_NAMES, SHARED_JOINTS
from cloaf.errors import InputError

T = TypeVar("T")
SMPLX_SHAPES = {400: 300, 20: 10}
"""How many of an SMPL-X file's directions are the shape, by their number: in versions 1.1 and 1.0."""


@dataclass(frozen=True, eq=False, repr=False)
class BodyArrays:
    """All that the exact test and the repair need of a body. `Body` adds posing in torch."""

    template: NDArray[np.float64]
    """(V, 3) rest vertices of the mean shape."""
    faces: NDArray[np.int64]
    """(F, 3) triangles, counter-clockwise from outside."""
    shapedirs: NDArray[np.float64]
    """(V, 3, B) vertex offsets per unit of each beta."""
    posedirs: NDArray[np.float64]
    """(V, 3, 9 (J - 1)) pose correctives."""
    joint_regressor: NDArray[np.float64]
    """(J, V) rest joints as weighted sums of rest vertices."""
    weights: NDArray[np.float64]
    """(V, J) skinning weights."""
    parents: NDArray[np.int64]
    """(J,) parent of each joint; -1 for the root."""
    keypoint_regressor: NDArray[np.float64] | None = None
    """(17, J + V) COCO keypoints as weighted sums of the posed joints followed by the posed vertices."""
    hand_mean: NDArray[np.float64] | None = None
    """(2, 45) the relaxed left and right hand. Poses given to this class are always relative to flat hands."""
    hand_components: NDArray[np.float64] | None = None
    """(2, C, 45) principal components of the hands' poses."""
    face_regressor: NDArray[np.float64] | None = None
    """(51, V) the inner landmarks of the 68-point face as weighted sums of the posed vertices."""
    name: str = "body"
    is_open: bool = False
    """Whether this is the open body, in either layout, whose betas and vertex ids are not SMPL's."""
    _derived: dict[Hashable, Any] = field(default_factory=dict, init=False)

    def __repr__(self) -> str:
        return f"Body({self.name!r}, {len(self.template)} vertices, {self.num_joints} joints, {self.num_betas} betas)"

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_derived": {}}  # Device tensors must not travel to other processes.

    @property
    def num_joints(self) -> int:
        return len(self.parents)

    @property
    def num_betas(self) -> int:
        return self.shapedirs.shape[-1]

    @property
    def num_shapes(self) -> int:
        """How many of the betas are the shape. On SMPL-X the rest are the expression."""
        if self.num_joints != 55:
            return self.num_betas
        return SMPLX_SHAPES.get(self.num_betas, self.num_betas)

    @property
    def joint_names(self) -> tuple[str, ...]:
        return JOINT_NAMES[self.num_joints]

    @cached_property
    def mesh_id(self) -> str:
        """A hash of the faces. Vertex ids, regressors and weights carry over only between bodies that share it."""
        return mesh_id(self.faces)

    def derived(self, key: Hashable, build: Callable[[], T]) -> T:
        """Internal: return the result of `build()`, computed once per body and key."""
        if key not in self._derived:
            self._derived[key] = build()
        return self._derived[key]

    def stored(self, key: list[Any], build: Callable[[], list[NDArray]]) -> list[NDArray]:
        """Internal: return arrays that follow from the mesh and its weights, which may be kept on disk."""
        store = self._derived.get("store")
        if not store:
            return build()
        return store([*key, self.template, self.faces, self.weights, self.parents], build)

    def joints_used(self, count: int) -> int:
        """Internal: return how many leading joints of a pose with `count` joints apply to this body."""
        if count != SHARED_JOINTS and count not in JOINT_NAMES:
            raise InputError(f"poses have {count} joints; give 22, 24 (SMPL), 52 (SMPL-H) or 55 (SMPL-X), root first")
        return count if count == self.num_joints else SHARED_JOINTS

    def columns_used(self, shape: Sequence[int], dtype: object) -> int:
        """Internal: return how many leading columns of axis-angle rows apply to this body."""
        if len(shape) != 2 or shape[1] % 3 or "float" not in str(dtype):
            raise InputError(
                f"poses are {dtype} of shape {tuple(shape)}; give floating-point axis-angle rows, such as (N, 72)"
            )
        return 3 * self.joints_used(shape[1] // 3)

    def rest_joints(self, betas: Float[NDArray, "*N B"]) -> Float[NDArray, "*N J 3"]:
        """Internal: return the joints of shapes at rest, in metres."""
        betas = betas[..., : self.num_betas]
        joint_directions = np.tensordot(self.joint_regressor, self.shapedirs[..., : betas.shape[-1]], axes=1)
        return self.joint_regressor @ self.template + np.einsum("jkb,...b->...jk", joint_directions, betas)


def check_betas(shape: Sequence[int], count: int) -> None:
    """Raise InputError unless this is the shape of betas for `count` poses."""
    if len(shape) not in (1, 2) or (len(shape) == 2 and shape[0] not in (1, count)):
        raise InputError(f"betas have shape {tuple(shape)} for {count} poses; give ({count}, B) or (B,)")


def mesh_id(faces: NDArray) -> str:
    """Return a short hash of a mesh's faces (F, 3)."""
    return hashlib.sha256(np.ascontiguousarray(faces, "<i8").tobytes()).hexdigest()[:16]
