"""Arrays as files hold them, and the forms in which they hold rotations."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rotations import logarithms, nearest_rotations, to_matrices
from cloaf.io.arrays import numbers

SIZES = {
    "axis-angle": 3, "degrees": 3, "matrices": 9, "6d-rows": 6, "6d-columns": 6, "6d-interleaved": 6,
    "quaternions-wxyz": 4, "quaternions-xyzw": 4,
}  # fmt: skip
"""How many numbers each form takes for a joint."""
LOOKALIKES = {
    32: "a VPoser latent code",
    63: "a pose without its root",
    69: "a pose without its root",
    85: "camera, pose and shape in one row",
}
"""What a row of the wrong width probably is."""


def by_joint(array: NDArray, size: int, counts: tuple[int, ...]) -> NDArray | None:
    """(..., K, size) from flat rows or rows by joint, if that gives a joint count K among `counts`."""
    shape = array.shape
    blocks = {9: [(3, 3), (9,)], 6: [(2, 3), (3, 2), (6,)]}.get(size, [(size,)])
    for block in blocks:
        lead = shape[: -len(block)]
        if shape[-len(block) :] == block and lead[-1:] and lead[-1] in counts:
            return array.reshape(*lead, size)
        if shape[-len(block) :] == block and len(block) == 2 and counts == (1,) and lead:
            return array.reshape(*lead, 1, size)
    return (
        array.reshape(*shape[:-1], shape[-1] // size, size)
        if shape and shape[-1] in [size * count for count in counts]
        else None
    )


def _matrices(flat: NDArray, form: str, exactly: bool) -> tuple[NDArray, NDArray]:
    """Rotations (M, 3, 3), and which of them the values (M, size) truly are."""
    if form == "matrices":
        matrices = flat.reshape(-1, 3, 3)
        return matrices, (np.abs(matrices @ matrices.swapaxes(1, 2) - np.eye(3)).max((1, 2)) < 0.05) & (
            np.linalg.det(matrices) > 0
        )
    if form.startswith("quaternions"):
        real, axis = (flat[:, 0], flat[:, 1:]) if form.endswith("wxyz") else (flat[:, 3], flat[:, :3])
        sine = np.linalg.norm(axis, axis=1)
        rotvecs = axis * (2 * np.arctan2(sine, real) / np.maximum(sine, 1e-300))[:, None]
        return to_matrices(rotvecs), np.abs(np.hypot(sine, real) - 1) < (0.02 if exactly else 0.5)
    a, b = (flat[:, 0::2], flat[:, 1::2]) if form == "6d-interleaved" else (flat[:, :3], flat[:, 3:])
    errors = np.abs([(a * a).sum(1) - 1, (b * b).sum(1) - 1, (a * b).sum(1)]).max(0)
    a = a / np.linalg.norm(a, axis=1, keepdims=True)
    b = b - a * (a * b).sum(1, keepdims=True)
    b = b / np.linalg.norm(b, axis=1, keepdims=True)
    return np.stack([a, b, np.cross(a, b)], 1 if form == "6d-rows" else 2), np.isfinite(b).all(1) & (
        (errors < 0.02) | (not exactly)
    )


def decoded(values: NDArray, form: str, exactly: bool = False) -> NDArray | None:
    """Axis-angle (..., 3) from values (..., size); NaN for one that is no rotation, and None if most are none.

    A network's 6D rotations and quaternions need not have unit length, unless they must be rotations `exactly`.
    """
    if SIZES[form] == 3:
        return np.radians(values) if form == "degrees" else values
    flat = values.reshape(-1, values.shape[-1]).astype(np.float64)
    known = np.flatnonzero(np.isfinite(flat).all(1) & flat.any(1))
    matrices, sound = _matrices(flat[known], form, exactly)
    if sound.sum() < (0.95 if exactly else 0.5) * len(known) or (exactly and not len(known)):
        return None
    rotvecs = np.full((len(flat), 3), np.nan, values.dtype)
    rotvecs[known[sound]] = logarithms(
        nearest_rotations(matrices[sound]) if form == "matrices" and not exactly else matrices[sound]
    )
    return rotvecs.reshape(*values.shape[:-1], 3)


def encoded(rotvecs: NDArray, form: str) -> NDArray:
    if SIZES[form] == 3:
        return np.degrees(rotvecs) if form == "degrees" else rotvecs
    if form.startswith("quaternions"):
        half = np.linalg.norm(rotvecs, axis=-1, keepdims=True) / 2
        parts = np.cos(half), rotvecs * np.sinc(half / np.pi) / 2
        return np.concatenate(parts[:: 1 if form.endswith("wxyz") else -1], -1)
    entries = {"6d-rows": [0, 1, 2, 3, 4, 5], "6d-columns": [0, 3, 6, 1, 4, 7], "6d-interleaved": [0, 1, 3, 4, 6, 7]}
    return to_matrices(rotvecs).reshape(*rotvecs.shape[:-1], 9)[..., entries.get(form, slice(None))]


class Rotations(NamedTuple):
    rotvecs: NDArray  # (..., K, 3)
    form: str


def rotations(value: Any, key: Any, counts: tuple[int, ...], form: str | None = None) -> Rotations:
    """For a joint count among `counts`. Without a `form`, the values must allow only one."""
    array = numbers(value, key)
    if form:
        values = by_joint(array, SIZES[form], counts)
        if values is None or (found := decoded(values, form)) is None:
            raise ValueError(f"`{key}`, of shape {array.shape}, does not hold {form} for {_either(counts)} joints")
        return Rotations(found, form)
    if (values := by_joint(array, 9, counts)) is not None and (
        array.shape[-2:] == (3, 3) or by_joint(array, 3, counts) is None
    ):
        if (found := decoded(values, "matrices")) is None:
            raise ValueError(f"`{key}` has the shape of rotation matrices, but its values are not rotations")
        return Rotations(found, "matrices")
    if (values := by_joint(array, 3, counts)) is not None:
        return Rotations(values, "axis-angle")
    for size, name in ((6, "6D rotations"), (4, "quaternions")):
        if (values := by_joint(array, size, counts)) is not None:
            return _only_fit(values, key, name)
    guess = f", which looks like {LOOKALIKES[array.shape[-1]]}" if array.shape and array.shape[-1] in LOOKALIKES else ""
    widths = _either(tuple(3 * count for count in counts))
    raise ValueError(f"`{key}` has shape {array.shape}{guess}, not axis-angle rows {widths} wide or their matrices")


def _either(counts: tuple[Any, ...]) -> str:
    return " or ".join(map(str, counts))


def _only_fit(values: NDArray, key: Any, name: str) -> Rotations:
    """Of the orders of 6D or of quaternions, the one in which these are rotations that mostly turn little."""
    forms = [form for form, size in SIZES.items() if size == values.shape[-1]]
    fits = [Rotations(found, form) for form in forms if (found := decoded(values, form, exactly=True)) is not None]
    fits = [fit for fit in fits if np.nanmedian(np.linalg.norm(fit.rotvecs, axis=-1)) < 1]
    if len(fits) == 1 and values.shape[-2] > 20:
        return fits[0]
    flags = _either(tuple(f"`--rotations {form}`" for form in ([fit.form for fit in fits] if len(fits) > 1 else forms)))
    raise ValueError(f"`{key}` looks like {name}, whose order cannot be told; pass {flags}")
