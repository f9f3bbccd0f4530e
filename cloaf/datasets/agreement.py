"""Whether 2D labels agree with the people whom a network finds, and if not, which mistake would explain that.

Such a mistake affects all of a dataset's labels, as a mirror image does. It is named only if undoing it brings the
labels close to the people, and much closer than they are. An error is the mean distance of the labelled limb
keypoints, in sides of the person's box.
"""

import logging
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from cloaf.body.skeleton import LIMB_KEYPOINTS, MIRRORED_KEYPOINTS
from cloaf.datasets.records import FEWEST_KEYPOINTS, Records

log = logging.getLogger(__name__)

FEWEST_PEOPLE = 3
MAX_PEOPLE = 500
"""A verdict on a regressor's predictions looks at no more than these."""
MAX_DISTANCE = 0.3
"""A keypoint counts no worse than this, so that a few people whom the network gets wrong decide nothing."""
CLOSE_ERROR = 0.1
FAR_ERROR = 0.18
MAX_ERROR_RATIO = 0.65
"""Undoing a mistake must leave at most this share of the error."""
LABELLING_NOISE = 0.045
"""Labellers and networks differ by this much anyway."""
EXCHANGED_SIDES = (
    "left and right look swapped in its labels; label the sides as the person's own, and not as the viewer sees them, "
    "or exchange them in `keypoint_names`"
)


def has_limbs(records: Records) -> NDArray[np.bool_]:
    """Return a mask (N,) of the people with enough labelled limb keypoints to be compared."""
    return (records.keypoints2d[:, LIMB_KEYPOINTS, 2] > 0).sum(axis=1) >= FEWEST_KEYPOINTS


class LabelAgreement:
    """Some people's labels, each beside the people who were found in their picture."""

    def __init__(self, records: Records, found: Sequence[NDArray]) -> None:
        """Each row has `found` pixels (C, 17, 2) of any number of people. Rows with none are not compared."""
        rows = [row for row in np.flatnonzero(has_limbs(records)).tolist() if len(found[row])]
        self.labels = records.keypoints2d[rows]
        self.sides = records.box[rows, 2]
        self.widths = records.image_size[rows, 0]
        self.found = [found[row][:, LIMB_KEYPOINTS] for row in rows]

    def __len__(self) -> int:
        return len(self.labels)

    def error(self, labels: NDArray) -> float:
        """Return the median error of labels (N, 17, 3), each against the nearest person who was found."""
        errors = []
        for limbs, found, side in zip(labels[:, LIMB_KEYPOINTS], self.found, self.sides, strict=True):
            is_labelled = limbs[:, 2] > 0
            distances = np.linalg.norm(found[:, is_labelled] - limbs[is_labelled, :2], axis=2) / side
            errors.append(distances.clip(max=MAX_DISTANCE).mean(axis=1).min())
        return float(np.median(errors))

    def is_explained_by(self, corrected: NDArray) -> bool:
        """Return whether corrected labels (N, 17, 3) land on the people, while the labels as they are do not."""
        if len(self) < FEWEST_PEOPLE:
            return False
        error = self.error(self.labels)
        return error > LABELLING_NOISE and self.error(corrected) < min(CLOSE_ERROR, MAX_ERROR_RATIO * error)

    def diagnose(self) -> str | None:
        """Return what looks wrong with the labels, with its remedy, or None."""
        if len(self) < FEWEST_PEOPLE:
            return None
        corrected, diagnosis = min(self._corrections(), key=lambda correction: self.error(correction[0]))
        if self.is_explained_by(corrected):
            return diagnosis
        if self.error(self.labels) > FAR_ERROR:
            return (
                "its labels do not land on the people in its pictures; check that these are the pictures that were "
                "labelled, and the order of the points, which `keypoint_names` gives"
            )
        return None

    def _corrections(self) -> Iterator[tuple[NDArray, str]]:
        """Yield the labels with each mistake undone, and the words for that mistake."""
        yield self.labels[:, MIRRORED_KEYPOINTS], EXCHANGED_SIDES
        yield self.labels[..., [1, 0, 2]], "x and y look swapped in its labels; write each keypoint as x, y"

        mirrored = self.labels.copy()
        mirrored[..., 0] = self.widths[:, None] - 1 - mirrored[..., 0]
        diagnosis = "its labels look mirrored; check whether the pictures, or the labels, were flipped after labelling"
        yield mirrored, diagnosis
        yield mirrored[:, MIRRORED_KEYPOINTS], diagnosis

        pairs = list(self._matching_pixels())
        shift = np.median([np.median(found - labels, axis=0) for labels, found in pairs], axis=0)
        across, down = shift.round().astype(int)
        diagnosis = (
            f"its labels look shifted: the people are {across:+d} pixels from them in x, and {down:+d} in y; "
            "check whether the pictures were cropped or padded after labelling"
        )
        yield self.labels + np.r_[shift, 0], diagnosis

        # This is the least-squares scale about the picture's corner.
        scale = np.median([(found * labels).sum() / np.square(labels).sum() for labels, found in pairs])
        diagnosis = (
            f"its labels look shifted, as if the pictures were scaled by {scale:.2f} after labelling; "
            "state the size that they had then, or use the pictures that were labelled"
        )
        yield self.labels * [scale, scale, 1], diagnosis

    def _matching_pixels(self) -> Iterator[tuple[NDArray, NDArray]]:
        """Yield each person's labelled limb keypoints (K, 2), and those of whoever is posed most like them."""
        for limbs, found in zip(self.labels[:, LIMB_KEYPOINTS], self.found, strict=True):
            is_labelled = limbs[:, 2] > 0
            residuals = found[:, is_labelled] - limbs[is_labelled, :2]
            # The spread of the residuals does not depend on a shift.
            most_alike = residuals.std(axis=1).sum(axis=1).argmin()
            yield limbs[is_labelled, :2], found[most_alike, is_labelled]


def warn_of_exchanged_sides(dataset_name: str, records: Records, predicted: NDArray) -> None:
    """Warn if a regressor's keypoints (N, 17, 2), in pixels, fit the labels only with left and right exchanged."""
    rows = slice(None, None, 1 + len(records) // MAX_PEOPLE)
    agreement = LabelAgreement(records.take(rows), list(np.asarray(predicted)[rows, None, :, :2]))
    if agreement.is_explained_by(agreement.labels[:, MIRRORED_KEYPOINTS]):
        log.warning("%s: %s", dataset_name, EXCHANGED_SIDES)
