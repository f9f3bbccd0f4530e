"""Fit 3D bodies to photos with labelled 2D keypoints, and write them in COCO-EFT's layout. See docs/assets.md.

The labels place each limb in the picture, and BlazePose says how it points in depth. A photo is left out if BlazePose
does not see the labelled pose in it, or if the fit misses the labels. A person with a limb out of view keeps their
keypoints only. Finished batches survive an interruption.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray

from cloaf.body.model import Body
from cloaf.body.skeleton import LIMB_KEYPOINTS
from cloaf.datasets.boxes import BOX_MARGIN
from cloaf.datasets.cache import IndexContent, cached_index
from cloaf.datasets.catalogue import open_dataset
from cloaf.datasets.dataset import ImageDataset
from cloaf.datasets.kinds.coco import CocoSettings
from cloaf.datasets.kinds.eft import write_eft
from cloaf.datasets.records import Records
from cloaf.evaluation.metrics import PCK_RADIUS
from cloaf.hps.camera import crop_intrinsics, project, to_crop_coordinates
from cloaf.hps.models.lifter import FOCAL_LENGTH
from cloaf.inference.blazepose import BlazePose
from cloaf.inference.detections import DetectedPerson
from cloaf.inference.fitting import Observations, fit_people
from cloaf.inference.landmarks import HIPS, SHOULDERS, pad_landmarks
from cloaf.inference.pseudolabels import has_limbs_in_view, weak_cameras
from cloaf.inference.windows import Window
from cloaf.io.bodies import OPEN_BODY, load_body
from cloaf.io.cache import file_stamps
from cloaf.prior.network import pretrained
from cloaf.progress import progress_bar
from cloaf.repair.untangle import untangle_motion

BATCH = 256
FEWEST_LIMB_KEYPOINTS = 8
AGREEMENT = 0.7
"""The share of labelled keypoints that BlazePose must hit."""
MAX_REPROJECTION_ERROR = 0.05
"""In sides of the box, on average."""
DETECTED_WEIGHT = 0.4
"""Of a landmark that only BlazePose gives, beside a labelled one."""


def with_depth(finder: BlazePose, image: NDArray, box: NDArray, labels: NDArray) -> DetectedPerson | None:
    """Return the labels (17, 3) as completed by BlazePose, or None if it does not see that pose."""
    is_labelled = labels[:, 2] > 0
    has_trunk = is_labelled[SHOULDERS].any() and is_labelled[HIPS].any()
    if is_labelled[LIMB_KEYPOINTS].sum() < FEWEST_LIMB_KEYPOINTS or not has_trunk:
        return None

    # BlazePose expects an upright person, centred on the hips. The plain box is the second try.
    shoulders = labels[SHOULDERS][is_labelled[SHOULDERS], :2].mean(axis=0)
    hips = labels[HIPS][is_labelled[HIPS], :2].mean(axis=0)
    radius = np.linalg.norm(labels[is_labelled, :2] - hips, axis=1).max()
    upright = Window(np.r_[hips, max(2.7 * radius, box[2])], Window.around(hips, shoulders).angle)
    for window in (upright, Window(box * [1, 1, 1.1])):
        detected = finder.predict(image, window).person
        assert detected.keypoints is not None
        errors = np.linalg.norm(detected.coco_keypoints[:, :2] - labels[:, :2], axis=1)
        hits = errors < PCK_RADIUS * box[2] / BOX_MARGIN
        if hits[is_labelled].mean() >= AGREEMENT:
            given = pad_landmarks(labels)
            landmarks = np.where(given[:, 2:] > 0, given, detected.keypoints * [1, 1, DETECTED_WEIGHT])
            return DetectedPerson(box, landmarks, detected.keypoints3d)
    return None


def fit_batch(body: Body, finder: BlazePose, dataset: ImageDataset) -> IndexContent:
    """Return the people of a dataset whose fit is good, with a pose for those whose limbs are all in view."""
    records = dataset.records
    located = [
        with_depth(finder, dataset.image(row), records.box[row], records.keypoints2d[row])
        for row in range(len(records))
    ]
    people = {row: person for row, person in enumerate(located) if person is not None}
    records = records.without(np.array([person is None for person in located]), "has no depth")
    records.labelled_for = body.mesh_id
    if not people:
        return records, []

    cameras = crop_intrinsics(torch.from_numpy(records.box), FOCAL_LENGTH)
    fit = fit_people(body, pretrained(), Observations.of(list(people.values()), cameras))
    repaired = untangle_motion(body, fit.poses, fit.betas, track_ids=np.arange(len(fit)), restarts=2)
    projected = project(body.keypoints(repaired.poses, fit.betas, fit.trans), cameras).numpy()
    records.pose[:] = repaired.poses
    records.betas[:] = fit.betas
    for index, (row, person) in enumerate(people.items()):
        # A keypoint was seen if it is labelled, or if BlazePose is confident of it.
        confidences = person.coco_keypoints[:, 2] / DETECTED_WEIGHT
        records.has_pose[index] = has_limbs_in_view(dataset.image(row), confidences, projected[index])

    pixel_errors = np.linalg.norm(projected - records.keypoints2d[..., :2], axis=2)
    errors = np.average(pixel_errors, axis=1, weights=records.keypoints2d[..., 2]) / records.box[:, 2]
    fits_well = (repaired.status != "failed") & (errors < MAX_REPROJECTION_ERROR)
    return records.without(~fits_well, "fits badly"), []


def main() -> None:
    """Fit the people of a COCO file batch by batch, and write their labels."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("labels", type=Path, help="a COCO keypoint file")
    parser.add_argument("images", type=Path)
    parser.add_argument("output", type=Path)
    args = parser.parse_args()
    body = load_body(OPEN_BODY)
    finder = BlazePose()
    dataset = open_dataset(CocoSettings(path=args.labels, images=args.images), body)

    stamp = [file_stamps([args.labels, Path(__file__)]), body.mesh_id]
    parts = []
    with progress_bar(len(dataset), "fit", "person") as bar:
        for first in range(0, len(dataset), BATCH):
            batch = dataset.take(slice(first, first + BATCH))
            name = ["fits", args.labels.resolve(), first]
            part, _ = cached_index(name, stamp, partial(fit_batch, body, finder, batch))
            parts.append(part)
            bar.update(len(batch))

    records = Records.join(parts)
    keypoints = to_crop_coordinates(torch.from_numpy(records.keypoints2d), torch.from_numpy(records.box))
    poses = torch.from_numpy(records.pose)
    betas = torch.from_numpy(records.betas)
    cameras = weak_cameras(body, poses, betas, keypoints[..., :2], weights=keypoints[..., 2])
    write_eft(args.output, records, cameras.numpy())
    counts = f"{len(records)} of {len(dataset)} people, {records.has_pose.sum()} with a 3D pose"
    print(f"{args.output}: {counts}; left out: {records.skipped}")


if __name__ == "__main__":
    main()
