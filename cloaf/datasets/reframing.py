"""Bringing labels into the pixels of the upright picture, from the size and the orientation that they were made for.

The functions change the table in place, and count what they change in `Records.amended`.
"""

import numpy as np
from numpy.typing import NDArray

from cloaf.body.skeleton import HIP_KEYPOINTS, SHOULDER_KEYPOINTS
from cloaf.datasets.boxes import boxes_of, image_centre, rectangles_of
from cloaf.datasets.headers import FIRST_SIDEWAYS_ORIENTATION
from cloaf.datasets.records import Records

CLOCKWISE_TURNS = np.array([0, 0, 0, 2, 0, 0, 1, 0, 3])
"""For each of EXIF's orientations, these quarter turns show the stored pixels upright."""
MIRRORING_ORIENTATIONS = (2, 4, 5, 7)
SHAPE_TOLERANCE = 0.02
"""A picture that was resized may differ by this share in its proportions, beside a pixel for rounding."""
CLEARLY_UPRIGHT = 0.7
"""People stand upright if the mean cosine between their trunks and the vertical is over this."""

SCALED = "people were scaled from the size that the labels state"
TURNED = "people were turned, as their photos are by EXIF"
OTHER_SHAPE = "picture has another shape than the labels state"


def lies_on_stored_pixels(records: Records, sizes: NDArray, orientations: NDArray) -> NDArray[np.bool_]:
    """Return a mask (N,) of the people who were labelled with no regard to their photo's EXIF orientation.

    A stated size usually tells. Where it does not, people are taken to stand upright more often than to lie.
    """
    is_tagged = orientations > 1
    if records.coordinates != "upright" or not is_tagged.any():
        return is_tagged & (records.coordinates == "stored")

    turns = CLOCKWISE_TURNS[orientations]
    fits_upright = _has_same_shape(records.image_size, sizes)
    stored_sizes = transposed_sizes(sizes, orientations >= FIRST_SIDEWAYS_ORIENTATION)
    fits_stored = _has_same_shape(records.image_size, stored_sizes)
    size_says_stored = is_tagged & fits_stored & ~fits_upright
    # Converters often state the size of the stored pixels, for labels that were drawn on the upright view.
    if _uprightness(records.keypoints2d[size_says_stored], 0) > CLEARLY_UPRIGHT:
        records.image_size[size_says_stored] = records.image_size[size_says_stored, ::-1]
        return np.zeros_like(is_tagged)

    is_undecided = (turns > 0) & (fits_stored == fits_upright)
    stands_once_turned = _uprightness(records.keypoints2d[is_undecided], turns[is_undecided]) > CLEARLY_UPRIGHT
    return size_says_stored | (is_undecided & stands_once_turned)


def scale_labels(records: Records, sizes: NDArray) -> NDArray[np.bool_]:
    """Scale the labels from their stated sizes to the pictures' (N, 2), and return a mask of those that cannot be."""
    stated = records.image_size
    is_shares = records.coordinates == "shares"
    tolerance_pixels = 0 if is_shares else 1
    has_both_sizes = stated.all(axis=1) & sizes.all(axis=1)
    differs = has_both_sizes & (np.abs(stated - sizes).max(axis=1) > tolerance_pixels)
    is_scaled = differs & (is_shares | _has_same_shape(stated, sizes))
    has_other_shape = differs & ~is_scaled

    def mismatch(mask: NDArray) -> str:
        """Return the two sizes of a mask's first row, in the words of a warning."""
        row = mask.argmax()
        return (
            f"{records.example_image(mask)} is {size_text(sizes[row])}, and its labels state {size_text(stated[row])}"
        )

    if has_other_shape.any():
        records.warnings[OTHER_SHAPE] = (
            f"{mismatch(has_other_shape)}, so it was cropped, stretched or rotated since; "
            "use the pictures that were labelled, or correct `width` and `height`"
        )
    if is_scaled.any() and not is_shares:
        records.count_amended(SCALED, is_scaled.sum())
        records.warnings[SCALED] = (
            f"{mismatch(is_scaled)}, so they were scaled; if they fitted as they were, correct `width` and `height`"
        )

    factors = sizes[is_scaled] / stated[is_scaled]
    for keypoints in (records.keypoints2d, records.extra_keypoints2d):
        keypoints[is_scaled, :, :2] *= factors[:, None]
    rectangles = rectangles_of(records.box[is_scaled], records.aspect[is_scaled]) * np.tile(factors, 2)
    records.box[is_scaled], records.aspect[is_scaled] = boxes_of(rectangles)
    records.intrinsics[is_scaled, :2] *= factors[..., None]
    return has_other_shape


def rotate_upright(records: Records, turns: NDArray, stored_sizes: NDArray) -> None:
    """Turn each row's labels clockwise by its quarter turns (N,), in 2D and in 3D, as its picture is turned."""
    rows = np.flatnonzero(turns)
    if not len(rows):
        return

    from scipy.spatial.transform import Rotation  # It is slow to import, and `infer` starts without it.

    records.count_amended(TURNED, len(rows))
    if records.coordinates == "upright":
        records.warnings[TURNED] = (
            f"EXIF turns {records.example_image(turns > 0)}, and its labels lie on the stored pixels, so they were "
            "turned too; `cloaf data check` draws them"
        )

    # Clockwise on screen is a positive angle about the camera's z, which points forward.
    rotations = Rotation.from_rotvec(np.outer(turns[rows] * np.pi / 2, [0, 0, 1]))
    matrices = rotations.as_matrix().round()
    is_sideways = turns[rows] % 2 == 1
    old_centres = image_centre(stored_sizes[rows])[:, None]
    new_centres = image_centre(transposed_sizes(stored_sizes[rows], is_sideways))[:, None]

    def rotated(pixels: NDArray) -> NDArray:
        return (pixels - old_centres) @ matrices[:, :2, :2].swapaxes(1, 2) + new_centres

    for keypoints in (records.keypoints2d, records.extra_keypoints2d):
        keypoints[rows, :, :2] = rotated(keypoints[rows, :, :2]) * (keypoints[rows, :, 2:] > 0)
    records.box[rows, :2] = rotated(records.box[rows, None, :2])[:, 0]
    records.aspect[rows] **= np.where(is_sideways, -1, 1)

    intrinsics = records.intrinsics[rows]
    intrinsics[:, :2, 2] = rotated(intrinsics[:, None, :2, 2])[:, 0] * intrinsics[:, 2:, 2]
    intrinsics[:, [0, 1], [0, 1]] = transposed_sizes(intrinsics[:, [0, 1], [0, 1]], is_sideways)
    records.intrinsics[rows] = intrinsics

    for joints in (records.keypoints3d, records.extra_joints):
        joints[rows, :, :3] = joints[rows, :, :3] @ matrices.swapaxes(1, 2)
    has_root = records.has_pose[rows] & np.isfinite(records.pose[rows, :3]).all(axis=1)
    if has_root.any():
        roots = rotations[has_root] * Rotation.from_rotvec(records.pose[rows[has_root], :3])
        records.pose[rows[has_root], :3] = roots.as_rotvec()


def transposed_sizes(sizes: NDArray, is_sideways: NDArray) -> NDArray:
    """Return sizes (N, 2) with width and height exchanged in the rows of a mask."""
    return np.where(is_sideways[:, None], sizes[:, ::-1], sizes)


def size_text(size: NDArray) -> str:
    """Return a width and a height as a message has them."""
    return f"{size[0]:.0f} x {size[1]:.0f}"


def _has_same_shape(sizes: NDArray, others: NDArray) -> NDArray[np.bool_]:
    """Return a mask (N,) of the sizes (N, 2) that may be scaled copies of the others."""
    stretch = (sizes[:, 0] / sizes[:, 1]) / (others[:, 0] / others[:, 1])
    rounding = 1 / np.minimum(sizes, others).min(axis=1)
    return np.abs(stretch - 1) <= SHAPE_TOLERANCE + rounding


def _uprightness(keypoints: NDArray, turns: NDArray | int) -> float:
    """Return the mean cosine between the vertical and people's trunks, after clockwise quarter turns, or else 0."""
    shoulders = keypoints[:, SHOULDER_KEYPOINTS]
    hips = keypoints[:, HIP_KEYPOINTS]
    has_trunk = (shoulders[..., 2] > 0).all(axis=1) & (hips[..., 2] > 0).all(axis=1)
    downwards = hips[..., :2].mean(axis=1) - shoulders[..., :2].mean(axis=1)
    angles = np.arctan2(downwards[:, 1], downwards[:, 0]) + turns * np.pi / 2
    return float(np.sin(angles[has_trunk]).mean()) if has_trunk.any() else 0.0
