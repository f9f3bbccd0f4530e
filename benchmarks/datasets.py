"""Indexing, loading and evaluating at the sizes that users bring."""

import json
import os
import tempfile
import time
from pathlib import Path

import cv2
import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from pydantic import TypeAdapter

import cloaf
from benchmarks.common import DATA, in_new_process, main, peak_megabytes, report, seconds
from cloaf.datasets.catalogue import DatasetSettings
from cloaf.datasets.crops import Augmentation
from cloaf.datasets.indexing import index_dataset
from cloaf.datasets.kinds.base import FileDatasetSettings
from cloaf.datasets.kinds.coco import CocoSettings
from cloaf.datasets.mixing import Mixture
from cloaf.datasets.supervision import open_for_training
from cloaf.io.images import encode_jpeg

WIDTH = 640
HEIGHT = 480
Keypoints = Float[NDArray, "49 3"]


def indexing() -> None:
    """Time the first opening of a dataset, with all its checks, and the second, in seconds of CPU time."""
    for kind in ("coco", "coco-eft", "yolo"):
        for num_people in (8_000, 80_000):
            with tempfile.TemporaryDirectory() as folder:
                keys = _write_dataset(Path(folder), kind, num_people)
                in_new_process(_index_twice, keys, folder)


def _index_twice(keys: dict[str, str], cache_folder: str) -> None:
    """Report the cost of indexing a dataset with an empty cache, and then with the cache that this leaves."""
    os.environ["CLOAF_CACHE"] = cache_folder
    settings: DatasetSettings = TypeAdapter(DatasetSettings).validate_python(keys)
    assert isinstance(settings, FileDatasetSettings)
    began = time.process_time()
    num_rows = len(index_dataset(settings))
    first_seconds = time.process_time() - began
    peak_mb = peak_megabytes()

    began = time.process_time()
    index_dataset(settings)
    report(keys["kind"], rows=num_rows, seconds=first_seconds, again=time.process_time() - began, peak_mb=peak_mb)


def _write_dataset(folder: Path, kind: str, num_people: int) -> dict[str, str]:
    """Write black JPEGs with two people each, and labels whose numbers have full length. Return the dataset's keys."""
    images = folder / "images"
    images.mkdir(parents=True)
    image_names = [f"{number:012d}.jpg" for number in range(num_people // 2)]
    jpeg = encode_jpeg(np.zeros((HEIGHT, WIDTH, 3), np.uint8), 90)
    for name in image_names:
        (images / name).write_bytes(jpeg)

    rng = np.random.default_rng(0)
    keypoints = np.c_[rng.uniform([200, 50], [400, 450], (49, 2)), np.ones(49)]
    keypoints[:5, :2] = rng.uniform([280, 50], [320, 90], (5, 2))  # COCO's first five are a face.

    path = folder / ("labels" if kind == "yolo" else "labels.json")
    if kind == "yolo":
        _write_yolo(path, image_names, keypoints)
    elif kind == "coco":
        _write_coco(path, image_names, keypoints)
    else:
        _write_eft(path, image_names, keypoints, rng)
    return {"kind": kind, "path": str(path), "images": str(images)}


def _write_yolo(folder: Path, image_names: list[str], keypoints: Keypoints) -> None:
    """Write a text file for each image, with the same person twice."""
    box = [0.47, 0.52, 0.31, 0.83]
    normalised = keypoints[:17] / [WIDTH, HEIGHT, 1]
    line = " ".join(f"{value:.6f}" for value in [*box, *normalised.flat])
    folder.mkdir()
    for name in image_names:
        (folder / name).with_suffix(".txt").write_text(f"0 {line}\n" * 2)


def _write_coco(path: Path, image_names: list[str], keypoints: Keypoints) -> None:
    """Write COCO's JSON, with the same person twice in each image."""
    person = {"category_id": 1, "iscrowd": 0, "bbox": [200, 50, 200, 400], "keypoints": keypoints[:17].ravel().tolist()}
    images = [{"id": row, "file_name": name, "width": WIDTH, "height": HEIGHT} for row, name in enumerate(image_names)]
    annotations = [person | {"id": row, "image_id": row // 2} for row in range(2 * len(images))]
    path.write_text(json.dumps({"images": images, "annotations": annotations}))


def _write_eft(path: Path, image_names: list[str], keypoints: Keypoints, rng: np.random.Generator) -> None:
    """Write EFT's JSON, with the same fit twice in each image."""
    fit = {
        "parm_pose": (np.eye(3) + rng.normal(0, 1e-7, (24, 3, 3))).tolist(),
        "parm_shape": rng.normal(size=10).tolist(),
        "bbox_scale": 2.4,
        "bbox_center": [300, 250],
        "gt_keypoint_2d": keypoints.tolist(),
        "joint_validity_openpose18": [1] * 18,
    }
    # Encoding the fit once, and joining text, is far quicker than encoding it for every row.
    fit_members = json.dumps(fit).removeprefix("{")
    rows = [f'{{"imageName": "{name}", {fit_members}' for name in image_names * 2]
    path.write_text('{"data": [' + ",".join(rows) + "]}")


def loading() -> None:
    """Report how many augmented crops one worker delivers in a second."""
    num_crops = 200
    cv2.setNumThreads(1)
    source = CocoSettings(path=DATA / "photos/person_keypoints.json", images=DATA / "photos/images")
    mixture = Mixture([open_for_training(source, cloaf.load_body())], [1], 224, Augmentation(), seed=0)
    took = seconds(lambda: [mixture[index] for index in range(num_crops)], repeats=2)
    report("one worker, 640 px JPEGs", crops_a_second=num_crops / took)


def evaluation() -> None:
    """Report whether the memory of scoring grows with the number of frames."""
    for num_frames in (500, 5000):
        in_new_process(_score_random_poses, num_frames)


def _score_random_poses(num_frames: int) -> None:
    """Report the peak memory of scoring one track of poses near the rest pose."""
    # The import is here so that it does not count in the memory of `indexing`.
    from benchmarks.scoring import score_poses

    poses = 0.05 * torch.randn(num_frames, 72)
    score_poses(cloaf.load_body(), poses, poses.flip(0), tracks=np.zeros(num_frames, np.int64))
    report(f"scoring {num_frames} frames", peak_mb=peak_megabytes())


if __name__ == "__main__":
    main(indexing, loading, evaluation)
