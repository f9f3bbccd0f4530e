"""The rotation representations that files use, and their conversion to and from axis-angle.

The 6D representation (Zhou et al., 2019) holds two rows or two columns of a matrix, and files use three orders of it.
Quaternions come in two orders. A representation's *width* is how many numbers it takes for a joint.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rotations import log_map, nearest_rotations, to_matrices
from cloaf.io.arrays import numbers

WIDTHS = {
    "axis-angle": 3, "degrees": 3, "matrices": 9, "6d-rows": 6, "6d-columns": 6, "6d-interleaved": 6,
    "quaternions-wxyz": 4, "quaternions-xyzw": 4,
}  # fmt: skip
JOINT_SHAPES: dict[int, list[tuple[int, ...]]] = {3: [(3,)], 4: [(4,)], 6: [(2, 3), (3, 2), (6,)], 9: [(3, 3), (9,)]}
"""The shapes in which one joint's numbers may come, by their width."""
MATRIX_ENTRIES = {
    "matrices": [0, 1, 2, 3, 4, 5, 6, 7, 8],
    "6d-rows": [0, 1, 2, 3, 4, 5],
    "6d-columns": [0, 3, 6, 1, 4, 7],
    "6d-interleaved": [0, 1, 3, 4, 6, 7],
}
"""Which entries of a row-major matrix each representation holds."""
LOOKALIKES = {
    32: "a VPoser latent code",
    63: "a pose without its root",
    69: "a pose without its root, or PHUMA's translation and 22 joints",
    85: "camera, pose and shape in one row",
}
"""What a row of the wrong length probably is."""

ORTHOGONALITY_TOLERANCE = 0.05
UNIT_LENGTH_TOLERANCE = 0.02
RAW_QUATERNION_TOLERANCE = 0.5
"""How far from 1 the length of a network's raw quaternion may be."""
MIN_VALID_SHARE = 0.5
MIN_VALID_SHARE_IF_EXACT = 0.95
MAX_MEDIAN_ANGLE_RAD = 1.0
"""Most of a person's joints rotate little. Numbers that are read in the wrong order give large rotations."""
MIN_JOINTS_TO_TELL_ORDER = 21
"""That holds only for a whole body: a root alone may have any rotation."""


class Rotations(NamedTuple):
    """A file's rotations as axis-angle (..., K, 3) in radians, and the representation that the file used."""

    rotvecs: NDArray
    representation: str


def read_rotations(value: Any, key: Any, joint_counts: tuple[int, ...], representation: str | None = None) -> Rotations:
    """Return the rotations that a file's entry holds, for one of `joint_counts` joints. Raises ValueError if none.

    Without a `representation`, the entry's shape and values must allow only one. `key` names it in messages.
    """
    array = numbers(value, key)
    if not representation:
        return _guess_rotations(array, key, joint_counts)
    if representation not in WIDTHS:
        raise ValueError(f"`{key}` holds rotations, not {representation}; pass another --rotations, or none")
    values = split_by_joint(array, WIDTHS[representation], joint_counts)
    rotvecs = None if values is None else decode(values, representation)
    if rotvecs is None:
        raise ValueError(
            f"`{key}`, of shape {array.shape}, does not hold {representation} for {_either(joint_counts)} joints"
        )
    return Rotations(rotvecs, representation)


def split_by_joint(array: NDArray, width: int, joint_counts: tuple[int, ...]) -> NDArray | None:
    """Return an array as (..., K, width), or None if its shape gives no K among `joint_counts`."""
    for joint_shape in JOINT_SHAPES[width]:
        leading_shape = array.shape[: -len(joint_shape)]
        if not leading_shape or array.shape[-len(joint_shape) :] != joint_shape:
            continue
        if leading_shape[-1] in joint_counts:
            return array.reshape(*leading_shape, width)
        # A single joint's matrices, such as a root of shape (N, 3, 3), need no axis for joints.
        if len(joint_shape) == 2 and joint_counts == (1,):
            return array.reshape(*leading_shape, 1, width)
    flat_lengths = [width * count for count in joint_counts]
    if array.ndim and array.shape[-1] in flat_lengths:
        return array.reshape(*array.shape[:-1], array.shape[-1] // width, width)
    return None


def decode(values: NDArray, representation: str, exact: bool = False) -> NDArray | None:
    """Return values (..., width) as axis-angle (..., 3), with NaN for each that is no rotation, or None if most are.

    A network's 6D rotations and quaternions need not have unit length. With `exact` they must, and nearly all values
    must be rotations, which makes this a test of whether the representation is the right one.
    """
    if WIDTHS[representation] == 3:
        return np.radians(values) if representation == "degrees" else values
    rows = values.reshape(-1, values.shape[-1]).astype(np.float64)
    # NaN and zeros mark missing frames, so they do not count against the representation.
    present = np.flatnonzero(np.isfinite(rows).all(axis=1) & rows.any(axis=1))
    if representation == "matrices":
        matrices, is_rotation = _decode_matrices(rows[present])
    elif representation.startswith("quaternions"):
        matrices, is_rotation = _decode_quaternions(rows[present], representation, exact)
    else:
        matrices, is_rotation = _decode_6d(rows[present], representation, exact)

    min_share = MIN_VALID_SHARE_IF_EXACT if exact else MIN_VALID_SHARE
    if is_rotation.sum() < min_share * len(present) or (exact and not len(present)):
        return None
    matrices = matrices[is_rotation]
    if representation == "matrices" and not exact:
        matrices = nearest_rotations(matrices)  # Stored matrices are only nearly orthogonal.
    rotvecs = np.full((len(rows), 3), np.nan, values.dtype)
    rotvecs[present[is_rotation]] = log_map(matrices)
    return rotvecs.reshape(*values.shape[:-1], 3)


def encode(rotvecs: NDArray, representation: str) -> NDArray:
    """Return axis-angle (..., 3) in radians as values (..., width) of a representation."""
    if WIDTHS[representation] == 3:
        return np.degrees(rotvecs) if representation == "degrees" else rotvecs
    if representation.startswith("quaternions"):
        half_angles = np.linalg.norm(rotvecs, axis=-1, keepdims=True) / 2
        real = np.cos(half_angles)
        imaginary = rotvecs * np.sinc(half_angles / np.pi) / 2  # The axis times sin(angle / 2), also at an angle of 0.
        return np.concatenate([real, imaginary] if representation.endswith("wxyz") else [imaginary, real], axis=-1)
    entries = to_matrices(rotvecs).reshape(*rotvecs.shape[:-1], 9)
    return entries[..., MATRIX_ENTRIES[representation]]


def _decode_matrices(values: NDArray) -> tuple[NDArray, NDArray]:
    """Return row-major values (M, 9) as matrices (M, 3, 3), and a mask of those that are rotations."""
    matrices = values.reshape(-1, 3, 3)
    orthogonality_errors = np.abs(matrices @ matrices.swapaxes(1, 2) - np.eye(3)).max(axis=(1, 2))
    is_proper = np.linalg.det(matrices) > 0  # A reflection is orthogonal too.
    return matrices, (orthogonality_errors < ORTHOGONALITY_TOLERANCE) & is_proper


def _decode_quaternions(values: NDArray, representation: str, exact: bool) -> tuple[NDArray, NDArray]:
    """Return quaternions (M, 4) as matrices (M, 3, 3), and a mask of those whose length is near enough to 1."""
    real_is_first = representation.endswith("wxyz")
    real = values[:, 0] if real_is_first else values[:, 3]
    imaginary = values[:, 1:] if real_is_first else values[:, :3]
    imaginary_lengths = np.linalg.norm(imaginary, axis=1)
    angles = 2 * np.arctan2(imaginary_lengths, real)
    rotvecs = imaginary * (angles / np.maximum(imaginary_lengths, 1e-300))[:, None]
    length_errors = np.abs(np.hypot(imaginary_lengths, real) - 1)
    tolerance = UNIT_LENGTH_TOLERANCE if exact else RAW_QUATERNION_TOLERANCE
    return to_matrices(rotvecs), length_errors < tolerance


def _decode_6d(values: NDArray, representation: str, exact: bool) -> tuple[NDArray, NDArray]:
    """Return 6D values (M, 6) as matrices (M, 3, 3) by Gram-Schmidt, and a mask of those that define a rotation."""
    is_interleaved = representation == "6d-interleaved"
    first = values[:, 0::2] if is_interleaved else values[:, :3]
    second = values[:, 1::2] if is_interleaved else values[:, 3:]

    x_axes = first / np.linalg.norm(first, axis=1, keepdims=True)
    y_axes = second - x_axes * (x_axes * second).sum(axis=1, keepdims=True)
    y_axes = y_axes / np.linalg.norm(y_axes, axis=1, keepdims=True)
    matrices = np.stack([x_axes, y_axes, np.cross(x_axes, y_axes)], axis=1 if representation == "6d-rows" else 2)

    is_rotation = np.isfinite(y_axes).all(axis=1)  # Two parallel vectors give 0 / 0.
    if exact:
        gram_errors = [(first**2).sum(axis=1) - 1, (second**2).sum(axis=1) - 1, (first * second).sum(axis=1)]
        is_rotation &= np.abs(gram_errors).max(axis=0) < UNIT_LENGTH_TOLERANCE
    return matrices, is_rotation


def _guess_rotations(array: NDArray, key: Any, joint_counts: tuple[int, ...]) -> Rotations:
    """Return an array's rotations in the representation that its shape implies."""
    as_matrices = split_by_joint(array, 9, joint_counts)
    as_axis_angle = split_by_joint(array, 3, joint_counts)
    # Where the shape allows both, only an ending of 3 x 3 means matrices.
    if as_matrices is not None and (as_axis_angle is None or array.shape[-2:] == (3, 3)):
        rotvecs = decode(as_matrices, "matrices")
        if rotvecs is None:
            raise ValueError(f"`{key}` has the shape of rotation matrices, but its values are not rotations")
        return Rotations(rotvecs, "matrices")
    if as_axis_angle is not None:
        return Rotations(as_axis_angle, "axis-angle")
    for width, description in ((6, "6D rotations"), (4, "quaternions")):
        values = split_by_joint(array, width, joint_counts)
        if values is not None:
            return _guess_order(values, key, description)

    lookalike = LOOKALIKES.get(array.shape[-1]) if array.ndim else None
    hint = f", which looks like {lookalike}" if lookalike else ""
    lengths = _either(3 * count for count in joint_counts)
    raise ValueError(f"`{key}` has shape {array.shape}{hint}, not axis-angle rows {lengths} wide or their matrices")


def _guess_order(values: NDArray, key: Any, description: str) -> Rotations:
    """Return 6D rotations or quaternions (..., K, width) in the one order that makes them a person's pose."""
    orders = [representation for representation, width in WIDTHS.items() if width == values.shape[-1]]
    plausible = []
    for order in orders:
        rotvecs = decode(values, order, exact=True)
        if rotvecs is not None and np.nanmedian(np.linalg.norm(rotvecs, axis=-1)) < MAX_MEDIAN_ANGLE_RAD:
            plausible.append(Rotations(rotvecs, order))
    if len(plausible) == 1 and values.shape[-2] >= MIN_JOINTS_TO_TELL_ORDER:
        return plausible[0]
    if len(plausible) > 1:
        orders = [rotations.representation for rotations in plausible]
    raise ValueError(f"`{key}` looks like {description}, whose order cannot be told; pass {rotation_flags(orders)}")


def rotation_flags(representations: Iterable[str]) -> str:
    """Return the flags that choose among some representations, for a message."""
    return _either(f"`--rotations {representation}`" for representation in representations)


def _either(choices: Iterable[Any]) -> str:
    return " or ".join(map(str, choices))
