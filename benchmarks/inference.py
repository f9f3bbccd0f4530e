"""The accuracy of `cloaf infer` on real photos and videos, by its default route."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import skimage
import torch
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from benchmarks.common import DATA, count_colliding, main, percent, report
from benchmarks.photos import BODY, procrustes_errors, video_joints, video_paths
from cloaf.body.poses import take_rows
from cloaf.body.skeleton import LIMB_KEYPOINTS
from cloaf.datasets.boxes import box_around, rectangles_of
from cloaf.datasets.crops import crop
from cloaf.datasets.kinds.coco import read_coco
from cloaf.datasets.people import LabelOptions
from cloaf.datasets.records import text_of
from cloaf.evaluation.metrics import PCK_RADIUS
from cloaf.inference.inferred import Inferred
from cloaf.inference.landmarks import HIPS, KNEES, SHOULDERS
from cloaf.inference.pipeline import Pipeline
from cloaf.inference.settings import InferenceSettings
from cloaf.io.images import read_image, write_image
from cloaf.io.video import Video
from cloaf.render.raster import draw_mesh

MIN_FULL_BODY_PIXELS = 150
MIN_STRIP_PIXELS = 170
STRIP_MARGIN_PIXELS = 5

WAIST_SHARE = 0.8
"""Of the way from the shoulders to the hips."""
MAX_LABELLED_TILT_DEGREES = 15
MAX_LEAN_DEGREES = 25

SIDES_PICTURE = Path("runs/sides.png")
PHOTOS_PER_SET = 12
PHOTOS_PER_ROW = 4
PANEL_PIXELS = 160
PANEL_METRES = 2.2
VIEWING_DISTANCE_M = 8.0
SKIN = np.array([150, 175, 220])

logging.getLogger("cloaf").setLevel(logging.ERROR)


class _Person(NamedTuple):
    """One annotation, with COCO's `bbox` (4,) and keypoints (17, 3) in pixels, and any 3D keypoints (17, 4)."""

    path: Path
    id: int
    bbox: NDArray
    keypoints: NDArray
    keypoints3d: NDArray


def _people_in(labels: Path) -> list[_Person]:
    """Return everyone in a COCO file, however few keypoints they have."""
    records = read_coco(labels, LabelOptions(boxes_only=True))
    paths = [labels.parent / "images" / text_of(name) for name in records.image]
    rectangles = rectangles_of(records.box, records.aspect)
    return list(map(_Person, paths, records.annotation, rectangles, records.keypoints2d, records.keypoints3d))


def _inferred(people: list[_Person], boxes: Path | None) -> Iterator[tuple[_Person, Inferred]]:
    """Yield each person with the bodies that may be theirs: the one in their box, or else all in their photo."""
    pipeline = Pipeline(settings=InferenceSettings(boxes=boxes))
    results: dict[Path, Inferred] = {}
    for person in people:
        if person.path not in results:
            results[person.path] = pipeline.photo(read_image(person.path), person.path.name)
        found = results[person.path]
        yield person, take_rows(found, found.annotation_ids == person.id) if boxes else found


def _score(labels: Path, with_boxes: bool, full_body: bool = False) -> None:
    """Report PCK. A person counts as found if half of their labelled limb keypoints are hit."""
    people = [person for person in _people_in(labels) if person.keypoints[LIMB_KEYPOINTS, 2].any()]
    if full_body:
        people = list(filter(_is_full_body, people))
    hits = []
    num_colliding = 0
    for person, found in _inferred(people, labels if with_boxes else None):
        errors = np.linalg.norm(found.keypoints2d.numpy() - person.keypoints[:, :2], axis=2)
        is_hit = (errors < PCK_RADIUS * person.bbox[2:].max()) & (person.keypoints[:, 2] > 0)
        hits.append(is_hit[:, LIMB_KEYPOINTS].sum(axis=1).max(initial=0))
        num_colliding += count_colliding(BODY, found.poses, found.betas)
    labelled = np.array([np.count_nonzero(person.keypoints[LIMB_KEYPOINTS, 2]) for person in people])
    report(
        f"{labels.parent.name}, {'given boxes' if with_boxes else 'no boxes'}",
        people=len(people),
        pck=100 * sum(hits) / labelled.sum(),
        found_percent=percent(torch.from_numpy(np.array(hits) >= labelled / 2)),
        colliding=num_colliding,
    )


def _is_full_body(person: _Person) -> bool:
    """Return whether all of a person's limbs are labelled, and they are not small."""
    return bool(person.keypoints[LIMB_KEYPOINTS, 2].all() and person.bbox[2:].max() >= MIN_FULL_BODY_PIXELS)


def boxes() -> None:
    """Score the test photos, given the people's boxes."""
    _score(DATA / "lsp/test.json", with_boxes=True)
    _score(DATA / "coco/test.json", with_boxes=True)
    _score(DATA / "photos/person_keypoints.json", with_boxes=True, full_body=True)


def finding() -> None:
    """Score the test photos with no boxes."""
    _score(DATA / "photos/person_keypoints.json", with_boxes=False, full_body=True)
    _score(DATA / "lsp/test.json", with_boxes=False)


def joints() -> None:
    """Score the frames with measured joints, each on its own, given the boxes and the focal lengths."""
    labels = DATA / "truth3d/test.json"
    people, bodies = zip(*_inferred(_people_in(labels), labels), strict=True)
    found = Inferred.join(list(bodies))
    true = torch.from_numpy(np.array([person.keypoints3d[:, :3] for person in people]))
    residuals = BODY.keypoints(found.poses, found.betas) - true
    residuals = residuals - residuals[:, HIPS].mean(dim=1, keepdim=True)
    report(
        "truth3d",
        frames=len(found),
        mpjpe=1e3 * residuals[:, LIMB_KEYPOINTS].norm(dim=2).mean(),
        pa_mpjpe=procrustes_errors(found.poses, found.betas, true[:, LIMB_KEYPOINTS]).mean(),
    )


def cut_off() -> None:
    """Score COCO's upright test people, in photos that end at their waists, and with their boxes cut there too."""
    pipeline = Pipeline()
    leans = []
    knees_hang = []
    for person in filter(_is_upright, _people_in(DATA / "coco/test.json")):
        shoulder_row = person.keypoints[SHOULDERS, 1].mean()
        hip_row = person.keypoints[HIPS, 1].mean()
        waist_row = int(shoulder_row + WAIST_SHARE * (hip_row - shoulder_row))
        image = read_image(person.path)[:waist_row]
        x, y, width, height = person.bbox
        corners = np.array([[x, y], [x + width, min(y + height, waist_row)]])

        box = box_around(corners)
        detected = replace(pipeline.finder.in_box(image, box), box=box)
        found = pipeline.from_people(image, person.path.name, [detected])
        keypoints = BODY.keypoints(found.poses, found.betas)[0].numpy()
        trunk = keypoints[SHOULDERS].mean(axis=0) - keypoints[HIPS].mean(axis=0)
        leans.append(np.degrees(np.arccos(-trunk[1] / np.linalg.norm(trunk))))  # The camera's y points down.
        knees_hang.append((keypoints[KNEES, 1] > keypoints[HIPS, 1]).all())
    report(
        "cut off at the waist",
        people=len(leans),
        upright_percent=percent(torch.tensor(leans) < MAX_LEAN_DEGREES),
        knees_below_hips_percent=percent(torch.tensor(knees_hang)),
    )


def _is_upright(person: _Person) -> bool:
    """Return whether a person's shoulders and hips are labelled, and their trunk is near the picture's vertical."""
    if not person.keypoints[SHOULDERS + HIPS, 2].all():
        return False
    across, down = person.keypoints[HIPS, :2].mean(axis=0) - person.keypoints[SHOULDERS, :2].mean(axis=0)
    return bool(np.degrees(np.arctan2(abs(across), down)) < MAX_LABELLED_TILT_DEGREES)


def nobody() -> None:
    """Look for people in scikit-image's pictures of things, and beside the one person of each COCO test photo."""
    things = sorted(Path(skimage.__file__).with_name("data").glob("*.[pj][np]g"))
    images = [read_image(path) for path in things if path.stem not in ("astronaut", "camera")]
    strips = map(_widest_strip, _people_in(DATA / "coco/test.json"))
    images += [strip for strip in strips if min(strip.shape[:2]) >= MIN_STRIP_PIXELS]
    finder = Pipeline().finder
    num_false = sum(bool(finder.find(image)) for image in images)
    report("images with nobody", images=len(images), with_a_false_person=num_false)


def _widest_strip(person: _Person) -> NDArray:
    """Return the widest part of a photo that lies to one side of a person, or above or below them."""
    image = read_image(person.path)
    x, y, width, height = person.bbox.round(2).astype(int)
    strips = [
        image[:, : max(x - STRIP_MARGIN_PIXELS, 0)],
        image[:, x + width + STRIP_MARGIN_PIXELS :],
        image[: max(y - STRIP_MARGIN_PIXELS, 0)],
        image[y + height + STRIP_MARGIN_PIXELS :],
    ]
    return np.ascontiguousarray(max(strips, key=lambda strip: min(strip.shape[:2])))


def videos() -> None:
    """Score the largest person of each video against their triangulated joints."""
    pipeline = Pipeline()
    for path in video_paths():
        found = pipeline.video(Video(path))
        tracks, lengths = np.unique(found.track_ids, return_counts=True)
        main_track = max(tracks, key=lambda track: found.boxes[found.track_ids == track, 2].sum())
        person = take_rows(found, found.track_ids == main_track)
        report(
            path.name,
            tracks=lengths.tolist(),
            pa_mpjpe=procrustes_errors(person.poses, person.betas, video_joints()[person.frame_ids]).mean(),
            colliding=count_colliding(BODY, found.poses, found.betas),
        )


def sides(split: str = "test") -> None:
    """Draw evenly spaced photos, each beside its body from the front and from the side."""
    panels = []
    for labels in (DATA / f"lsp/{split}.json", DATA / f"coco/{'test' if split == 'test' else 'train'}.json"):
        everyone = _people_in(labels)
        chosen = everyone[:: len(everyone) // PHOTOS_PER_SET][:PHOTOS_PER_SET]
        for person, found in _inferred(chosen, labels):
            photo = crop(read_image(person.path), found.boxes[0], PANEL_PIXELS).permute(1, 2, 0).numpy()
            vertices = BODY.pose(found.poses, found.betas).vertices[0].numpy()
            panels.append(np.hstack([photo, _view(vertices, yaw_degrees=0), _view(vertices, yaw_degrees=90)]))
    rows = [np.hstack(panels[first : first + PHOTOS_PER_ROW]) for first in range(0, len(panels), PHOTOS_PER_ROW)]
    write_image(SIDES_PICTURE, np.vstack(rows))
    report("front and side", photos=len(panels), picture=str(SIDES_PICTURE))


def _view(vertices: NDArray, yaw_degrees: float) -> NDArray[np.uint8]:
    """Return a picture of vertices (V, 3) in camera axes, turned about the vertical."""
    middle = (vertices.min(axis=0) + vertices.max(axis=0)) / 2
    turned = Rotation.from_euler("y", yaw_degrees, degrees=True).apply(vertices - middle)
    focal_length = PANEL_PIXELS * VIEWING_DISTANCE_M / PANEL_METRES
    intrinsics = np.array([[focal_length, 0, PANEL_PIXELS / 2], [0, focal_length, PANEL_PIXELS / 2], [0, 0, 1]])
    picture = np.full((PANEL_PIXELS, PANEL_PIXELS, 3), 255, np.uint8)
    draw_mesh(picture, turned + np.array([0, 0, VIEWING_DISTANCE_M]), BODY.faces, SKIN, intrinsics)
    return picture


if __name__ == "__main__":
    main(boxes, finding, joints, cut_off, nobody, videos, sides)
