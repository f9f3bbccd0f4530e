"""Two people share a sequence of six frames, and a third has another. The protocol drops frame 2 of the first."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cloaf import InputError
from cloaf.datasets.records import Records
from cloaf.evaluation.matching import match_rows
from cloaf.poses.record import PoseFile

TRACKS = np.repeat([0, 1, 2], 6)
FRAMES = np.tile(np.arange(6), 3)
SEQUENCES = np.array(["a", "a", "b"])[TRACKS]
IMAGES = np.array([f"{name}/image_{frame:05d}.jpg" for name, frame in zip(SEQUENCES, FRAMES, strict=True)])
WHOLE = Records.of(IMAGES, 1, sequence=SEQUENCES, track=TRACKS, frame=FRAMES)
KEPT = np.delete(np.arange(18), 2)
BY_FRAME = np.lexsort((TRACKS, FRAMES, SEQUENCES))


def matched(rows, tracks=None, frames=None, images=False, whole=WHOLE):
    """Which of the dataset's rows are taken from a file that lists these."""
    tracks = None if tracks is None else tracks[rows]
    frames = None if frames is None else frames[rows]
    extras = {"image": np.char.add("3dpw/imageFiles/", IMAGES[rows])} if images else {}
    file = PoseFile(
        poses=np.zeros((len(rows), 72)), betas=np.zeros(10), trans=None, tracks=tracks, frames=frames, extras=extras
    )
    return rows[match_rows(file, WHOLE.take(KEPT), whole, Path("pred.npz"))].tolist()


@given(st.permutations(range(18)), st.booleans(), st.booleans(), st.integers(0, 1))
def test_numbered_rows_are_found_in_any_order(order, only_scored, images, first_frame):
    rows = np.array([row for row in order if row in KEPT or not only_scored])
    assert matched(rows, 10 * TRACKS + 3, FRAMES + first_frame, images) == KEPT.tolist()


@pytest.mark.parametrize("images", [False, True])
def test_track_ids_may_start_again_in_each_sequence(images):
    assert matched(BY_FRAME, TRACKS % 2, FRAMES, images) == KEPT.tolist()
    assert matched(KEPT, TRACKS % 2, FRAMES, images) == KEPT.tolist()


def test_unnumbered_rows_come_as_they_are_or_by_image():
    assert matched(KEPT) == matched(KEPT, TRACKS) == matched(BY_FRAME, images=True) == KEPT.tolist()
    assert matched(KEPT, TRACKS % 2) == matched(np.arange(18), TRACKS % 2, np.arange(18)) == KEPT.tolist()
    assert matched(BY_FRAME, images=True, whole=WHOLE.take(KEPT)) == KEPT.tolist()  # dropped by the reader


def test_the_wrong_person_is_never_scored():
    with pytest.raises(InputError, match="image_00002"):
        matched(np.delete(np.arange(18), 8), TRACKS, FRAMES, images=True)  # the dropped one is there, the other not
    with pytest.raises(InputError, match="person 1"):
        matched(np.delete(np.arange(18), 8), TRACKS, FRAMES)
    with pytest.raises(InputError, match="person 0"):
        matched(np.delete(np.arange(18), 5), TRACKS, FRAMES)  # as many frames as are scored, but others
    with pytest.raises(InputError, match="give 2 people"):
        matched(np.arange(12), TRACKS, FRAMES)
    with pytest.raises(InputError, match="has 18 rows"):
        matched(np.arange(18))
