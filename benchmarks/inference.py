"""`cloaf infer` on real photos and videos."""

import logging
import subprocess
import sys
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import skimage
import torch
from numpy.typing import NDArray

import cloaf
from benchmarks.common import DATA, main, report, timed
from cloaf.body.skeleton import COCO_KEYPOINTS
from cloaf.datasets.boxes import box_around, rectangles_of
from cloaf.datasets.kinds.coco import read_coco
from cloaf.datasets.people import LabelOptions
from cloaf.datasets.records import text_of
from cloaf.evaluation.metrics import procrustes_align
from cloaf.inference.landmarks import HIPS, KNEES, SHOULDERS
from cloaf.inference.pipeline import Pipeline
from cloaf.inference.settings import InferenceSettings
from cloaf.io.images import read_image
from cloaf.io.video import Video

WAIST_SHARE = 0.8
"""Of the way from the shoulders to the hips."""
MAX_LABELLED_TILT_DEGREES = 15
MAX_LEAN_DEGREES = 25

BODY = cloaf.load_body()
logging.getLogger("cloaf").setLevel(logging.ERROR)


class _Person(NamedTuple):
    """One annotation, with COCO's `bbox` (4,) and keypoints (17, 3) in pixels."""

    image: str
    id: int
    bbox: NDArray
    keypoints: NDArray


def _people_in(labels: Path) -> list[_Person]:
    """Return everyone in a COCO file, however few keypoints they have."""
    records = read_coco(labels, LabelOptions(boxes_only=True), with_additions=False)
    rectangles = rectangles_of(records.box, records.aspect)
    return list(map(_Person, map(text_of, records.image), records.annotation, rectangles, records.keypoints2d))


def _score(labels: Path, given: bool, full_body: bool = False) -> None:
    """A hit is a labelled limb keypoint within a tenth of the box's longer side. Half of them make a person found."""
    pipeline, rows, results, took = Pipeline(settings=InferenceSettings(boxes=labels if given else None)), [], {}, 0.0
    for person in _people_in(labels):
        seen = person.keypoints[5:, 2] > 0
        if not seen.any() or (full_body and not (seen.all() and person.bbox[2:].max() >= 150)):
            continue
        if person.image not in results:
            results[person.image], more = timed(
                partial(pipeline.photo, read_image(labels.parent / "images" / person.image), person.image)
            )
            took += more
        found = results[person.image]
        points = found.keypoints2d.numpy()[found.annotation_ids == (person.id if given else -1)]
        hits = (np.linalg.norm(points[:, 5:] - person.keypoints[5:, :2], axis=2) < 0.1 * person.bbox[2:].max()) & seen
        rows.append((hits.sum(1).max(initial=0), seen.sum()))
    hit, labelled = np.array(rows).T
    report(
        f"{labels.parent.name}, {'given boxes' if given else 'no boxes'}",
        people=len(rows),
        pck=100 * hit.sum() / labelled.sum(),
        found_percent=100 * np.mean(hit >= labelled / 2),
        colliding=sum(int((~cloaf.check(BODY, found.poses, found.betas).clean).sum()) for found in results.values()),
        seconds_an_image=took / len(results),
    )


def boxes() -> None:
    _score(DATA / "lsp/test.json", True)
    _score(DATA / "coco/test.json", True)
    _score(DATA / "photos/person_keypoints.json", True, full_body=True)


def finding() -> None:
    _score(DATA / "photos/person_keypoints.json", False, full_body=True)
    _score(DATA / "lsp/test.json", False)


def cut_off() -> None:
    """COCO's upright test people, in photos that end at their waists, and with their boxes cut there too."""
    pipeline = Pipeline()
    leans = []
    knees_hang = []
    for person in filter(_is_upright, _people_in(DATA / "coco/test.json")):
        shoulder_row = person.keypoints[SHOULDERS, 1].mean()
        hip_row = person.keypoints[HIPS, 1].mean()
        waist_row = int(shoulder_row + WAIST_SHARE * (hip_row - shoulder_row))
        image = read_image(DATA / "coco/images" / person.image)[:waist_row]
        x, y, width, height = person.bbox
        corners = np.array([[x, y], [x + width, min(y + height, waist_row)]])

        box = box_around(corners)
        detected = replace(pipeline.finder.in_box(image, box), box=box)
        found = pipeline.from_people(image, person.image, [detected])
        keypoints = BODY.keypoints(found.poses, found.betas)[0].numpy()
        trunk = keypoints[SHOULDERS].mean(axis=0) - keypoints[HIPS].mean(axis=0)
        leans.append(np.degrees(np.arccos(-trunk[1] / np.linalg.norm(trunk))))  # The camera's y points down.
        knees_hang.append((keypoints[KNEES, 1] > keypoints[HIPS, 1]).all())
    report(
        "cut off at the waist",
        people=len(leans),
        upright_percent=100 * np.mean(np.array(leans) < MAX_LEAN_DEGREES),
        knees_below_hips_percent=100 * np.mean(knees_hang),
    )


def _is_upright(person: _Person) -> bool:
    """Return whether a person's shoulders and hips are labelled, and their trunk is near the picture's vertical."""
    if not person.keypoints[SHOULDERS + HIPS, 2].all():
        return False
    across, down = person.keypoints[HIPS, :2].mean(axis=0) - person.keypoints[SHOULDERS, :2].mean(axis=0)
    return bool(np.degrees(np.arctan2(abs(across), down)) < MAX_LABELLED_TILT_DEGREES)


def nobody() -> None:
    """The widest strip beside the one labelled person of each COCO test photo, and scikit-image's pictures of
    things."""
    things = Path(skimage.__file__).with_name("data").glob("*.[pj][np]g")
    images = [read_image(path) for path in sorted(things) if path.stem not in ("astronaut", "camera")]
    for person in _people_in(DATA / "coco/test.json"):
        image, (x, y, width, height) = read_image(DATA / "coco/images" / person.image), person.bbox.round(2).astype(int)
        strips = image[:, : max(x - 5, 0)], image[:, x + width + 5 :], image[: max(y - 5, 0)], image[y + height + 5 :]
        if min((strip := max(strips, key=lambda strip: min(strip.shape[:2]))).shape[:2]) >= 170:
            images.append(np.ascontiguousarray(strip))
    finder = Pipeline().finder
    report(
        "images with nobody", images=len(images), with_a_false_person=sum(bool(finder.find(image)) for image in images)
    )


def videos() -> None:
    truth, pipeline = np.load(DATA / "videos/balancing_joints.npz"), Pipeline()
    order = [COCO_KEYPOINTS.index(name) for name in truth["joint_names"]]
    for path in sorted((DATA / "videos").glob("*.mp4")):
        found, took = timed(partial(pipeline.video, Video(path)))
        tracks, lengths = np.unique(found.track_ids, return_counts=True)
        rows = found.track_ids == max(tracks, key=lambda track: found.boxes[found.track_ids == track, 2].sum())
        true = torch.from_numpy(truth["joints"][found.frame_ids[rows]]).float()
        points = BODY.keypoints(found.poses[rows], found.betas[rows])[:, order]
        report(
            path.name,
            tracks=lengths.tolist(),
            main=int(rows.sum()),
            pa_mpjpe_mm=1e3 * (procrustes_align(points, true) - true).norm(dim=2).mean(),
            colliding=int((~cloaf.check(BODY, found.poses, found.betas).clean).sum()),
            fps_once_loaded=len(truth["joints"]) / took,
        )


def command() -> None:
    """The whole command, with Python's start."""
    for path in sorted((DATA / "videos").glob("*.mp4")):
        with tempfile.TemporaryDirectory() as folder:
            words = [sys.executable, "-m", "cloaf", "infer", str(path), "-o", folder]
            plain, drawn = (
                timed(partial(subprocess.run, [*words, *more], capture_output=True))[1]
                for more in (["--no-pictures"], [])
            )
        count = Video(path).count or 0
        report(path.name, fps_without_pictures=count / plain, fps_with_pictures=count / drawn)


if __name__ == "__main__":
    main(boxes, finding, cut_off, nobody, videos, command)
