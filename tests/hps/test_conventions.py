"""What released networks presume: their boxes, their cameras and their loss."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from cloaf.datasets.crops import Sample
from cloaf.datasets.kinds.coco import CocoSettings
from cloaf.evaluation.settings import EvaluationSettings
from cloaf.evaluation.testset import TestSet
from cloaf.hps import Prediction, Regressor
from cloaf.hps.camera import DistantCamera, project_to_crop
from cloaf.hps.camera_form import CameraCheck
from cloaf.hps.checkpoints import ModelSettings, build_model
from cloaf.hps.losses import Labels, supervised_terms
from cloaf.hps.models.hmr2 import HMR2
from cloaf.inference.annotated import AnnotatedPeople
from cloaf.inference.estimators import RegressionEstimator
from cloaf.io.weights import write_weights
from cloaf.training.recipes.catalogue import load_recipe
from tests.stand_ins import noisy_poses

CPU = torch.device("cpu")


class Fixed(Regressor):
    """Always the rest pose, at half scale and well off centre. It keeps the crops that it is shown."""

    image_size = 256

    def forward(self, images):
        self.seen = images
        count = len(images)
        camera = torch.tensor([0.5, 0.3, 0.2]).expand(count, 3)
        return Prediction(torch.eye(3).expand(count, 24, 3, 3), torch.zeros(count, 10), camera)


def labelled(folder, bbox, keypoints, count=1):
    x, y, width, height = bbox
    image = np.zeros((600, 600, 3), np.uint8)
    image[y : y + height, x : x + width] = 255
    Image.fromarray(image).save(folder / "a.png")
    people = [{"id": k, "image_id": 0, "bbox": bbox, "keypoints": keypoints.ravel().tolist()} for k in range(count)]
    (folder / "coco.json").write_text(json.dumps({"images": [{"id": 0, "file_name": "a.png"}], "annotations": people}))
    return image, CocoSettings(path=folder / "coco.json", images=folder)


@pytest.mark.parametrize(("width", "height"), [(300, 90), (200, 200), (180, 200), (90, 300)])
def test_hmr2s_box_is_widened_to_three_by_four(width, height, body, tmp_path):
    image, source = labelled(tmp_path, [150, 150, width, height], np.ones((17, 3)))
    network = Fixed()
    side = 1.2 * max(height, width * 4 / 3)
    network.visible_width = HMR2.visible_width
    TestSet(source, body, None, EvaluationSettings()).predict(network, CPU)
    evaluated = network.seen
    bodies = RegressionEstimator(body, network, CPU, False).estimate(
        image, AnnotatedPeople(source.path, False).in_image("a.png")
    )
    assert torch.allclose(evaluated, network.seen, atol=0.05)
    columns = (evaluated[0, 0].amax(0) > 0.5).nonzero()
    assert columns.min() > 32 and columns.max() < 223 and len(columns) == pytest.approx(256 * width / side, abs=1.5)
    assert bodies.intrinsics[0, 0, 0] == pytest.approx(network.focal_length * side, rel=1e-4)


def test_either_camera_can_be_set_and_the_better_one_is_told(body, tmp_path, caplog):
    keypoints2d = 0.5 * body.keypoints(torch.zeros(1, 72))[0, :, :2].numpy() + [0.3, 0.2]  # s X + t
    image, source = labelled(tmp_path, [200, 200, 200, 200], np.c_[300 + 120 * keypoints2d, np.ones(17)], count=5)
    custom = {"kind": "custom", "class_path": "tests.hps.test_conventions.Fixed"}
    tests = TestSet(source, body, None, EvaluationSettings())
    people = AnnotatedPeople(source.path, True).in_image("a.png")
    for camera, pck in ((None, 0), ("sX+t", 100)):
        caplog.clear()
        network, header = build_model(ModelSettings(architecture=custom, camera=camera), body)
        assert tests.score(tests.predict(network, CPU), repair=False).report["pck"] == pck
        RegressionEstimator(body, network, CPU, False).estimate(image, people)
        assert caplog.text.count("fit the camera sX+t better") == (0 if camera else 2)
    write_weights(tmp_path / "tuned.safetensors", {}, header)
    stored = ModelSettings(checkpoint=tmp_path / "tuned.safetensors", architecture=custom)
    assert build_model(stored, body).network.camera_form == "sX+t"


@pytest.mark.parametrize(("confidence", "batches"), [(1, 8), (0, 32)])
def test_the_camera_check_comes_to_an_end_with_labels_or_without(confidence, batches, body):
    network = Fixed()
    prediction = network(torch.zeros(32, 3, 1, 1))
    points = body.keypoints(prediction.rotations, prediction.betas)
    projected = project_to_crop(points, prediction.camera, network.focal_length)
    keypoints = torch.cat([projected, torch.full((32, 17, 1), confidence)], 2)
    check = CameraCheck(network, body, "--camera")
    for _ in range(batches):
        check.add(prediction, keypoints)
    check.add(prediction._replace(rotations=None), keypoints)  # skinning this would fail
    assert check.num_people == 32 * batches


@pytest.mark.parametrize(
    "recipe", ["eft", "table3_control", "table3_detached", "table3_differentiable", "table3_optimiser"]
)
def test_table_3_weighs_the_terms_as_spin_does(recipe, body):
    predicted, true = noisy_poses(8, 3).float().chunk(2)
    rotations = body.joint_rotations(predicted)
    (betas, true_betas) = torch.randn(2, 4, 10)
    camera = torch.rand(4, 3) / 4 + 0.1
    posed = torch.tensor([True, True, False, False])
    measured = torch.tensor([False, True, True, False])
    keypoints2d = torch.rand(4, 17, 3)
    keypoints3d = torch.rand(4, 17, 4) * measured[:, None, None]
    batch = Sample(None, keypoints2d, keypoints3d, true, true_betas, posed, posed, torch.zeros(4, 0, 3), *[None] * 3)
    labels = Labels.of(body, batch, betas)
    weights = load_recipe(Path(recipe), []).loss.supervised
    ours = supervised_terms(body, Prediction(rotations, betas, camera), labels, DistantCamera(5000 / 224), weights)

    points = body.keypoints(predicted, betas)
    placed = points + torch.cat([camera[:, 1:], 2 * 5000 / (224 * camera[:, :1])], 1)[:, None]
    rows_2d = torch.zeros(4, 49, 2)
    rows_3d = torch.zeros(4, 24, 3)
    rows_2d[:, :17] = (
        keypoints2d[..., 2:] * (5000 * placed[..., :2] / placed[..., 2:] / 112 - keypoints2d[..., :2]) ** 2
    )
    residuals = points - keypoints3d[..., :3]
    rows_3d[:, :17] = keypoints3d[..., 3:] * (residuals - (residuals[:, 11:12] + residuals[:, 12:13]) / 2) ** 2
    spins = {
        "keypoints2d": 5 * rows_2d.mean(),
        "keypoints3d": 5 * rows_3d[measured].mean(),
        "rotations": ((rotations - body.joint_rotations(true))[posed] ** 2).mean(),
        "shape": 0.001 * ((betas - true_betas)[posed] ** 2).mean(),
        "camera": (torch.exp(-10 * camera[:, 0]) ** 2).mean(),
    }
    assert {name: float(term) for name, term in ours.items()} == pytest.approx(
        {name: 60 * float(term) for name, term in spins.items()}, rel=1e-4
    )
