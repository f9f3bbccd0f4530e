"""`kind: coco` with 3D keypoints, focal lengths and videos."""

import json

import numpy as np
import pytest
import torch
from PIL import Image
from scipy.spatial import procrustes
from scipy.spatial.transform import Rotation

from cloaf import InputError
from cloaf.datasets import indexing
from cloaf.datasets.catalogue import open_dataset
from cloaf.datasets.crops import View, make_sample
from cloaf.datasets.kinds import coco_additions
from cloaf.datasets.kinds.coco import CocoSettings
from cloaf.datasets.labelled import LabelledImages
from cloaf.evaluation.poses import Estimates
from cloaf.evaluation.settings import EvaluationSettings
from cloaf.evaluation.testset import TestSet
from cloaf.hps.camera import crop_intrinsics

FOCAL_LENGTH = 100


def write_coco(folder, keypoints3d, images=None, annotations=None):
    """Write one 200 x 100 image for each person, who stands at its right. The dictionaries add keys to the entries."""
    content = {"images": [], "annotations": []}
    for row, joints in enumerate(keypoints3d):
        Image.new("RGB", (200, 100)).save(folder / f"{row}.png")
        image = {"id": row, "file_name": f"{row}.png"}
        person = {"id": row, "image_id": row, "bbox": [160, 10, 30, 80], "keypoints": [170, 50, 2] * 17}
        person["keypoints_3d"] = np.ravel(joints).tolist() if isinstance(joints, np.ndarray) else joints
        content["images"].append(image | (images[row] if images else {}))
        content["annotations"].append(person | (annotations[row] if annotations else {}))
    (folder / "coco.json").write_text(json.dumps(content))
    return CocoSettings(path=folder / "coco.json", images=folder)


def labelled(points):
    return np.concatenate([points, np.ones_like(points[..., :1])], axis=-1)


def test_errors_are_over_the_labelled_joints_from_the_middle_of_the_hips(body, clean, run, tmp_path):
    predicted = body.keypoints(clean[:4]).numpy()
    labels = labelled(predicted + np.random.default_rng(0).normal(0, 0.03, predicted.shape) + [1, 0, 4])
    labels[1, :7] = [np.nan, 99, 99, 0]
    labels[2, 11, 3] = 0
    source = write_coco(tmp_path, [*labels[:3], None])
    np.savez(tmp_path / "pred.npz", poses=clean[:4].flip(0), image=["3.png", "2.png", "1.png", "0.png"])
    (tmp_path / "a.yaml").write_text(f"output: {tmp_path}\ndata: {{test: {source.model_dump_json()}}}")
    report = json.loads(run("eval", "--config", tmp_path / "a.yaml", "--pred", tmp_path / "pred.npz", "--json")[1])

    errors, aligned_errors = [], []
    for own, true in zip(predicted[:3], labels[:3], strict=True):
        known = true[:, 3] > 0
        residuals = (own - own[11:13].mean(0)) - (true[:, :3] - true[11:13, :3].mean(0))
        errors.append(np.linalg.norm(residuals[known], axis=1).mean())
        size = np.linalg.norm(true[known, :3] - true[known, :3].mean(0))
        standard_true, standard_own, _ = procrustes(true[known, :3], own[known])
        aligned_errors.append(size * np.linalg.norm(standard_own - standard_true, axis=1).mean())
    assert report["mpjpe"] == pytest.approx(1000 * np.mean(errors[:2]), rel=1e-4)  # The third lacks a hip.
    assert report["pa_mpjpe"] == pytest.approx(1000 * np.mean(aligned_errors), rel=1e-4)
    assert (report["frames"], report["frames_3d"], report["pve"]) == (4, 3, None)
    assert report["after_fix"]["pa_mpjpe"] == report["pa_mpjpe"]


def test_a_stated_focal_length_turns_the_labels_to_the_crops_camera(body, clean, tmp_path):
    poses = clean[:1].float()
    in_crop_axes = body.keypoints(poses)[0].numpy()
    ray = np.array([175 - 99.5, 50 - 49.5, FOCAL_LENGTH])
    axis = np.cross([0, 0, 1], ray)
    rotation = Rotation.from_rotvec(axis / np.linalg.norm(axis) * np.arccos(ray[2] / np.linalg.norm(ray)))
    source = write_coco(tmp_path, [labelled(rotation.apply(in_crop_axes))], [{"focal_length": FOCAL_LENGTH}])

    tests = TestSet(source, body, None, EvaluationSettings())
    people = tests.dataset
    cameras = crop_intrinsics(torch.from_numpy(people.records.box), 5000 / 224)
    estimates = Estimates(poses=poses, betas=torch.zeros(1, 10), trans=torch.tensor([[0, 0, 40.0]]), intrinsics=cameras)
    assert tests.score(estimates, repair=False).report["mpjpe"] < 0.01
    assert tests.score(Estimates(poses=poses, betas=estimates.betas), repair=False).report["mpjpe"] > 50

    sample = make_sample(people.records, 0, people.image(0), 32)
    np.testing.assert_allclose(sample.keypoints3d[:, :3], in_crop_axes, atol=1e-5)
    flipped = make_sample(people.records, 0, people.image(0), 32, View(flip=True))
    np.testing.assert_allclose(flipped.keypoints3d[9, :3], in_crop_axes[10] * [-1, 1, 1], atol=1e-5)


def test_videos_make_tracks_unless_nothing_tells_their_people_apart(body, tmp_path):
    places = [("b", 1), ("b", 0), ("a", 5), ("a", 5), ("crowd", 0), ("crowd", 0), (None, None)]
    images = [{"video": video, "frame": frame} for video, frame in places]
    annotations = [{}, {}, {"track_id": 10}, {"track_id": 9}, {}, {}, {}]
    records = open_dataset(write_coco(tmp_path, [None] * 7, images, annotations), body).records
    assert records.track.tolist() == [2, 2, 1, 0, -1, -1, -1]
    assert records.frame.tolist() == [1, 0, 5, 5, 0, 0, 0]
    assert records.sequence.tolist() == [b"b", b"b", b"a", b"a", b"crowd", b"crowd", b""]


JOINTS = labelled(np.linspace([0, 0, 3], [0.3, 1.6, 3.1], 17))


@pytest.mark.parametrize(
    ("joints", "image", "message"),
    [
        (JOINTS * [1000, 1000, 1000, 1], {}, "divide x, y and z by 1000"),
        (JOINTS[:, :3], {}, "is not 68 numbers"),
        ({"x": 1}, {}, "is not 68 numbers"),
        (JOINTS * [np.nan, 1, 1, 1], {}, "not finite"),
        (JOINTS * [0, 0, 0, 1], {}, "in one place"),
        (JOINTS, {"focal_length": [500, 500]}, "one positive number"),
        (JOINTS, {"focal_length": -1}, "one positive number"),
        (JOINTS, {"video": ["a"]}, "a name or a number"),
        (JOINTS, {"video": "a", "frame": 0.5}, "a whole number"),
    ],
)
def test_malformed_values_are_refused(joints, image, message, body, tmp_path, caplog):
    source = write_coco(tmp_path, [joints], [image])
    with pytest.raises(InputError, match=f"coco.json: .*{message}"):
        open_dataset(source, body)
    assert len(LabelledImages(source.path, False).in_image("0.png", (200, 100))) == 1  # Boxes need none of it.
    assert ("is not used" in caplog.text) == ("focal_length" in image)


def test_an_index_from_before_3d_keypoints_is_built_again(body, tmp_path, monkeypatch):
    source = write_coco(tmp_path, [JOINTS])
    with monkeypatch.context() as released:
        released.setattr(indexing, "INDEX_VERSION", 2)
        released.setattr(coco_additions, "_read_keypoints3d", lambda *_: np.zeros((17, 4)))
        assert not open_dataset(source, body).records.keypoints3d.any()
    np.testing.assert_allclose(open_dataset(source, body).records.keypoints3d[0], JOINTS, atol=1e-6)


def test_training_learns_from_them_and_validates_on_them(body, clean, run, tmp_path):
    source = write_coco(tmp_path, [labelled(body.keypoints(clean[:1])[0].numpy()), None]).model_dump_json()
    (tmp_path / "a.yaml").write_text(f"""
output: {tmp_path}
model: {{architecture: {{kind: custom, class_path: tests.hps.tiny.Tiny}}}}
data: {{train: {{mine: {source}}}, val: {source}}}
loss: {{supervised: {{keypoints2d: 0}}}}
trainer: {{steps: 8, batch_size: 2, learning_rate: 0.01, validate_every: 1}}
""")
    assert run("train", "--config", tmp_path / "a.yaml")[0] == 0
    rows = [line.split(",") for line in (tmp_path / "metrics.csv").read_text().splitlines()]
    errors = [float(value) for _, name, value in rows if name == "val/mpjpe"]
    assert len(errors) == 8 and errors[-1] < errors[0] - 2
