"""The shipped regressors on real photos and videos, with no repair."""

from collections import defaultdict
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

import cloaf
from benchmarks.common import DATA, main, report, timed
from cloaf.body.skeleton import COCO_KEYPOINTS, LIMB_KEYPOINTS
from cloaf.datasets.crops import crop
from cloaf.datasets.kinds.coco import CocoSettings
from cloaf.evaluation.metrics import procrustes_align
from cloaf.evaluation.settings import EvaluationSettings
from cloaf.evaluation.testset import TestSet
from cloaf.hps import Prediction, Regressor
from cloaf.hps.checkpoints import ModelSettings, build_model
from cloaf.hps.models.photo import PhotoRegressor
from cloaf.inference.finder import PhotoFinder
from cloaf.inference.tracking import Tracker
from cloaf.io.video import Video
from cloaf.training.features import FeatureCache

BODY = cloaf.load_body()
MODELS = ("base", "photo-plain", "photo")
LIMB_JOINTS = [16, 17, 18, 19, 20, 21, 1, 2, 4, 5, 7, 8]
"""The skeleton's joints in the order of COCO's limb keypoints."""
Predict = Callable[[Tensor], Prediction]


def network(name: str) -> Regressor:
    return build_model(ModelSettings(checkpoint=Path(name)), BODY).network.eval()


def labelled(dataset: str, split: str = "test") -> TestSet:
    source = CocoSettings(path=DATA / dataset / f"{split}.json", images=DATA / dataset / "images")
    return TestSet(source, BODY, None, EvaluationSettings(repair="none", batch_size=8))


def cached(model: Regressor) -> Predict:
    """Return a photo regressor's `predict`, with its frozen backbone's features taken from the cache."""
    assert isinstance(model, PhotoRegressor)
    features = FeatureCache(model.backbone)
    return lambda crops: model.from_maps(features(crops))


def photos() -> None:
    for name in MODELS:
        for dataset in ("lsp", "coco"):
            tests = labelled(dataset)
            estimates, took = timed(partial(tests.predict, network(name), torch.device("cpu")))
            outcome = tests.score(estimates, depth=True)
            figures = {key: outcome.report[key] for key in ("frames", "pck", "colliding", "collision_depth")}

            labels = tests.dataset.records.keypoints2d
            has_trunk = (labels[:, [5, 6, 11, 12], 2] > 0).all(axis=1)
            is_head_down = has_trunk & (labels[:, 5:7, 1].sum(axis=1) > labels[:, 11:13, 1].sum(axis=1))
            hits, total = (outcome.per_person[key][is_head_down].sum() for key in ("pck_hits", "pck_labelled"))
            figures |= {"head_down": int(is_head_down.sum()), "their_pck": 100 * hits / max(1, total)}
            report(f"{name} on {dataset}", **figures, ms=1e3 * took / figures["frames"])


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


def _procrustes_errors(poses: Tensor, betas: Tensor, true: Float[Tensor, "N 12 3"]) -> Float[Tensor, "N 2"]:
    """Return each body's P-MPJPE in mm on its COCO keypoints, as `cloaf eval` has it, and on its skeleton's joints."""
    keypoints, posed = BODY.keypoints_and_skeleton(poses, betas)
    candidates = keypoints[:, LIMB_KEYPOINTS], posed.joints[:, LIMB_JOINTS]
    return torch.stack(
        [1e3 * (procrustes_align(points, true) - true).norm(dim=2).mean(dim=1) for points in candidates], dim=1
    )


@torch.no_grad()
def measured_errors(model: Regressor, predict: Predict) -> dict[str, Float[Tensor, "N 2"]]:
    """Return each frame's P-MPJPE against measured joints, in `truth3d/test` and in each video, with no smoothing."""
    tests = labelled("truth3d")
    estimates = tests.predict(model, torch.device("cpu"), run=predict)
    true = torch.from_numpy(tests.dataset.records.keypoints3d[:, LIMB_KEYPOINTS, :3])
    errors = {"truth3d": _procrustes_errors(estimates.poses, estimates.betas, true)}

    truth = np.load(DATA / "videos/balancing_joints.npz")
    order = [list(truth["joint_names"]).index(name) for name in COCO_KEYPOINTS[LIMB_KEYPOINTS]]
    for number, view in enumerate(_views(), start=1):
        true = torch.from_numpy(truth["joints"][[frame for frame, *_ in view]][:, order]).float()
        crops = torch.stack([crop(image, box, model.image_size) for _, image, box in view])
        predictions = [predict(batch) for batch in crops.split(8)]
        rotations = torch.cat([prediction.rotations for prediction in predictions])
        betas = torch.cat([prediction.betas for prediction in predictions])
        errors[f"video {number}"] = _procrustes_errors(rotations, betas, true)
    return errors


def joints() -> None:
    for name in MODELS:
        model = network(name)
        errors = measured_errors(model, model.predict)
        errors["pooled"] = torch.cat(list(errors.values()))
        for dataset, values in errors.items():
            on_keypoints, on_skeleton = values.mean(dim=0)
            report(f"{name} on {dataset}", frames=len(values), pa_mpjpe=on_keypoints, on_the_skeleton=on_skeleton)


if __name__ == "__main__":
    main(photos, joints)
