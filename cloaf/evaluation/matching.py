"""Finding, in someone's file of predictions, the row for each person that a dataset scores."""

from collections import defaultdict
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from cloaf.datasets.records import Records, text_of
from cloaf.errors import InputError
from cloaf.evaluation.metrics import keypoint_hits
from cloaf.poses.record import PoseFile

MISSED = -1


def _short(name: str) -> str:
    return name.replace("\\", "/").rpartition("imageFiles/")[2]


def _groups(keys: list) -> dict:
    rows = defaultdict(list)
    for row, key in enumerate(keys):
        rows[key].append(row)
    return rows


def _images_of(file: PoseFile) -> list[str] | None:
    given = next((file.extras[key] for key in ("image", "imgname") if key in file.extras), None)
    return None if given is None or given.shape != (len(file.poses),) else [_short(str(x)) for x in given.astype(str)]


def rows_for(file: PoseFile, wanted: Records, whole: Records, name: Path) -> NDArray[np.int64]:
    """The file's row for each of `wanted`, which a protocol kept of `whole`. Both are in the order of their tracks."""
    if (images := _images_of(file)) is not None:
        return _by_image(images, file.tracks, wanted, whole, name)
    count = len(file.poses)
    tracks = np.zeros(count, np.int64) if file.tracks is None else file.tracks
    several = len(np.unique(wanted.track)) > 1
    unnumbered = len(np.unique(tracks)) == 1 and (file.frames is None or (several and (np.diff(file.frames) > 0).all()))
    if not (unnumbered or (wanted.track < 0).any() or len(np.unique(tracks)) == count):
        return _by_track(tracks, file.frames, wanted, whole, name)
    if count != len(wanted):
        raise InputError(
            f"{name}: has {count} rows, but the protocol scores {len(wanted)}; "
            "give one for each, by sequence, person and frame, or add an `image` array"
        )
    return np.arange(count)


def _by_image(images: list[str], tracks: NDArray | None, wanted: Records, whole: Records, name: Path) -> NDArray:
    """People in one image come in the order of their tracks. The file may also hold those who are not scored."""
    given, found = _groups(images), np.zeros(len(wanted), np.int64)
    shown = _groups([_short(text_of(image)) for image in whole.image])
    cast = {sequence: np.unique(whole.track[rows]) for sequence, rows in _groups(list(whole.sequence)).items()}
    ids: dict[bytes, set[int]] = defaultdict(set)
    for image, rows in shown.items() if tracks is not None else ():
        ids[whole.sequence[rows[0]]].update(np.asarray(tracks)[given[image]].tolist())
    for image, scored in _groups([_short(text_of(image)) for image in wanted.image]).items():
        rows = np.array(given[image], np.int64)
        rows = rows if tracks is None else rows[np.argsort(tracks[rows], kind="stable")]
        sequence, own = wanted.sequence[scored[0]], wanted.track[scored]
        # Whom the rows may stand for: those who are scored, all who are labelled here, or the whole sequence's cast.
        readings = [own, whole.track[shown[image]], cast[sequence]] if own[0] >= 0 else [own]
        if tracks is not None and own[0] >= 0 and len(ids[sequence]) == len(cast[sequence]) > 1:
            readings = [cast[sequence][np.searchsorted(sorted(ids[sequence]), tracks[rows])]]
        people = next((people for people in readings if len(people) == len(rows)), None)
        if people is None or (own[0] >= 0 and any((people == track).sum() != 1 for track in own)):
            raise InputError(
                f"{name}: its {len(rows)} rows for {image} are not one for each of the {len(scored)} people "
                "who are scored there; give one each"
            )
        found[scored] = rows[np.searchsorted(people, own)] if own[0] >= 0 else rows
    return found


def _runs(tracks: NDArray, frames: NDArray | None) -> list[NDArray]:
    """Each person's rows in frame order. Where a track's frame numbers recur, a new sequence has begun."""
    if frames is None:
        return [np.array(rows) for _, rows in sorted(_groups(tracks.tolist()).items())]
    starts, last = [0], dict[int, int]()
    if len(np.unique(np.c_[tracks, frames], axis=0)) < len(tracks):
        for row, (track, frame) in enumerate(zip(tracks.tolist(), frames.tolist(), strict=True)):
            if frame <= last.get(track, frame - 1):
                starts, last = [*starts, row], {}
            last[track] = frame
    return [
        first + rows[np.argsort(frames[first + rows], kind="stable")]
        for first, end in pairwise([*starts, len(tracks)])
        for rows in _runs(tracks[first:end], None)
    ]


def _by_track(tracks: NDArray, frames: NDArray | None, wanted: Records, whole: Records, name: Path) -> NDArray:
    if frames is not None and np.ptp(tracks) and (np.diff(frames) == 1).all():
        frames = None  # they only count the rows
    runs, found = _runs(tracks, frames), np.zeros(len(wanted), np.int64)
    scored, labelled = _groups(wanted.track.tolist()), _groups(whole.track.tolist())
    if frames is None and len(runs) not in (len(scored), len(labelled)):  # ids that start again in each sequence
        runs = np.split(np.arange(len(tracks)), 1 + np.flatnonzero(np.diff(tracks)))
    people = next((people for people in (scored, labelled) if len(people) == len(runs)), None)
    if people is None:
        raise InputError(
            f"{name}: its `track_ids` and `frame_ids` give {len(runs)} people, but the protocol scores {len(scored)}; "
            "number them by sequence and person, or add an `image` array"
        )
    for number, (track, rows) in enumerate(zip(people, runs, strict=True)):
        needed = wanted.frame[scored[track]]
        given = None if frames is None else frames[rows]
        numbers = next((n for n in (needed, whole.frame[labelled[track]]) if _numbers_fit(given, n, len(rows))), given)
        if numbers is None or not np.isin(needed, numbers).all():
            raise InputError(
                f"{name}: person {number} has {len(rows)} rows, which are not the {len(needed)} frames that the "
                "protocol scores; number the frames as the images are, or add an `image` array"
            )
        found[scored[track]] = rows[np.searchsorted(numbers, needed)]
    return found


def _numbers_fit(given: NDArray | None, numbers: NDArray, count: int) -> bool:
    """Whether a track's rows are these frames, whatever they are counted from."""
    if count != len(numbers) or given is None:
        return count == len(numbers)
    return bool((np.diff(given) == np.diff(numbers)).all())


def rows_for_keypoints(file: PoseFile, pixels: NDArray | None, wanted: Records, name: Path) -> NDArray[np.int64]:
    """Return the row for each labelled person, or `MISSED`: by annotation id, or else the best fit in their image.

    `pixels` (N, 17, 2) are the predictions' keypoints. Without them, the people of an image come in the labels' order.
    """
    ids = file.extras.get("annotation_ids")
    if ids is not None and ids.shape == (len(file.poses),) and (ids >= 0).all() and _has_distinct_ids(wanted):
        row_of = {number: row for row, number in enumerate(ids.tolist())}
        return np.array([row_of.get(number, MISSED) for number in wanted.annotation.tolist()], np.int64)
    images = _images_of(file)
    if images is None:
        return rows_for(file, wanted, wanted, name)

    by_name = _groups(images)
    by_base = _groups([image.rpartition("/")[2] for image in images])
    found = np.full(len(wanted), MISSED)
    for image, scored in _groups([_short(text_of(image)) for image in wanted.image]).items():
        rows = by_name[image] or [row for row in by_base[image.rpartition("/")[2]] if _same_file(images[row], image)]
        if pixels is not None:
            hits = [keypoint_hits(pixels[row], wanted.keypoints2d[scored], wanted.box[scored, 2])[:, 0] for row in rows]
            chosen, people = linear_sum_assignment(np.reshape(hits, (-1, len(scored))), maximize=True)
            found[np.array(scored)[people]] = np.array(rows, np.int64)[chosen]
        elif len(rows) == len(scored):
            found[scored] = rows
        elif rows:
            raise InputError(
                f"{name}: has {len(rows)} rows for the {len(scored)} people in {image}, and nothing tells who is who; "
                "add `annotation_ids`, or `trans` and `intrinsics`"
            )
    return found


def _has_distinct_ids(records: Records) -> bool:
    return bool((records.annotation >= 0).all()) and len(np.unique(records.annotation)) == len(records)


def _same_file(one: str, other: str) -> bool:
    return one.endswith(f"/{other}") or other.endswith(f"/{one}")
