"""Finding, in someone's file of predictions, the row for each person that a dataset scores.

Two tables of the dataset take part. `scored` has the rows that the protocol keeps, and `labelled` has all of them,
since a file may also hold the others. Both are sorted by track and frame. A file numbers its tracks and frames as it
likes, so only their order is relied on. Where that leaves a doubt, it is an error: the wrong person is never scored.
"""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from cloaf.datasets.records import Records, text_of
from cloaf.errors import InputError
from cloaf.evaluation.image_names import as_labelled, normalise_name
from cloaf.evaluation.metrics import pck_hits, pck_labelled
from cloaf.poses.record import PoseFile

log = logging.getLogger(__name__)

MISSED = -1
"""This stands in place of a row of the file, for a person whom it lacks."""
MISNUMBERED_HITS = 0.5
"""The best pairing must hit this share of the keypoints, and the ids under this share of its hits, to be wrong."""


def match_rows(file: PoseFile, scored: Records, labelled: Records, path: Path) -> NDArray[np.int64]:
    """Return the file's row (N,) for each scored row: by image name, or else by track and frame, or else in order."""
    images = _image_names(file, labelled, path)
    if images is not None:
        return _match_by_image(images, file.tracks, scored, labelled, path)

    count = len(file.poses)
    tracks = np.zeros(count, np.int64) if file.tracks is None else file.tracks
    if _numbers_identify_people(tracks, file.frames, scored):
        return _match_by_track(tracks, file.frames, scored, labelled, path)
    if count != len(scored):
        raise InputError(
            f"{path}: has {count} rows, but the protocol scores {len(scored)}; "
            "give one for each, by sequence, person and frame, or add an `image` array"
        )
    return np.arange(count)


def match_by_keypoints(
    file: PoseFile, keypoints2d: NDArray | None, scored: Records, labelled: Records, path: Path
) -> NDArray[np.int64]:
    """Return the file's row (N,) for each scored row, or `MISSED`: by annotation id, or else the best fit in its image.

    Args:
        keypoints2d: (M, 17, 2) the file's keypoints in pixels. Without them, the people of an image must come in the
            order of their labels.
    """
    images = _image_names(file, labelled, path)
    by_id = _match_by_annotation(file, scored, path)
    if images is None:
        return match_rows(file, scored, scored, path) if by_id is None else by_id
    if by_id is not None:
        disagreement = _disagreement_of_ids(by_id, images, keypoints2d, scored, path)
        if disagreement is None:
            return by_id
        message = "%s: its `annotation_ids` are from another numbering of the labels (%s), so its `image` is used"
        log.warning(message, path, disagreement)
    return _match_within_images(images, keypoints2d, scored, path)


def _match_by_annotation(file: PoseFile, scored: Records, path: Path) -> NDArray[np.int64] | None:
    """Return the file's row for each scored row or `MISSED`, or None unless both sides have usable annotation ids."""
    file_ids = file.extras.get("annotation_ids")
    if file_ids is None or file_ids.shape != (len(file.poses),) or file_ids.dtype.kind not in "iuf":
        return None
    if (file_ids < 0).any() or (scored.annotation < 0).any() or len(np.unique(scored.annotation)) < len(scored):
        return None
    commonest_id, count = Counter(file_ids.tolist()).most_common(1)[0]
    if count > 1:
        raise InputError(
            f"{path}: {count} of its rows have the id {commonest_id} in `annotation_ids`; keep one row for each "
            "person, or leave the ids out to match the rows by `image`"
        )
    row_by_id = {annotation: row for row, annotation in enumerate(file_ids.tolist())}
    return np.array([row_by_id.get(annotation, MISSED) for annotation in scored.annotation.tolist()], np.int64)


def _disagreement_of_ids(
    by_id: NDArray, images: list[str], keypoints2d: NDArray | None, scored: Records, path: Path
) -> str | None:
    """Return what shows that a file's ids are not the dataset's, or None if the rows that they match belong there."""
    found = np.flatnonzero(by_id != MISSED)
    if not len(found):
        return "the labels have none of them"
    for row in found:
        image = normalise_name(text_of(scored.image[row]))
        if images[by_id[row]] != image:
            return f"id {scored.annotation[row]} is in {images[by_id[row]]} there, and in {image} in the labels"
    if keypoints2d is None:
        return None

    # A numbering may also differ only in the order of the people within each image.
    _, image_of_row, people_per_image = np.unique(scored.image[found], return_inverse=True, return_counts=True)
    crowded = found[people_per_image[image_of_row] > 1]
    people = scored.take(crowded)
    by_fit = _match_within_images(images, keypoints2d, people, path)
    hits_by_id = pck_hits(keypoints2d[by_id[crowded]], people.keypoints2d, people.box).sum()
    hits_by_fit = pck_hits(keypoints2d[by_fit], people.keypoints2d, people.box).sum()
    fit_is_good = hits_by_fit > MISNUMBERED_HITS * pck_labelled(people.keypoints2d).sum()
    if fit_is_good and hits_by_id < MISNUMBERED_HITS * hits_by_fit:
        return "its bodies fit other people of their images than the ids name"
    return None


def _match_within_images(
    images: list[str], keypoints2d: NDArray | None, scored: Records, path: Path
) -> NDArray[np.int64]:
    """Return the file's row for each scored row or `MISSED`. In each image, the pairs hit the most keypoints."""
    file_rows_by_image = _group_rows(images)
    matches = np.full(len(scored), MISSED)
    for image, scored_rows in _rows_by_image(scored).items():
        candidates = file_rows_by_image[image]
        if not candidates:
            continue
        if keypoints2d is not None:
            labels = scored.keypoints2d[scored_rows]
            hits = np.array([pck_hits(keypoints2d[row], labels, scored.box[scored_rows]) for row in candidates])
            for candidate, person in zip(*linear_sum_assignment(hits, maximize=True), strict=True):
                matches[scored_rows[person]] = candidates[candidate]
        elif len(candidates) == len(scored_rows):
            matches[scored_rows] = candidates
        else:
            raise InputError(
                f"{path}: has {len(candidates)} rows for the {len(scored_rows)} people in {image}, and nothing tells "
                "who is who; add the labels' own `annotation_ids`, or `trans` and `intrinsics`"
            )
    return matches


def _match_by_image(
    images: list[str], file_tracks: NDArray | None, scored: Records, labelled: Records, path: Path
) -> NDArray[np.int64]:
    """Return the file's row for each scored row. The people of one image come in the order of their tracks."""
    file_rows_by_image = _group_rows(images)
    labelled_rows_by_image = _rows_by_image(labelled)
    tracks_by_sequence = {
        name: np.unique(labelled.track[rows]) for name, rows in _group_rows(labelled.sequence).items()
    }
    file_ids_by_sequence = _file_ids_by_sequence(images, file_tracks, labelled)

    matches = np.zeros(len(scored), np.int64)
    for image, scored_rows in _rows_by_image(scored).items():
        file_rows = np.array(file_rows_by_image[image], np.int64)
        if file_tracks is not None:
            file_rows = file_rows[np.argsort(file_tracks[file_rows], kind="stable")]

        scored_tracks = scored.track[scored_rows]
        sequence_tracks = tracks_by_sequence[scored.sequence[scored_rows[0]]]
        file_ids = file_ids_by_sequence.get(scored.sequence[scored_rows[0]], [])
        if scored_tracks[0] < 0:
            # Stills have nothing but their order to tell them apart.
            positions = np.arange(len(file_rows)) if len(file_rows) == len(scored_rows) else None
        elif file_tracks is not None and len(file_ids) == len(sequence_tracks) > 1:
            # The file has one id for each person of the sequence, so its n-th id is the n-th track.
            tracks_of_rows = sequence_tracks[np.searchsorted(file_ids, file_tracks[file_rows])]
            positions = _positions_among(tracks_of_rows, scored_tracks)
        else:
            # The number of rows tells whom they are for: those who are scored, all in the image, or all in the video.
            guesses = (scored_tracks, labelled.track[labelled_rows_by_image[image]], sequence_tracks)
            fitting = [tracks for tracks in guesses if len(tracks) == len(file_rows)]
            positions = _positions_among(fitting[0], scored_tracks) if fitting else None

        if positions is None:
            raise InputError(
                f"{path}: its {len(file_rows)} rows for {image} are not one for each of the {len(scored_rows)} people "
                "who are scored there; give one each"
            )
        matches[scored_rows] = file_rows[positions]
    return matches


def _file_ids_by_sequence(images: list[str], file_tracks: NDArray | None, labelled: Records) -> dict[bytes, list[int]]:
    """Return the sorted track ids that a file uses in the images of each sequence. It is empty if the file has none."""
    if file_tracks is None:
        return {}
    file_rows_by_image = _group_rows(images)
    ids = defaultdict(set)
    for image, rows in _rows_by_image(labelled).items():
        sequence = labelled.sequence[rows[0]]
        ids[sequence].update(file_tracks[file_rows_by_image[image]].tolist())
    return {sequence: sorted(sequence_ids) for sequence, sequence_ids in ids.items()}


def _positions_among(sorted_tracks: NDArray, wanted_tracks: NDArray) -> NDArray | None:
    """Return where each wanted track is among sorted ones, or None unless each is there exactly once."""
    if any((sorted_tracks == track).sum() != 1 for track in wanted_tracks):
        return None
    return np.searchsorted(sorted_tracks, wanted_tracks)


def _numbers_identify_people(file_tracks: NDArray, file_frames: NDArray | None, scored: Records) -> bool:
    """Return whether a file's tracks and frames say who is who. Some files only fill them in."""
    num_tracks = len(np.unique(file_tracks))
    has_stills = (scored.track < 0).any()
    if has_stills or num_tracks == len(file_tracks):
        return False
    if num_tracks > 1:
        return True
    if file_frames is None:
        return False
    # One track can hold several people only if its frame numbers start again for each.
    has_several_people = len(np.unique(scored.track)) > 1
    frames_start_again = bool((np.diff(file_frames) <= 0).any())
    return frames_start_again or not has_several_people


def _match_by_track(
    file_tracks: NDArray, file_frames: NDArray | None, scored: Records, labelled: Records, path: Path
) -> NDArray[np.int64]:
    """Return the file's row for each scored row. The file's n-th person is the dataset's n-th track."""
    has_several_tracks = len(np.unique(file_tracks)) > 1
    if file_frames is not None and has_several_tracks and (np.diff(file_frames) == 1).all():
        file_frames = None  # They only count the rows.
    scored_rows_by_track = _group_rows(scored.track.tolist())
    labelled_rows_by_track = _group_rows(labelled.track.tolist())

    people = _split_by_id(file_tracks) if file_frames is None else _split_by_id_and_sequence(file_tracks, file_frames)
    if file_frames is None and len(people) not in (len(scored_rows_by_track), len(labelled_rows_by_track)):
        # The ids may start again in each sequence. Then a new person begins wherever the id changes.
        people = np.split(np.arange(len(file_tracks)), 1 + np.flatnonzero(np.diff(file_tracks)))

    if len(people) == len(scored_rows_by_track):
        tracks = list(scored_rows_by_track)
    elif len(people) == len(labelled_rows_by_track):
        tracks = list(labelled_rows_by_track)
    else:
        raise InputError(
            f"{path}: its `track_ids` and `frame_ids` give {len(people)} people, but the protocol scores "
            f"{len(scored_rows_by_track)}; number them by sequence and person, or add an `image` array"
        )

    matches = np.zeros(len(scored), np.int64)
    for number, (track, file_rows) in enumerate(zip(tracks, people, strict=True)):
        scored_frames = scored.frame[scored_rows_by_track[track]]
        labelled_frames = labelled.frame[labelled_rows_by_track[track]]
        frames = _dataset_frames_of(file_rows, file_frames, guesses=(scored_frames, labelled_frames))
        if frames is None or not np.isin(scored_frames, frames).all():
            raise InputError(
                f"{path}: person {number} has {len(file_rows)} rows, which are not the {len(scored_frames)} frames "
                "that the protocol scores; number the frames as the images are, or add an `image` array"
            )
        matches[scored_rows_by_track[track]] = file_rows[np.searchsorted(frames, scored_frames)]
    return matches


def _split_by_id(file_tracks: NDArray) -> list[NDArray]:
    """Return the rows of each track id, from the lowest id up."""
    rows_by_id = _group_rows(file_tracks.tolist())
    return [np.array(rows_by_id[track]) for track in sorted(rows_by_id)]


def _split_by_id_and_sequence(file_tracks: NDArray, file_frames: NDArray) -> list[NDArray]:
    """Return each person's rows in the order of their frames. One id may be another person in each sequence."""
    people = []
    for start, end in pairwise([*_sequence_starts(file_tracks, file_frames), len(file_tracks)]):
        for rows_in_sequence in _split_by_id(file_tracks[start:end]):
            rows = start + rows_in_sequence
            people.append(rows[np.argsort(file_frames[rows], kind="stable")])
    return people


def _sequence_starts(file_tracks: NDArray, file_frames: NDArray) -> list[int]:
    """Return the rows at which a new sequence begins, which is where a track's frame number fails to advance."""
    starts = [0]
    # If no pair of a track and a frame recurs, the ids are unique across the file, and its rows may be in any order.
    if len(np.unique(np.c_[file_tracks, file_frames], axis=0)) == len(file_tracks):
        return starts
    latest_frames: dict[int, int] = {}
    for row, (track, frame) in enumerate(zip(file_tracks.tolist(), file_frames.tolist(), strict=True)):
        if track in latest_frames and frame <= latest_frames[track]:
            starts.append(row)
            latest_frames.clear()
        latest_frames[track] = frame
    return starts


def _dataset_frames_of(file_rows: NDArray, file_frames: NDArray | None, guesses: Iterable[NDArray]) -> NDArray | None:
    """Return the dataset's frame numbers for one person's rows, or None if nothing tells them.

    They are the first guess that has as many frames and the same gaps, whatever the file counts from. If no guess
    fits, the file's numbers are taken as they stand.
    """
    frames = None if file_frames is None else file_frames[file_rows]
    for guess in guesses:
        if len(guess) == len(file_rows) and (frames is None or np.array_equal(np.diff(frames), np.diff(guess))):
            return guess
    return frames


def _group_rows(keys: Iterable[Any]) -> defaultdict[Any, list[int]]:
    """Return the rows that have each key, in the order in which the keys first appear. Any other key has no rows."""
    rows_by_key = defaultdict(list)
    for row, key in enumerate(keys):
        rows_by_key[key].append(row)
    return rows_by_key


def _rows_by_image(records: Records) -> dict[str, list[int]]:
    """Return a dataset's rows by the normalised names of their images."""
    return _group_rows(normalise_name(text_of(image)) for image in records.image)


def _image_names(file: PoseFile, labelled: Records, path: Path) -> list[str] | None:
    """Return the image of each of a file's rows as the dataset names it, or None if the file names none."""
    names = file.image_names()
    if names is None:
        return None
    labelled_names = _rows_by_image(labelled)
    images = as_labelled([normalise_name(name) for name in names], labelled_names, path)
    if labelled_names.keys().isdisjoint(images):
        raise InputError(
            f"{path}: none of its images, such as {names[0]}, is among the labelled ones, such as "
            f"{next(iter(labelled_names))}; name them as the dataset does, or check that it is for this dataset"
        )
    return images
