"""The lifter's use of the camera and of a person's appearance."""

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from cloaf.datasets.projected import ProjectedPoses, ProjectionSettings
from cloaf.hps import CropContext, load_regressor
from cloaf.hps.camera import to_crop_coordinates
from cloaf.hps.losses import context_of
from cloaf.hps.models.facing import FacingCamera

WIDE_ANGLE = np.array([[400.0, 0, 499.5], [0, 400, 374.5], [0, 0, 1]])


@pytest.fixture(scope="module")
def lifter(body):
    return load_regressor("photo", body).lifter.requires_grad_(False)


@pytest.fixture(scope="module")
def projected(body, motions):
    torch.manual_seed(0)
    settings = ProjectionSettings(path=motions, count=128)
    return ProjectedPoses(settings, body, np.zeros((0, 72), np.float32), full_frame=True).draw()


def test_the_facing_camera_sees_a_corner_as_a_turned_camera_would():
    box = np.array([850.0, 600, 250])
    context = CropContext(*(torch.tensor(np.array([row])) for row in (box, [1000.0, 750], WIDE_ANGLE)))
    ray = np.linalg.solve(WIDE_ANGLE, [*box[:2], 1])
    turn, _ = Rotation.align_vectors([0, 0, 1], ray)
    points = 3 * ray + np.random.default_rng(0).normal(0, 0.3, (17, 3))
    pixels = (points / points[:, 2:] @ WIDE_ANGLE.T)[:, :2]

    camera = FacingCamera.of(context)
    faced = camera.view(to_crop_coordinates(torch.tensor(pixels[None]), context.boxes), context)[0]
    turned = turn.apply(points)
    np.testing.assert_allclose(faced / (2 * camera.focal_lengths), turned[:, :2] / turned[:, 2:], atol=1e-9)
    np.testing.assert_allclose(camera.to_real[0], turn.inv().as_matrix(), atol=1e-9)


def test_the_lifter_undoes_projections_of_unseen_poses(lifter, projected, body):
    keypoints, truth = projected
    context = context_of(truth)
    prediction = lifter(keypoints, context).prediction
    keypoints2d = context.project(body.keypoints(prediction.rotations, prediction.betas), prediction.camera)
    is_shown = truth.keypoints2d[..., 2] > 0
    assert (keypoints2d - truth.keypoints2d[..., :2]).norm(dim=2)[is_shown].median() < 0.05
    roots = Rotation.from_matrix(prediction.rotations[:, 0]).inv() * Rotation.from_rotvec(truth.pose[:, :3])
    assert np.median(roots.magnitude()) < 0.35


def test_close_people_are_lifted_better_with_their_camera(lifter, projected, body):
    keypoints, truth = projected
    context = context_of(truth)
    is_close = (context.bbox_info[:, 2] > 0.6) & truth.keypoints2d[..., 2].all(dim=1)

    def mpjpe(prediction):
        residuals = body.keypoints(prediction.rotations, prediction.betas) - body.keypoints(truth.pose, truth.betas)
        return (residuals - residuals[:, 11:13].mean(dim=1, keepdim=True)).norm(dim=2)[is_close].mean()

    assert is_close.sum() > 20
    assert mpjpe(lifter(keypoints, context).prediction) < 0.85 * mpjpe(lifter(keypoints).prediction)


def test_the_build_that_is_seen_reaches_the_betas(lifter, projected):
    keypoints = projected[0][:8]
    appearance = torch.zeros(8, lifter.read_appearance.size)
    usual = lifter(keypoints, None, appearance).prediction.betas
    appearance[:, 2] = 1.5
    stout = lifter(keypoints, None, appearance).prediction.betas
    assert ((stout - usual)[:, 2] > 1).all()
