"""Indexing, loading and evaluating at the sizes that users bring."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import cloaf
from benchmarks.common import DATA, main, report, seconds
from cloaf.datasets.crops import Augmentation
from cloaf.datasets.kinds.coco import CocoSettings
from cloaf.datasets.mixing import Mixture
from cloaf.datasets.supervision import open_for_training
from cloaf.io.images import encode_jpeg


def _alone(script: str, *arguments: object) -> None:
    """In a process of its own, so that the peak memory is its own."""
    prelude = "import sys, cloaf, torch, numpy as np\nfrom benchmarks.common import *\n"
    subprocess.run([sys.executable, "-c", prelude + script, *map(str, arguments)], check=True)


def write_labels(folder: Path, kind: str, count: int) -> dict[str, str]:
    """Write labels with numbers of full length for `count` people, two to a JPEG, and return the dataset's keys."""
    rng = np.random.default_rng(0)
    images = folder / "images"
    images.mkdir(parents=True)
    names = [f"{number:012d}.jpg" for number in range(count // 2)]
    photo = encode_jpeg(np.zeros((480, 640, 3), np.uint8), 90)
    for name in names:
        (images / name).write_bytes(photo)
    keypoints = np.c_[rng.uniform([200, 50], [400, 450], (49, 2)), np.ones(49)]
    keypoints[:5, :2] = rng.uniform([280, 50], [320, 90], (5, 2))  # COCO's first five are a face.
    path = folder / "labels.json"

    if kind == "yolo":
        path = folder / "labels"
        path.mkdir()
        line = " ".join(f"{value:.6f}" for value in [0.47, 0.52, 0.31, 0.83, *(keypoints[:17] / [640, 480, 1]).flat])
        for name in names:
            (path / name).with_suffix(".txt").write_text(f"0 {line}\n" * 2)
    elif kind == "coco":
        person = {
            "category_id": 1,
            "iscrowd": 0,
            "bbox": [200, 50, 200, 400],
            "keypoints": keypoints[:17].ravel().tolist(),
        }
        content = {
            "images": [{"id": row, "file_name": name, "width": 640, "height": 480} for row, name in enumerate(names)],
            "annotations": [person | {"id": row, "image_id": row // 2} for row in range(count)],
        }
        path.write_text(json.dumps(content))
    else:
        fit = {
            "parm_pose": (np.eye(3) + rng.normal(0, 1e-7, (24, 3, 3))).tolist(),
            "parm_shape": rng.normal(size=10).tolist(),
            "bbox_scale": 2.4,
            "bbox_center": [300, 250],
            "gt_keypoint_2d": keypoints.tolist(),
            "joint_validity_openpose18": [1] * 18,
        }
        rest = json.dumps(fit).removeprefix("{")
        path.write_text('{"data": [' + ",".join(f'{{"imageName": "{name}", {rest}' for name in names * 2) + "]}")
    return {"kind": kind, "path": str(path), "images": str(images)}


def indexing() -> None:
    """The first opening of a dataset, with all its checks, and the second, in seconds of CPU time."""
    script = """
import json, os, time
from pydantic import TypeAdapter
from cloaf.datasets.catalogue import DatasetSettings
from cloaf.datasets.indexing import index_dataset
os.environ["CLOAF_CACHE"] = sys.argv[1]
settings = TypeAdapter(DatasetSettings).validate_json(sys.argv[2])
began = time.process_time()
rows = len(index_dataset(settings))
first = time.process_time() - began
peak = peak_megabytes()
index_dataset(settings)
report(settings.kind, rows=rows, seconds=first, again=time.process_time() - began - first, peak_mb=peak)
"""
    for kind in ("coco", "coco-eft", "yolo"):
        for count in (8_000, 80_000):
            with tempfile.TemporaryDirectory() as folder:
                _alone(script, folder, json.dumps(write_labels(Path(folder), kind, count)))


def loading() -> None:
    import cv2

    cv2.setNumThreads(1)
    source = CocoSettings(path=DATA / "photos/person_keypoints.json", images=DATA / "photos/images")
    mixture = Mixture([open_for_training(source, cloaf.load_body())], [1], 224, Augmentation(), 0)
    report("one worker, 640 px JPEGs", crops_a_second=200 / seconds(lambda: [mixture[k] for k in range(200)], 2))


def evaluation() -> None:
    script = """
from cloaf.evaluation.poses import Estimates, GroundTruth
from cloaf.evaluation.protocols import PROTOCOLS
from cloaf.evaluation.evaluator import Evaluator
from cloaf.evaluation.scoring import score
from cloaf.evaluation.settings import EvaluationSettings
body, count = cloaf.load_body(), int(sys.argv[1])
poses, betas, blank = 0.05 * torch.randn(count, 72), torch.zeros(count, 10), np.full(count, "")
ids = dict(tracks=np.zeros(count), frames=np.arange(count), genders=blank, sequences=blank)
truth = GroundTruth(poses=poses.flip(0), betas=betas, **ids)
evaluator = Evaluator(PROTOCOLS["body"], body, {"": body})
score(evaluator, Estimates(poses=poses, betas=betas), truth, EvaluationSettings(repair="none"))
report(f"scoring {count} frames", peak_mb=peak_megabytes())
"""
    for count in (500, 5000):
        _alone(script, count)


if __name__ == "__main__":
    main(indexing, loading, evaluation)
