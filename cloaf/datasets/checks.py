"""Checking labels against their pictures, and bringing them into the pixels of the upright picture.

The checks change the table in place. What they alter is counted in `Records.amended`, and whom they leave out in
`Records.skipped`. A misfit is a person whose labels cannot be for their picture.
"""

import logging

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from cloaf.datasets.boxes import boxes_of, image_centre, rectangles_around, rectangles_of
from cloaf.datasets.people import FAINT, drop_faint_keypoints, lacks_keypoints
from cloaf.datasets.records import HIP_KEYPOINTS, Records, text_of
from cloaf.errors import InputError

log = logging.getLogger(__name__)

CLOCKWISE_TURNS = np.array([0, 0, 0, 2, 0, 0, 1, 0, 3])
"""By EXIF's orientation: the quarter turns that show the stored pixels upright."""
MIRRORING_ORIENTATIONS = (2, 4, 5, 7)
SHOULDER_KEYPOINTS = [5, 6]
SHAPE_TOLERANCE = 0.02
"""A picture that was resized may differ by this share in its proportions, beside a pixel for rounding."""
FAR_OUTSIDE = 0.25
"""In longer sides of the picture. Nearer than this, a label may be a true joint that is out of view."""
CLEARLY_UPRIGHT = 0.7
"""The mean cosine between people's trunks and the vertical."""
MAX_MISFIT_SHARE = 0.5

SCALED = "people were scaled from the size that the labels state"
TURNED = "people were turned, as their photos are by EXIF"
FAR_KEYPOINTS = "keypoints far outside the picture were dropped"
OTHER_SHAPE = "picture has another shape than the labels state"
MIRRORED = "is labelled on pixels that EXIF mirrors"
BOX_OUTSIDE = "box lies outside the picture"
KEYPOINTS_OUTSIDE = "keypoints lie outside the picture"
MISFITS = (OTHER_SHAPE, MIRRORED, BOX_OUTSIDE, KEYPOINTS_OUTSIDE)
OUTSIDE_REMEDY = "check that these are the pictures that were labelled, and state the size that they had then"


def checked_against_pictures(records: Records, headers: NDArray) -> Records:
    """Return the table in the pixels of its upright pictures, without misfits and broken rows.

    Args:
        headers: (N, 3) each row's `headers.Header`. A picture that cannot be read is counted when it is decoded.
    """
    sizes = headers[:, :2].astype(np.float32)
    orientations = headers[:, 2]
    # Whoever has already turned BEDLAM's close-ups has them in portrait.
    records.quarter_turns[sizes[:, 1] > sizes[:, 0]] = 0
    sizes = _exchanged(sizes, records.quarter_turns % 2 == 1)
    is_measured = sizes.all(axis=1)
    lacks_principal_point = (records.focal_length > 0) & ~records.intrinsics[:, :2, 2].any(axis=1)

    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):  # Rows with NaN are left out below.
        is_stored = _lies_on_stored_pixels(records, sizes, orientations)
        is_mirrored = is_stored & np.isin(orientations, MIRRORING_ORIENTATIONS)
        labelled_sizes = _exchanged(sizes, is_stored & (orientations > 4))
        has_other_shape = _scale_to(records, labelled_sizes)
        _turn_upright(records, CLOCKWISE_TURNS[orientations] * is_stored, labelled_sizes)
        records.image_size[is_measured] = sizes[is_measured]
        records.intrinsics[lacks_principal_point, :2, 2] = image_centre(records.image_size[lacks_principal_point])

        if is_mirrored.any():
            example = _image_of(records, is_mirrored)
            records.warnings[MIRRORED] = f"EXIF mirrors {example}, and its labels ignore that; remove the tag"
        records = records.without(has_other_shape, OTHER_SHAPE).without(is_mirrored[~has_other_shape], MIRRORED)
        return _without_labels_outside(records.without_broken_rows())


def refuse_misfits(records: Records, dataset_name: str) -> None:
    """Refuse a checked table if most of its people were misfits, since then the others are wrong too."""
    counts = {reason: records.skipped.get(reason, 0) for reason in MISFITS}
    num_misfits = sum(counts.values())
    total = len(records) + num_misfits
    if num_misfits > MAX_MISFIT_SHARE * total:
        cause = records.warnings[max(counts, key=counts.__getitem__)]
        raise InputError(f"{dataset_name}: {num_misfits} of {total} people do not fit their pictures: {cause}")


def log_warnings(records: Records, dataset_name: str) -> None:
    """Log a table's warnings, each with the number of people that it is about if they were counted."""
    counts = records.skipped | records.amended
    for reason, warning in records.warnings.items():
        extent = ""
        if reason in counts:
            extent = f"{counts[reason]} {'skipped' if reason in records.skipped else 'changed'}: "
        log.warning("%s: %s%s", dataset_name, extent, warning)


def _exchanged(sizes: NDArray, is_sideways: NDArray) -> NDArray:
    """Return sizes (N, 2) with width and height exchanged in the rows of a mask."""
    return np.where(is_sideways[:, None], sizes[:, ::-1], sizes)


def _image_of(records: Records, mask: NDArray) -> str:
    """Return the image of a mask's first row, as an example."""
    return text_of(records.image[mask.argmax()])


def _size_text(size: NDArray) -> str:
    return f"{size[0]:.0f} x {size[1]:.0f}"


def _count(records: Records, reason: str, count: int) -> None:
    """Add to the count of what was amended."""
    if count:
        records.amended[reason] = records.amended.get(reason, 0) + int(count)


def _has_same_shape(sizes: NDArray, others: NDArray) -> NDArray[np.bool_]:
    """Return a mask (N,) of the sizes (N, 2) that may be scaled copies of the others."""
    stretch = (sizes[:, 0] / sizes[:, 1]) / (others[:, 0] / others[:, 1])
    rounding = 1 / np.minimum(sizes, others).min(axis=1)
    return np.abs(stretch - 1) <= SHAPE_TOLERANCE + rounding


# Size and rotation


def _lies_on_stored_pixels(records: Records, sizes: NDArray, orientations: NDArray) -> NDArray[np.bool_]:
    """Return a mask (N,) of the people who were labelled with no regard to their photo's EXIF orientation.

    A stated size usually tells. Where it does not, people are taken to stand upright more often than to lie.
    """
    is_tagged = orientations > 1
    if records.coordinates != "upright" or not is_tagged.any():
        return is_tagged & (records.coordinates == "stored")

    turns = CLOCKWISE_TURNS[orientations]
    fits_upright = _has_same_shape(records.image_size, sizes)
    fits_stored = _has_same_shape(records.image_size, _exchanged(sizes, orientations > 4))
    size_says_stored = is_tagged & fits_stored & ~fits_upright
    # Converters often state the size of the stored pixels, for labels that were drawn on the upright view.
    if _uprightness(records.keypoints2d[size_says_stored], 0) > CLEARLY_UPRIGHT:
        records.image_size[size_says_stored] = records.image_size[size_says_stored, ::-1]
        return np.zeros_like(is_tagged)

    is_undecided = (turns > 0) & (fits_stored == fits_upright)
    stands_once_turned = _uprightness(records.keypoints2d[is_undecided], turns[is_undecided]) > CLEARLY_UPRIGHT
    return size_says_stored | (is_undecided & stands_once_turned)


def _uprightness(keypoints: NDArray, turns: NDArray | int) -> float:
    """Return the mean cosine between the vertical and people's trunks, after clockwise quarter turns, or else 0."""
    has_trunk = (keypoints[:, [*SHOULDER_KEYPOINTS, *HIP_KEYPOINTS], 2] > 0).all(axis=1)
    downwards = keypoints[:, HIP_KEYPOINTS, :2].mean(axis=1) - keypoints[:, SHOULDER_KEYPOINTS, :2].mean(axis=1)
    angles = np.arctan2(downwards[:, 1], downwards[:, 0]) + turns * np.pi / 2
    return float(np.sin(angles[has_trunk]).mean()) if has_trunk.any() else 0.0


def _scale_to(records: Records, sizes: NDArray) -> NDArray[np.bool_]:
    """Scale the labels from their stated sizes to the pictures' (N, 2), and return a mask of those that cannot be."""
    stated = records.image_size
    is_shares = records.coordinates == "shares"
    differs = stated.all(axis=1) & sizes.all(axis=1) & (np.abs(stated - sizes).max(axis=1) > (0 if is_shares else 1))
    is_scaled = differs & (is_shares | _has_same_shape(stated, sizes))
    has_other_shape = differs & ~is_scaled

    def mismatch(mask: NDArray) -> str:
        row = mask.argmax()
        return f"{_image_of(records, mask)} is {_size_text(sizes[row])}, and its labels state {_size_text(stated[row])}"

    if has_other_shape.any():
        records.warnings[OTHER_SHAPE] = (
            f"{mismatch(has_other_shape)}, so it was cropped, stretched or rotated since; "
            "use the pictures that were labelled, or correct `width` and `height`"
        )
    if is_scaled.any() and not is_shares:
        _count(records, SCALED, is_scaled.sum())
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


def _turn_upright(records: Records, turns: NDArray, stored_sizes: NDArray) -> None:
    """Turn each row's labels clockwise by its quarter turns (N,), in 2D and in 3D, as its picture is turned."""
    rows = np.flatnonzero(turns)
    if not len(rows):
        return
    _count(records, TURNED, len(rows))
    if records.coordinates == "upright":
        records.warnings[TURNED] = (
            f"EXIF turns {_image_of(records, turns > 0)}, and its labels lie on the stored pixels, so they were "
            "turned too; `cloaf data check` draws them"
        )

    # Clockwise on screen is a positive angle about the camera's z, which points forward.
    rotations = Rotation.from_rotvec(np.outer(turns[rows] * np.pi / 2, [0, 0, 1]))
    matrices = rotations.as_matrix().round()
    is_sideways = turns[rows] % 2 == 1
    old_centres = image_centre(stored_sizes[rows])[:, None]
    new_centres = image_centre(_exchanged(stored_sizes[rows], is_sideways))[:, None]

    def turned(pixels: NDArray) -> NDArray:
        return (pixels - old_centres) @ matrices[:, :2, :2].swapaxes(1, 2) + new_centres

    for keypoints in (records.keypoints2d, records.extra_keypoints2d):
        keypoints[rows, :, :2] = turned(keypoints[rows, :, :2]) * (keypoints[rows, :, 2:] > 0)
    records.box[rows, :2] = turned(records.box[rows, None, :2])[:, 0]
    records.aspect[rows] **= np.where(is_sideways, -1, 1)

    intrinsics = records.intrinsics[rows]
    intrinsics[:, :2, 2] = turned(intrinsics[:, None, :2, 2])[:, 0] * intrinsics[:, 2:, 2]
    intrinsics[:, [0, 1], [0, 1]] = _exchanged(intrinsics[:, [0, 1], [0, 1]], is_sideways)
    records.intrinsics[rows] = intrinsics

    for joints in (records.keypoints3d, records.extra_joints):
        joints[rows, :, :3] = joints[rows, :, :3] @ matrices.swapaxes(1, 2)
    has_root = records.has_pose[rows] & np.isfinite(records.pose[rows, :3]).all(axis=1)
    if has_root.any():
        roots = rotations[has_root] * Rotation.from_rotvec(records.pose[rows[has_root], :3])
        records.pose[rows[has_root], :3] = roots.as_rotvec()


# Labels outside the picture


def _without_labels_outside(records: Records) -> Records:
    """Return the table without faint keypoints and those far outside, and without the people who are outside."""
    is_checked = records.valid & records.image_size.all(axis=1)
    has_3d_labels = records.has_pose | records.keypoints3d[..., 3].any(axis=1)
    had_keypoints = ~lacks_keypoints(records)

    _count(records, FAINT, drop_faint_keypoints(records.keypoints2d) + drop_faint_keypoints(records.extra_keypoints2d))
    num_outside = (_distances_outside(records.keypoints2d, records.image_size) > 0).sum(axis=1)
    is_mostly_outside = is_checked & (2 * num_outside > (records.keypoints2d[..., 2] > 0).sum(axis=1))
    num_far = _drop_far_keypoints(records, is_checked)
    lost_keypoints = num_far > 0
    # A box that was drawn around a stray keypoint is too large. With 3D labels, it is a protocol's, and stays.
    is_oversized = records.box[:, 2] > (1 + FAR_OUTSIDE) * records.image_size.max(axis=1)
    is_redrawn = lost_keypoints & is_oversized & ~has_3d_labels & ~lacks_keypoints(records)
    records.box[is_redrawn], records.aspect[is_redrawn] = boxes_of(rectangles_around(records.keypoints2d[is_redrawn]))

    corners, sizes = np.split(rectangles_of(records.box, records.aspect), 2, axis=1)
    box_is_outside = is_checked & ((corners > records.image_size) | (corners + sizes < 0)).any(axis=1)
    has_too_few_left = lost_keypoints & had_keypoints & lacks_keypoints(records)
    keypoints_are_outside = (is_mostly_outside | has_too_few_left) & ~has_3d_labels & ~box_is_outside

    # One person with 3D labels may well be mostly out of view, but most people of a dataset are not.
    many_are_outside = is_mostly_outside & (is_mostly_outside.sum() > MAX_MISFIT_SHARE * len(records))
    for reason, mask in ((BOX_OUTSIDE, box_is_outside), (KEYPOINTS_OUTSIDE, keypoints_are_outside | many_are_outside)):
        if mask.any():
            size = _size_text(records.image_size[mask.argmax()])
            records.warnings[reason] = f"in {_image_of(records, mask)} ({size}), a person's {reason}; {OUTSIDE_REMEDY}"
    _count(records, FAR_KEYPOINTS, num_far[~box_is_outside & ~keypoints_are_outside].sum())
    records = records.without(box_is_outside, BOX_OUTSIDE)
    return records.without(keypoints_are_outside[~box_is_outside], KEYPOINTS_OUTSIDE)


def _distances_outside(keypoints: NDArray, sizes: NDArray) -> NDArray:
    """Return how far keypoints (N, K, 3) lie outside their pictures, in longer sides. It is 0 or less inside."""
    x, y, confidences = np.moveaxis(keypoints, 2, 0)
    widths, heights = sizes.T[..., None]
    beyond_sides = np.maximum(-1 - x, x - widths)
    beyond_ends = np.maximum(-1 - y, y - heights)
    return np.maximum(beyond_sides, beyond_ends) * (confidences > 0) / np.maximum(widths, heights)


def _drop_far_keypoints(records: Records, is_checked: NDArray) -> NDArray:
    """Unlabel the keypoints that lie far outside their pictures, and return how many (N,) each person lost."""
    num_far = np.zeros(len(records), int)
    for keypoints in (records.keypoints2d, records.extra_keypoints2d):
        is_far = is_checked[:, None] & (_distances_outside(keypoints, records.image_size) > FAR_OUTSIDE)
        keypoints[is_far] = 0
        num_far += is_far.sum(axis=1)
    return num_far
