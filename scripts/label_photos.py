"""Fit 3D bodies to photos with labelled 2D keypoints, and write them in COCO-EFT's layout. See docs/assets.md.

The labels place each limb in the picture, and BlazePose says how it points in depth. A photo is left out if BlazePose
does not see the labelled pose in it, or if the fit misses the labels. Finished batches survive an interruption.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray

from cloaf.body.model import Body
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
from cloaf.inference.landmarks import NUM_LANDMARKS
from cloaf.inference.pseudolabels import weak_cameras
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
WORST_MISS = 0.05
"""Of the box's side, on average."""


def with_depth(finder: BlazePose, image: NDArray, box: NDArray, labels: NDArray) -> DetectedPerson | None:
    """The labels (17, 3), completed by BlazePose, which looks at the person from upright."""
    known = labels[:, 2] > 0
    if known[5:].sum() < FEWEST_LIMB_KEYPOINTS or not (known[5:7].any() and known[11:13].any()):
        return None
    shoulders, hips = (labels[pair][known[pair], :2].mean(0) for pair in ([5, 6], [11, 12]))
    radius = np.linalg.norm(labels[known, :2] - hips, axis=1).max()
    angle = Window.around(hips, shoulders).angle
    for window in (Window(np.r_[hips, max(2.7 * radius, box[2])], angle), Window(box * [1, 1, 1.1])):
        seen = finder.predict(image, window).person
        assert seen.keypoints is not None
        hits = np.linalg.norm(seen.keypoints[:17, :2] - labels[:, :2], axis=1) < PCK_RADIUS * box[2] / BOX_MARGIN
        if hits[known].mean() >= AGREEMENT:
            given = np.pad(labels, ((0, NUM_LANDMARKS - 17), (0, 0)))
            return DetectedPerson(
                box, np.where(given[:, 2:] > 0, given, seen.keypoints * [1, 1, 0.4]), seen.keypoints3d
            )
    return None


def fitted(body: Body, finder: BlazePose, people: ImageDataset) -> IndexContent:
    records = people.records
    found = [with_depth(finder, people.image(k), records.box[k], records.keypoints2d[k]) for k in range(len(people))]
    records = records.without(np.array([person is None for person in found]), "has no depth")
    if len(records):
        cameras = crop_intrinsics(torch.from_numpy(records.box), FOCAL_LENGTH)
        fit = fit_people(body, pretrained(), Observations.of([p for p in found if p], cameras))
        betas = fit.betas
        repaired = untangle_motion(body, fit.poses, betas, track_ids=np.arange(len(fit)), restarts=2)
        records.pose[:], records.betas[:], records.has_pose[:] = repaired.poses, betas, True
        flat, labels = project(body.keypoints(repaired.poses, betas, fit.trans), cameras).numpy(), records.keypoints2d
        misses = np.average(np.linalg.norm(flat - labels[..., :2], axis=2), 1, labels[..., 2]) / records.box[:, 2]
        records = records.without((repaired.status == "failed") | ~(misses < WORST_MISS), "fits badly")
    records.labelled_for = body.mesh_id
    return records, []


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("labels", type=Path, help="a COCO keypoint file")
    parser.add_argument("images", type=Path)
    parser.add_argument("output", type=Path)
    args = parser.parse_args()
    body, finder, parts = load_body(OPEN_BODY), BlazePose(), []
    people = open_dataset(CocoSettings(path=args.labels, images=args.images), body)
    stamp = [file_stamps([args.labels, Path(__file__)]), body.mesh_id]
    with progress_bar(len(people), "fit", "person") as bar:
        for first in range(0, len(people), BATCH):
            some = people.take(slice(first, first + BATCH))
            name = ["fits", args.labels.resolve(), first]
            parts.append(cached_index(name, stamp, lambda some=some: fitted(body, finder, some))[0])  # type: ignore[misc]
            bar.update(len(some))
    records = Records.join(parts)
    flat = to_crop_coordinates(torch.from_numpy(records.keypoints2d[..., :2]), torch.from_numpy(records.box))
    poses, betas, weights = map(torch.from_numpy, (records.pose, records.betas, records.keypoints2d[..., 2]))
    write_eft(args.output, records, weak_cameras(body, poses, betas, flat, weights).numpy())
    print(f"{args.output}: {len(records)} of {len(people)} people; left out: {records.skipped}")


if __name__ == "__main__":
    main()
