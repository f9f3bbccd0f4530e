"""Checking labels against their pictures.

The checks change the table in place. What they alter is counted in `Records.amended`, and whom they leave out in
`Records.skipped`. A person is mismatched if their labels cannot be for their picture.
"""

import logging

import numpy as np
from numpy.typing import NDArray

from cloaf.datasets.boxes import boxes_of, image_centre, rectangles_around, rectangles_of
from cloaf.datasets.headers import FIRST_SIDEWAYS_ORIENTATION
from cloaf.datasets.people import FAINT, drop_faint_keypoints, lacks_keypoints
from cloaf.datasets.records import Records
from cloaf.datasets.reframing import (
    CLOCKWISE_TURNS,
    MIRRORING_ORIENTATIONS,
    OTHER_SHAPE,
    lies_on_stored_pixels,
    rotate_upright,
    scale_labels,
    size_text,
    transposed_sizes,
)
from cloaf.errors import InputError

log = logging.getLogger(__name__)

FAR_OUTSIDE = 0.25
"""A label that is outside by less than this share of the picture's longer side may be a true joint out of view."""
MAX_MISMATCHED_SHARE = 0.5

FAR_KEYPOINTS = "keypoints far outside the picture were dropped"
MIRRORED = "is labelled on pixels that EXIF mirrors"
BOX_OUTSIDE = "box lies outside the picture"
KEYPOINTS_OUTSIDE = "keypoints lie outside the picture"
MISMATCHES = (OTHER_SHAPE, MIRRORED, BOX_OUTSIDE, KEYPOINTS_OUTSIDE)
OUTSIDE_REMEDY = "check that these are the pictures that were labelled, and state the size that they had then"


def checked_against_pictures(records: Records, headers: NDArray) -> Records:
    """Return the table in the pixels of its upright pictures, without mismatched people and broken rows.

    Args:
        headers: (N, 3) each row's `headers.Header`. A picture that cannot be read is counted when it is decoded.
    """
    sizes = headers[:, :2].astype(np.float32)
    orientations = headers[:, 2]
    # Whoever has already turned BEDLAM's close-ups has them in portrait.
    records.quarter_turns[sizes[:, 1] > sizes[:, 0]] = 0
    sizes = transposed_sizes(sizes, records.quarter_turns % 2 == 1)
    is_measured = sizes.all(axis=1)
    lacks_principal_point = (records.focal_length > 0) & ~records.intrinsics[:, :2, 2].any(axis=1)

    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):  # Rows with NaN are left out below.
        is_stored = lies_on_stored_pixels(records, sizes, orientations)
        is_mirrored = is_stored & np.isin(orientations, MIRRORING_ORIENTATIONS)
        labelled_sizes = transposed_sizes(sizes, is_stored & (orientations >= FIRST_SIDEWAYS_ORIENTATION))
        has_other_shape = scale_labels(records, labelled_sizes)
        rotate_upright(records, CLOCKWISE_TURNS[orientations] * is_stored, labelled_sizes)
        records.image_size[is_measured] = sizes[is_measured]
        records.intrinsics[lacks_principal_point, :2, 2] = image_centre(records.image_size[lacks_principal_point])

        if is_mirrored.any():
            example = records.example_image(is_mirrored)
            records.warnings[MIRRORED] = f"EXIF mirrors {example}, and its labels ignore that; remove the tag"
        records = records.without(has_other_shape, OTHER_SHAPE)
        records = records.without(is_mirrored[~has_other_shape], MIRRORED)
        return _without_labels_outside(records.without_broken_rows())


def refuse_mismatched(records: Records, dataset_name: str) -> None:
    """Refuse a checked table if most of its people were mismatched, since then the others are wrong too."""
    counts = {reason: records.skipped.get(reason, 0) for reason in MISMATCHES}
    num_mismatched = sum(counts.values())
    total = len(records) + num_mismatched
    if num_mismatched > MAX_MISMATCHED_SHARE * total:
        cause = records.warnings[max(counts, key=counts.__getitem__)]
        raise InputError(f"{dataset_name}: {num_mismatched} of {total} people do not fit their pictures: {cause}")


def log_warnings(records: Records, dataset_name: str) -> None:
    """Log a table's warnings, each with the number of people that it is about if they were counted."""
    counts = records.skipped | records.amended
    for reason, warning in records.warnings.items():
        extent = ""
        if reason in counts:
            extent = f"{counts[reason]} {'skipped' if reason in records.skipped else 'changed'}: "
        log.warning("%s: %s%s", dataset_name, extent, warning)


def _without_labels_outside(records: Records) -> Records:
    """Return the table without faint keypoints and those far outside, and without the people who are outside."""
    is_checked = records.valid & records.image_size.all(axis=1)
    has_3d_labels = records.has_pose | records.keypoints3d[..., 3].any(axis=1)
    had_keypoints = ~lacks_keypoints(records)

    for keypoints in (records.keypoints2d, records.extra_keypoints2d):
        records.count_amended(FAINT, drop_faint_keypoints(keypoints))

    num_outside = (_distances_outside(records.keypoints2d, records.image_size) > 0).sum(axis=1)
    num_labelled = (records.keypoints2d[..., 2] > 0).sum(axis=1)
    is_mostly_outside = is_checked & (2 * num_outside > num_labelled)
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
    many_are_outside = is_mostly_outside & (is_mostly_outside.sum() > MAX_MISMATCHED_SHARE * len(records))
    for reason, mask in ((BOX_OUTSIDE, box_is_outside), (KEYPOINTS_OUTSIDE, keypoints_are_outside | many_are_outside)):
        if mask.any():
            example = f"{records.example_image(mask)} ({size_text(records.image_size[mask.argmax()])})"
            records.warnings[reason] = f"in {example}, a person's {reason}; {OUTSIDE_REMEDY}"
    records.count_amended(FAR_KEYPOINTS, num_far[~box_is_outside & ~keypoints_are_outside].sum())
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
