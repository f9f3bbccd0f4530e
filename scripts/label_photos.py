"""Fit 3D bodies to photos with labelled 2D keypoints, and write them in COCO-EFT's layout. See docs/assets.md.

The labels place each limb in the picture. BlazePose says how it points in depth, and its silhouette gives the person's
build. A photo is left out if BlazePose does not see the labelled pose in it, or if the fit misses the labels. A person
with a limb outside the picture keeps their keypoints only. Finished batches survive an interruption.
"""

import argparse
from functools import partial
from pathlib import Path

import cv2
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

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
from cloaf.inference.blazepose import OCCLUDED_CONFIDENCE, BlazePose, WindowPrediction
from cloaf.inference.detections import DetectedPerson
from cloaf.inference.fitting import FROM_KEYPOSES, fit
from cloaf.inference.initialisation import starting_poses
from cloaf.inference.landmarks import HIPS, SHOULDERS, pad_landmarks
from cloaf.inference.observations import Observations
from cloaf.inference.pseudolabels import has_limbs_in_view, weak_cameras
from cloaf.inference.windows import Window, is_in_image
from cloaf.io.bodies import OPEN_BODY, load_body
from cloaf.io.cache import file_stamps
from cloaf.prior.network import pretrained
from cloaf.progress import progress_bar
from cloaf.render.raster import draw_mesh
from cloaf.repair.untangle import untangle_motion

BATCH = 256
FEWEST_LIMB_KEYPOINTS = 8
AGREEMENT = 0.7
"""The share of labelled keypoints that BlazePose must hit."""
MAX_REPROJECTION_ERROR = 0.05
"""In sides of the box, on average."""
DETECTED_WEIGHT = 0.4
"""Of a landmark that only BlazePose gives, beside a labelled one."""

BUILD_BETA = 2
"""The open body's beta that changes its girth, and hardly its height or its bones."""
HEAVY_BUILD = 2.0
MAX_BUILD = 2.5
CLOTHES_BUILD = 0.5
"""What clothes and hair usually add."""
BUILD_RELIABILITY = 0.6
"""An area also errs with the fit's size and with loose clothes, so only this share of its build is believed."""
SILHOUETTE_PIXELS = 128
NEARBY_PIXELS = 13
"""Of BlazePose's silhouette, only what lies in a square of this side around the body counts. The rest is luggage."""


def with_depth(finder: BlazePose, image: NDArray, box: NDArray, labels: NDArray) -> WindowPrediction | None:
    """Return BlazePose's prediction with the labels (17, 3) in place, or None if it does not see that pose."""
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
        prediction = finder.predict(image, window)
        detected = prediction.person
        assert detected.keypoints is not None
        errors = np.linalg.norm(detected.coco_keypoints[:, :2] - labels[:, :2], axis=1)
        hits = errors < PCK_RADIUS * box[2] / BOX_MARGIN
        if hits[is_labelled].mean() >= AGREEMENT:
            given = pad_landmarks(labels)
            landmarks = np.where(given[:, 2:] > 0, given, detected.keypoints * [1, 1, DETECTED_WEIGHT])
            return prediction._replace(person=DetectedPerson(box, landmarks, detected.keypoints3d))
    return None


def build_of(body: Body, pose: Tensor, trans: Tensor, prediction: WindowPrediction, image: NDArray) -> float:
    """Return the `BUILD_BETA` at which a body, in the camera that faces its box, covers as much as a silhouette."""
    betas = torch.zeros(2, body.num_betas)
    betas[1, BUILD_BETA] = HEAVY_BUILD
    meshes = body.pose(pose.expand(2, -1), betas, trans).vertices.numpy()
    usual, heavy = (_silhouette(body, vertices) for vertices in meshes)

    # These are the image's pixels under those of the two silhouettes.
    box = prediction.person.box
    rows, columns = np.mgrid[:SILHOUETTE_PIXELS, :SILHOUETTE_PIXELS]
    pixels = box[:2] + box[2] * ((np.dstack([columns, rows]) + 0.5) / SILHOUETTE_PIXELS - 0.5)
    is_shown = is_in_image(pixels.reshape(-1, 2), image).reshape(usual.shape)
    is_near = cv2.dilate(usual.astype(np.uint8), np.ones((NEARBY_PIXELS, NEARBY_PIXELS), np.uint8)) > 0
    counted = pixels[is_near & is_shown]

    # The area is nearly linear in the beta.
    area = prediction.coverage(counted) * len(counted)
    usual_area = usual[is_shown].sum()
    area_per_beta = max(heavy[is_shown].sum() - usual_area, 1) / HEAVY_BUILD
    clothed_build = (area - usual_area) / area_per_beta
    return float(np.clip(BUILD_RELIABILITY * (clothed_build - CLOTHES_BUILD), -MAX_BUILD, MAX_BUILD))


def _silhouette(body: Body, vertices: NDArray) -> NDArray[np.bool_]:
    """Return the pixels of a crop that a body covers, for vertices (V, 3) in the camera that faces it."""
    centre = (SILHOUETTE_PIXELS - 1) / 2
    intrinsics = crop_intrinsics(torch.tensor([[centre, centre, SILHOUETTE_PIXELS]]), FOCAL_LENGTH)[0].numpy()
    canvas = np.zeros((SILHOUETTE_PIXELS, SILHOUETTE_PIXELS, 3), np.uint8)
    return np.isfinite(draw_mesh(canvas, vertices, body.faces, np.zeros(3), intrinsics))


def fit_batch(body: Body, finder: BlazePose, dataset: ImageDataset) -> IndexContent:
    """Return the people of a dataset whose fit is good, with a pose for those whose limbs are all in view."""
    records = dataset.records
    located = [
        with_depth(finder, dataset.image(row), records.box[row], records.keypoints2d[row])
        for row in range(len(records))
    ]
    predictions = {row: prediction for row, prediction in enumerate(located) if prediction is not None}
    records = records.without(np.array([prediction is None for prediction in located]), "has no depth")
    records.labelled_for = body.mesh_id
    if not predictions:
        return records, []

    cameras = crop_intrinsics(torch.from_numpy(records.box), FOCAL_LENGTH)
    observed = Observations.of([prediction.person for prediction in predictions.values()], cameras)
    # A fitted shape would take on the short limbs of BlazePose's skeleton, so the pose is fitted on the mean shape.
    mean_shape = torch.zeros(body.num_betas)
    fitted = fit(body, pretrained(), observed, starting_poses(body, observed), FROM_KEYPOSES, betas=mean_shape)
    repaired = untangle_motion(body, fitted.poses, mean_shape, track_ids=np.arange(len(fitted)), restarts=2)
    projected = project(body.keypoints(repaired.poses, mean_shape, fitted.trans), cameras).numpy()
    records.pose[:] = repaired.poses
    for index, (row, prediction) in enumerate(predictions.items()):
        image = dataset.image(row)
        pose = repaired.poses[index]
        records.betas[index, BUILD_BETA] = build_of(body, pose, fitted.trans[index], prediction, image)
        # A limb behind the trunk counts as in view. BlazePose's guess at it is all that can teach where it is.
        confidences = prediction.person.coco_keypoints[:, 2] / (DETECTED_WEIGHT * OCCLUDED_CONFIDENCE)
        records.has_pose[index] = has_limbs_in_view(image, confidences, projected[index])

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
