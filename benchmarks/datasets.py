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


def _alone(script: str, *arguments: object) -> None:
    """In a process of its own, so that the peak memory is its own."""
    prelude = "import sys, cloaf, torch, numpy as np\nfrom benchmarks.common import *\n"
    subprocess.run([sys.executable, "-c", prelude + script, *map(str, arguments)], check=True)


def indexing() -> None:
    """80,000 records with numbers of full length, as COCO-EFT has."""
    rng = np.random.default_rng(0)
    record = {
        "imageName": "a.jpg",
        "parm_pose": (np.eye(3) + rng.normal(0, 1e-7, (24, 3, 3))).tolist(),
        "bbox_scale": 1.0,
        "bbox_center": [9, 9],
    }
    record |= {
        "parm_shape": rng.normal(size=10).tolist(),
        "gt_keypoint_2d": rng.uniform(0, 500, (49, 3)).tolist(),
        "joint_validity_openpose18": [1] * 18,
    }
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "a.jpg").touch()
        Path(folder, "eft.json").write_text('{"data": [' + ",".join([json.dumps(record)] * 80_000) + "]}")
        script = """
import os
from cloaf.datasets.catalogue import open_dataset
from cloaf.datasets.kinds.eft import EftSettings
body, os.environ["CLOAF_CACHE"] = cloaf.load_body(), sys.argv[1]
source = EftSettings(path=sys.argv[1] + "/eft.json", images=sys.argv[1])
people, took = timed(lambda: open_dataset(source, body))
report("COCO-EFT", rows=len(people), file_mb=source.path.stat().st_size >> 20, seconds=took, peak_mb=peak_megabytes())
"""
        _alone(script, folder)


def loading() -> None:
    import cv2

    cv2.setNumThreads(1)
    source = CocoSettings(path=DATA / "photos/person_keypoints.json", images=DATA / "photos/images")
    mixture = Mixture([open_for_training(source, cloaf.load_body())], [1], 224, Augmentation(), 0)
    report("one worker, 640 px JPEGs", crops_a_second=200 / seconds(lambda: [mixture[k] for k in range(200)], 2))


def evaluation() -> None:
    script = """
from cloaf.evaluation.poses import Estimates, GroundTruth
from cloaf.evaluation.protocols import PROTOCOLS, Evaluator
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
