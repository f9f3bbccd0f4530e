"""The shipped regressors on real photos and videos, with no repair."""

from collections import defaultdict
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import cloaf
from benchmarks.common import DATA, main, report, timed
from cloaf.body.skeleton import COCO_KEYPOINTS
from cloaf.datasets.crops import crop
from cloaf.datasets.sources import Annotated2D
from cloaf.evaluation.metrics import aligned, keypoint_hits
from cloaf.evaluation.scoring import Evaluation
from cloaf.evaluation.testset import TestSet
from cloaf.hps import Prediction, Regressor
from cloaf.hps.checkpoints import ModelSettings, build_model
from cloaf.inference.finder import PhotoFinder
from cloaf.inference.tracking import Tracker
from cloaf.io.video import Video

BODY = cloaf.load_body()
MODELS = ("base", "photo-plain", "photo")


def network(name: str) -> Regressor:
    return build_model(ModelSettings(checkpoint=Path(name)), BODY).network.eval()


def labelled(dataset: str, split: str = "test") -> TestSet:
    source = Annotated2D(kind="coco", path=DATA / dataset / f"{split}.json", images=DATA / dataset / "images")
    return TestSet(source, BODY, None, Evaluation(repair="none", batch_size=8))


def photos() -> None:
    for name in MODELS:
        for dataset in ("lsp", "coco"):
            tests, model = labelled(dataset), network(name)
            estimates, took = timed(lambda t=tests, m=model: t.predict(m, torch.device("cpu")))  # type: ignore[misc]
            found = tests.score(estimates).report
            figures = {key: found[key] for key in ("frames", "pck", "colliding")} | found["collision_rate"]
            labels = tests.people.records.keypoints2d
            inverted = (labels[:, [5, 6, 11, 12], 2] > 0).all(1) & (
                labels[:, 5:7, 1].sum(1) > labels[:, 11:13, 1].sum(1)
            )
            hits = keypoint_hits(np.asarray(estimates.pixels(BODY)), labels, tests.people.records.box[:, 2])[inverted]
            figures |= {"head_down": len(hits), "their_pck": 100 * hits[:, 0].sum() / max(1, hits[:, 1].sum())}
            report(f"{name} on {dataset}", **figures, ms=1e3 * took / found["frames"])


def _main_person(path: Path) -> list[tuple[int, np.ndarray, np.ndarray]]:
    """Each frame's number, image and box, for the person who is largest over the whole video."""
    finder, tracker, tracks = PhotoFinder(torch.device("cpu")), Tracker(), defaultdict(list)
    for number, frame in enumerate(Video(path).frames()):
        for person in tracker.detect(finder, image := frame.image(), number, frame.time):
            tracks[person.track].append((number, image, person.box))
    return max(tracks.values(), key=lambda track: sum(box[2] for *_, box in track))


@cache
def _views() -> list[list[tuple[int, np.ndarray, np.ndarray]]]:
    return [_main_person(path) for path in sorted((DATA / "videos").glob("*.mp4"))]


@torch.no_grad()
def video_errors(predict: Callable[[Tensor], Prediction], size: int) -> list[float]:
    """Each view's P-MPJPE in mm, frame by frame with no smoothing, against joints triangulated from four cameras."""
    truth, errors = np.load(DATA / "videos/balancing_joints.npz"), []
    order = [COCO_KEYPOINTS.index(name) for name in truth["joint_names"]]
    for view in _views():
        true = torch.from_numpy(truth["joints"][[frame for frame, *_ in view]]).float()
        crops = torch.stack([crop(image, box, size) for _, image, box in view])
        points = torch.cat([BODY.keypoints(*predict(some)[:2]) for some in crops.split(8)])[:, order]
        errors.append(round(1e3 * float((aligned(points, true) - true).norm(dim=2).mean()), 1))
    return errors


def videos() -> None:
    for name in MODELS:
        model = network(name)
        report(name, frames=list(map(len, _views())), pa_mpjpe=video_errors(model.predict, model.image_size))


if __name__ == "__main__":
    main(photos, videos)
