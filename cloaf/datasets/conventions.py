"""Telling from their geometry that a file's 2D labels follow another convention than COCO's.

One person may be odd, so the people of a whole file vote.
"""

import numpy as np
from numpy.typing import NDArray

from cloaf.body.skeleton import FACE_KEYPOINTS
from cloaf.datasets.boxes import rectangles_around

MAJORITY = 0.8
"""A whole file is taken to follow another convention if this share of its people speak for that."""
FEWEST_VOTES = 4
CORNER_SLACK = 0.15
"""How far keypoints may lie outside their box, as a share of its size. COCO labels hidden points too."""
MAX_FACE_SHARE = 0.35
"""Of the extent of a person whose legs are labelled, the face takes less than this."""
KNEES_AND_ANKLES = slice(13, 17)


def faces_are_stretched(keypoints: NDArray) -> bool:
    """Return whether most faces among keypoints (N, K, 3) are too large to be faces, as in another order of points."""
    is_labelled = keypoints[..., 2] > 0
    has_face = is_labelled[:, FACE_KEYPOINTS].all(axis=1)
    has_legs = is_labelled[:, KNEES_AND_ANKLES].all(axis=1)
    whole_people = keypoints[has_face & has_legs]
    face_sizes = rectangles_around(whole_people[:, FACE_KEYPOINTS])[:, 2:].max(axis=1)
    body_sizes = rectangles_around(whole_people)[:, 2:].max(axis=1)
    return _is_majority(face_sizes > MAX_FACE_SHARE * body_sizes)


def eyes_are_reversed(keypoints: NDArray) -> bool:
    """Return whether most of some visible faces' keypoints (N, K, 3) have the left eye on the viewer's left."""
    nose, left_eye, right_eye = keypoints[:, :3, :2].swapaxes(0, 1)
    across = left_eye - right_eye
    down = nose - right_eye
    # The sign of the cross product does not change as the head tilts.
    cross_products = across[:, 0] * down[:, 1] - across[:, 1] * down[:, 0]
    return _is_majority(cross_products < 0)


def boxes_are_corners(rectangles: NDArray, bounds: NDArray, image_sizes: NDArray) -> bool:
    """Return whether a file's boxes (N, 4) end in a second corner, and not in a width and a height.

    Args:
        bounds: (N, 4) rectangles around the people's keypoints, which are zero if there are none.
        image_sizes: (N, 2) as stated, or zeros.
    """
    corners = rectangles[:, :2]
    ends = rectangles[:, 2:]
    if not len(rectangles) or (ends < corners).any(axis=1).mean() > 1 - MAJORITY:
        return False
    # Near the picture's own corner the two readings agree, so those people cannot tell.
    readings_differ = (corners > 2 * CORNER_SLACK * (ends - corners)).any(axis=1)

    has_vote = readings_differ & bounds[:, 2:].all(axis=1)
    if has_vote.any():
        # Keypoints leave about the same gap to their box on both sides, and never reach far beyond it.
        near_gaps = bounds[:, :2] - corners
        far_gaps = ends - (bounds[:, :2] + bounds[:, 2:])
        is_inside = (far_gaps > -CORNER_SLACK * (ends - corners)).all(axis=1)
        fits_better = np.abs(far_gaps - near_gaps).sum(axis=1) < np.abs(far_gaps + corners - near_gaps).sum(axis=1)
        return bool((is_inside & fits_better)[has_vote].mean() >= MAJORITY)

    # Without keypoints, corners show by reaching out of the picture when they are read as a width and a height.
    has_vote = readings_differ & image_sizes.all(axis=1)
    overflows = (corners + ends > (1 + CORNER_SLACK) * image_sizes).any(axis=1)
    corners_fit = (ends <= image_sizes + 1).all(axis=1)
    return bool(has_vote.any() and corners_fit[has_vote].all() and overflows[has_vote].mean() > 1 - MAJORITY)


def _is_majority(votes: NDArray[np.bool_]) -> bool:
    return len(votes) >= FEWEST_VOTES and bool(votes.mean() >= MAJORITY)
