"""Predictions that do not belong with their truth are refused or put right. Those that are only bad are scored."""

import json
import logging
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from scipy.spatial.transform import Rotation

import cloaf
from cloaf import InputError
from cloaf.evaluation.image_names import as_labelled
from tests.stand_ins import noisy_poses

CAMERA = np.array([[500.0, 0, 200], [0, 500, 150], [0, 0, 1]])
TO_CAMERA = Rotation.from_euler("yx", [0.5, np.pi])
TRUTH = noisy_poses(12, seed=3, noise=0.05).numpy()
TRUTH[:, :3] = (TO_CAMERA * Rotation.from_euler("y", np.linspace(-1, 1, 12)[:, None])).as_rotvec()
GOOD = TRUTH + np.random.default_rng(0).normal(0, 0.03, TRUTH.shape)
IMAGES = np.array([f"take/{row}.png" for row in range(12)])


def turned(poses, rotation):
    return np.c_[(rotation * Rotation.from_rotvec(poses[:, :3])).as_rotvec(), poses[:, 3:]]


@pytest.fixture
def against_file(tmp_path):
    def call(truth=TRUTH, **predictions):
        np.savez(tmp_path / "truth.npz", poses=truth, imgname=IMAGES, up_axis="-y")
        np.savez(tmp_path / "pred.npz", **predictions)
        return cloaf.workflows.evaluate_files(tmp_path / "pred.npz", tmp_path / "truth.npz", repair="none")

    return call


@pytest.mark.parametrize("to_world", [TO_CAMERA.inv(), Rotation.from_euler("x", -np.pi / 2)])
def test_good_poses_in_other_axes_are_refused(to_world, against_file):
    with pytest.raises(InputError, match=r"pred\.npz: .* in different axes"):
        against_file(poses=turned(GOOD, to_world))
    short_clip = np.repeat(TRUTH[:1], 12, axis=0)
    with pytest.raises(InputError, match="in different axes"):
        against_file(short_clip, poses=turned(short_clip + GOOD - TRUTH, to_world))


def test_stated_axes_are_refused_unless_the_poses_belie_them(against_file):
    with pytest.raises(InputError, match="is in world axes with z up"):
        against_file(poses=np.zeros((12, 72)), up_axis="z")
    assert against_file(poses=GOOD, up_axis="y")["mpjpe"] < 40


BAD = {
    "untrained": np.random.default_rng(0).normal(0, 0.01, (12, 72)),
    "random": np.random.default_rng(0).normal(0, 0.5, (12, 72)),
    "the mean pose, upside down": np.tile(np.r_[np.zeros(3), TRUTH[:, 3:].mean(axis=0)], (12, 1)),
    "other people's poses": noisy_poses(12, seed=4).numpy(),
}


@pytest.mark.parametrize("kind", BAD)
def test_bad_predictions_get_their_figure(kind, against_file, caplog):
    assert against_file(poses=BAD[kind])["mpjpe"] > 200
    assert "axes" not in caplog.text and "their order" not in caplog.text


def test_what_may_be_a_regressors_fault_is_only_a_warning(against_file, caplog):
    back_to_front = (Rotation.from_rotvec(GOOD[:, :3]) * Rotation.from_euler("y", np.pi)).as_rotvec()
    with caplog.at_level(logging.WARNING, "cloaf"):
        assert against_file(poses=np.c_[back_to_front, GOOD[:, 3:]])["pa_mpjpe"] < 30
        assert "about their spines" in caplog.text and "their order" not in caplog.text
        against_file(poses=np.roll(GOOD, 3, axis=0))
    assert "their order" in caplog.text


def test_two_files_are_paired_by_image(against_file):
    wanted = against_file(poses=GOOD)["mpjpe"]
    order = np.roll(np.arange(12), 5)
    for names in (IMAGES, np.char.add("C:\\data\\", IMAGES), np.char.lstrip(IMAGES, "take/")):
        assert against_file(poses=GOOD[order], image_path=names[order])["mpjpe"] == pytest.approx(wanted)
    with pytest.raises(InputError, match=r"0 rows for the image take/0\.png"):
        against_file(poses=GOOD[1:], image=IMAGES[1:])


def test_a_name_that_is_in_doubt_is_refused():
    path = Path("pred.npz")
    assert as_labelled(["x/a/1.jpg", "2.jpg", "c/1.jpg"], ["a/1.jpg", "b/2.jpg"], path) == [
        "a/1.jpg",
        "b/2.jpg",
        "c/1.jpg",
    ]
    assert as_labelled(["1.jpg", "old/1.jpg"], ["1.jpg"], path) == ["1.jpg", "old/1.jpg"]
    with pytest.raises(InputError, match=r"may be a/1\.jpg or b/1\.jpg"):
        as_labelled(["1.jpg"], ["a/1.jpg", "b/1.jpg"], path)
    with pytest.raises(InputError, match="may both be"):
        as_labelled(["a/1.jpg", "b/1.jpg"], ["1.jpg"], path)


TRANS = np.c_[np.tile([-1.0, 1.0], 3), np.zeros(6), np.full(6, 5.0)]
PAIRS = np.repeat(["0.png", "1.png", "2.png"], 2)


@pytest.fixture(scope="module")
def against_coco(body, tmp_path_factory):
    """Scores predictions on three images of two people each, whose ids are 0 to 5."""
    folder = tmp_path_factory.mktemp("coco")
    points = body.keypoints(torch.tensor(TRUTH[:6]), None, torch.tensor(TRANS)).numpy() @ CAMERA.T
    people = []
    for row, labels in enumerate(points / points[..., 2:] * [1, 1, 2]):
        box = [*labels[:, :2].min(axis=0), *np.ptp(labels[:, :2], axis=0)]
        people.append({"id": row, "image_id": row // 2, "bbox": box, "keypoints": labels.ravel().tolist()})
        Image.new("RGB", (400, 300)).save(folder / PAIRS[row])
    images = [{"id": number, "file_name": f"{number}.png"} for number in range(3)]
    (folder / "coco.json").write_text(json.dumps({"images": images, "annotations": people}))
    config = {"output": folder, "data": {"test": {"kind": "coco", "path": folder / "coco.json", "images": folder}}}

    def call(**changes):
        right = {"poses": TRUTH[:6], "trans": TRANS, "intrinsics": CAMERA, "image": PAIRS, "annotation_ids": range(6)}
        np.savez(folder / "pred.npz", **(right | changes))
        return cloaf.workflows.evaluate(config, pred=folder / "pred.npz", repair="none")

    return call


@pytest.mark.parametrize("ids", [[2, 3, 4, 5, 0, 1], [1, 0, 3, 2, 5, 4], range(10, 16)])
def test_ids_of_another_numbering_give_way_to_the_images(ids, against_coco, caplog):
    with caplog.at_level(logging.WARNING, "cloaf"):
        assert against_coco(annotation_ids=ids)["pck"] == 100
    assert "another numbering" in caplog.text


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"trans": 1000 * TRANS}, "in millimetres"),
        ({"trans": 100 * TRANS}, "in centimetres"),
        ({"intrinsics": CAMERA * [[2], [2], [1]]}, "for images 2 times as wide"),
        ({"poses": turned(TRUTH[:6], Rotation.from_euler("x", np.pi))}, "y up and z backward"),
        ({"annotation_ids": [0, 0, 1, 2, 3, 4]}, "2 of its rows have the id 0"),
        ({"image": np.char.add("other_", PAIRS)}, "none of its images"),
    ],
)
def test_bodies_that_miss_their_keypoints_by_a_convention_are_refused(changes, cause, against_coco, body):
    if "poses" in changes:  # The root turns about the pelvis, and the axes about the origin.
        pelvis = body.pose(torch.zeros(1, 72)).joints[0, 0].numpy()
        changes = changes | {"trans": (TRANS + pelvis) * [1, -1, -1] - pelvis}
    with pytest.raises(InputError, match=f"pred.npz: .*{cause}"):
        against_coco(**changes)


def test_bodies_that_are_only_misplaced_get_their_pck(against_coco):
    assert against_coco(poses=BAD["untrained"][:6])["pck"] < 30
    assert against_coco(trans=TRANS + np.random.default_rng(0).normal(0, 1, (6, 3)))["pck"] < 30
