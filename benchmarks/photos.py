"""The shipped regressors on real photos and videos, with no repair."""

from collections import defaultdict
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

import cloaf
from benchmarks.common import DATA, main, report
from cloaf.body.skeleton import COCO_KEYPOINTS, LIMB_KEYPOINTS
from cloaf.datasets.crops import crop
from cloaf.datasets.intrinsics import guess_intrinsics, size_of
from cloaf.datasets.kinds.coco import CocoSettings
from cloaf.evaluation.metrics import procrustes_align
from cloaf.evaluation.settings import EvaluationSettings
from cloaf.evaluation.testset import TestSet
from cloaf.hps import CropContext, Prediction, Regressor, load_regressor
from cloaf.hps.models.photo import PhotoRegressor
from cloaf.inference.finder import PhotoFinder
from cloaf.inference.landmarks import HIPS, SHOULDERS
from cloaf.inference.tracking import Tracker
from cloaf.io.video import Video
from cloaf.training.features import FeatureCache

BODY = cloaf.load_body()
CPU = torch.device("cpu")
MODELS = ("base", "photo-plain", "photo")
BATCH = 8
Predict = Callable[..., Prediction]


class _Sighting(NamedTuple):
    """One person in one frame of a video."""

    frame: int
    image: NDArray
    box: NDArray


def network(name: str) -> Regressor:
    """Return a shipped regressor, or the one in a file."""
    return load_regressor(name, BODY)


def labelled(dataset: str, split: str = "test") -> TestSet:
    """Return a split of one of the sets of labelled photos."""
    source = CocoSettings(path=DATA / dataset / f"{split}.json", images=DATA / dataset / "images")
    return TestSet(source, BODY, None, EvaluationSettings(repair="none", batch_size=BATCH))


def cached(model: Regressor) -> Predict:
    """Return a regressor's `predict`. A photo regressor's takes its frozen backbone's features from the cache."""
    if not isinstance(model, PhotoRegressor):
        return model.predict
    features = FeatureCache(model.backbone)
    return lambda crops, context=None: model.from_maps(features(crops), context)


def photos() -> None:
    """Report PCK and collisions on the test photos, and the PCK of the people who are head down."""
    for name in MODELS:
        model = network(name)
        for dataset in ("lsp", "coco"):
            tests = labelled(dataset)
            estimates = tests.predict(model, CPU, run=cached(model))
            outcome = tests.score(estimates, depth=True)
            figures = {key: outcome.report[key] for key in ("frames", "pck", "colliding", "collision_depth")}

            is_head_down = _is_head_down(tests.dataset.records.keypoints2d)
            hits = outcome.per_person["pck_hits"][is_head_down].sum()
            total = outcome.per_person["pck_labelled"][is_head_down].sum()
            figures |= {"head_down": int(is_head_down.sum()), "their_pck": 100 * hits / max(1, total)}
            report(f"{name} on {dataset}", **figures)


def _is_head_down(keypoints: Float[NDArray, "N 17 3"]) -> NDArray[np.bool_]:
    """Return whether each person's trunk is labelled, with the shoulders below the hips."""
    has_trunk = (keypoints[:, SHOULDERS + HIPS, 2] > 0).all(axis=1)
    rows = keypoints[..., 1]
    return has_trunk & (rows[:, SHOULDERS].mean(axis=1) > rows[:, HIPS].mean(axis=1))


def video_paths() -> list[Path]:
    """Return the two views of the person whose joints were triangulated."""
    return sorted((DATA / "videos").glob("*.mp4"))


def video_joints() -> Float[Tensor, "T 12 3"]:
    """Return that person's limb joints in each frame, in metres and in COCO's order."""
    truth = np.load(DATA / "videos/balancing_joints.npz")
    order = [list(truth["joint_names"]).index(name) for name in COCO_KEYPOINTS[LIMB_KEYPOINTS]]
    return torch.from_numpy(truth["joints"][:, order]).float()


@cache
def _main_person(path: Path) -> list[_Sighting]:
    """Return the track of the person who is largest over a whole video."""
    finder = PhotoFinder(CPU)
    tracker = Tracker()
    tracks = defaultdict(list)
    for number, frame in enumerate(Video(path).frames()):
        image = frame.image()
        for person in tracker.detect(finder, image, number, frame.time):
            tracks[person.track].append(_Sighting(number, image, person.box))
    return max(tracks.values(), key=lambda track: sum(sighting.box[2] for sighting in track))


def procrustes_errors(poses: Tensor, betas: Tensor, true: Float[Tensor, "N 12 3"]) -> Float[Tensor, " N"]:
    """Return each body's P-MPJPE in mm on its COCO limb keypoints, as `cloaf eval` has it."""
    keypoints = BODY.keypoints(poses, betas)[:, LIMB_KEYPOINTS]
    return 1e3 * (procrustes_align(keypoints, true) - true).norm(dim=2).mean(dim=1)


def _video_errors(model: Regressor, predict: Predict, path: Path) -> Float[Tensor, " T"]:
    """Return the main person's P-MPJPE in each frame of a video, whose camera is guessed."""
    track = _main_person(path)
    image_size = size_of(track[0].image.shape)
    context = CropContext(
        boxes=torch.tensor(np.array([sighting.box for sighting in track])).float(),
        image_sizes=torch.from_numpy(image_size).float().expand(len(track), 2),
        intrinsics=torch.from_numpy(guess_intrinsics(image_size)).float().expand(len(track), 3, 3),
    )
    crops = torch.stack([crop(sighting.image, sighting.box, model.image_size) for sighting in track])
    predictions = [predict(crops[rows], context.take(rows)) for rows in torch.arange(len(track)).split(BATCH)]
    rotations = torch.cat([prediction.rotations for prediction in predictions])
    betas = torch.cat([prediction.betas for prediction in predictions])
    return procrustes_errors(rotations, betas, video_joints()[[sighting.frame for sighting in track]])


@torch.no_grad()
def measured_errors(model: Regressor) -> dict[str, Float[Tensor, " N"]]:
    """Return each frame's P-MPJPE against measured joints, in `truth3d/test` and in each video, with no smoothing."""
    predict = cached(model)
    tests = labelled("truth3d")
    estimates = tests.predict(model, CPU, run=predict)
    true = torch.from_numpy(tests.dataset.records.keypoints3d[:, LIMB_KEYPOINTS, :3])
    errors = {"truth3d": procrustes_errors(estimates.poses, estimates.betas, true)}
    for number, path in enumerate(video_paths(), start=1):
        errors[f"video {number}"] = _video_errors(model, predict, path)
    return errors


def joints() -> None:
    """Report P-MPJPE against the measured joints, and MPJPE where the camera's axes are known."""
    for name in MODELS:
        model = network(name)
        errors = measured_errors(model)
        errors["pooled"] = torch.cat(list(errors.values()))
        tests = labelled("truth3d")
        mpjpe = tests.score(tests.predict(model, CPU, run=cached(model))).report["mpjpe"]
        report(name, **{dataset: values.mean() for dataset, values in errors.items()}, truth3d_mpjpe=mpjpe)


if __name__ == "__main__":
    main(photos, joints)
