"""What a regressor's losses see: unlabelled rows, dropout and BatchNorm."""

from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import default_collate

import cloaf
from cloaf.datasets.crops import Sample
from cloaf.flow.contacts.model import SAMPLE_VERTICES
from cloaf.hps import Prediction, Regressor
from cloaf.hps.camera import DistantCamera, translation_from_camera
from cloaf.hps.losses import Labels
from cloaf.training.objective import Losses, Objective
from cloaf.training.recipes.catalogue import build_task, load_recipe


class Noisy(Regressor):
    """A user's network with BatchNorm, and dropout as a layer, as a function, in attention and in an RNN."""

    image_size = 32

    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Conv2d(3, 8, 8, 8), nn.BatchNorm2d(8), nn.Dropout(0.5), nn.Flatten(2))
        self.attention = nn.MultiheadAttention(16, 2, dropout=0.5, batch_first=True)
        self.recurrent = nn.GRU(16, 16, 2, dropout=0.5, batch_first=True)

    def forward(self, images):
        tokens = nn.functional.dropout(self.layers(images), 0.5, self.training)
        tokens = self.recurrent(self.attention(tokens, tokens, tokens)[0])[0][:, -1]
        return Prediction(torch.eye(3).expand(len(images), 24, 3, 3), tokens[:, :10], tokens[:, 10:13])


def task_with(model, *words):
    data = "{train: {renders: {kind: rendered, takes: 2, take_frames: 2, size: 64}}}"
    words = ["--model", model, "--data", data, "--data.test", "null", "--loss.supervised.camera", "60", *words]
    return build_task(load_recipe("table2", words)).train()


def first_batch(task):
    return default_collate([task.samples[number] for number in range(4)])


@pytest.mark.parametrize("averaging", ["coco", "spin"])
@pytest.mark.parametrize("checkpoint", ["base", "photo-plain"])
def test_unlabelled_rows_change_no_supervised_term_and_no_gradient(checkpoint, averaging):
    model = f"{{checkpoint: {checkpoint}, freeze: [backbone], freeze_batchnorm: true, dropout: false}}"
    task = task_with(model, "--loss.supervised.averaging", averaging)
    labelled = first_batch(task)
    labelled.keypoints3d[0] = torch.rand(17, 4)
    labelled.has_pose[1] = labelled.has_shape[1] = False  # 2D keypoints alone
    labelled.keypoints2d[2] = 0  # a pose alone
    unlabelled = Sample(labelled.image.flip(3), *map(torch.zeros_like, labelled[1:]))
    unlabelled = unlabelled._replace(box=labelled.box, image_size=labelled.image_size, intrinsics=labelled.intrinsics)
    mixed = Sample(*map(torch.cat, zip(unlabelled, labelled, strict=True)))

    def terms_and_gradient(batch):
        terms = task.losses(batch)
        gradients = torch.autograd.grad(
            sum(terms.values()), [p for p in task.optimised_parameters() if p.requires_grad]
        )
        return {name: term.item() for name, term in terms.items()}, torch.cat([part.flatten() for part in gradients])

    alone, gradient_alone = terms_and_gradient(labelled)
    among_others, gradient = terms_and_gradient(mixed)
    expected = {"keypoints2d", "keypoints3d", "rotations", "shape", "camera", "heatmaps"}
    assert alone.keys() == expected | ({"guess", "detections", "build"} if checkpoint == "photo-plain" else set())
    assert all(alone.values())
    assert among_others == pytest.approx(alone, rel=1e-3, abs=0)
    assert (gradient - gradient_alone).norm() < 1e-2 * gradient_alone.norm()


@pytest.mark.parametrize("dropout", [True, False])
def test_dropout_of_any_kind_can_be_turned_off_while_batchnorm_learns(dropout):
    architecture = "{kind: custom, class_path: tests.training.test_regressor_task.Noisy}"
    choice = [] if dropout else ["--model.dropout", "false"]
    task = task_with(f"{{checkpoint: null, architecture: {architecture}}}", *choice)
    task.eval().train()  # as validation does
    images = first_batch(task).image
    first = task.network.predict(images)
    second = task.network.predict(images)
    assert torch.equal(first.betas, second.betas) != dropout
    assert task.network.layers[1].num_batches_tracked == 2


@pytest.mark.parametrize("checkpoint", ["base", "photo-plain"])
def test_the_drift_is_from_the_starting_checkpoint_which_is_not_saved(checkpoint):
    model = f"{{checkpoint: {checkpoint}, freeze_batchnorm: true, dropout: false}}"
    task = task_with(model, "--loss.drift.weight", "1")
    batch = first_batch(task)
    assert task.losses(batch)["drift"] < 1e-5
    with torch.no_grad():
        for parameter in task.optimised_parameters():
            parameter.mul_(1.02)
    assert task.losses(batch)["drift"] > 1e-3
    assert all(name.startswith("network.") for name in task.state_dict())


def test_the_recipe_trains_with_the_collision_loss_that_users_import(body):
    words = ["--loss", "{cloaf: {weight: 200, flow: neural, margin: 0.1}, coap: {weight: 0.5}, gradient_share: 2}"]
    task = task_with("{checkpoint: base, freeze_batchnorm: true}", *words)
    batch = first_batch(task)
    terms = task.losses(batch)

    prediction = task.network.predict(batch.image)
    supervised = sum(task.supervised_terms(prediction, Labels.of(body, batch, prediction.betas)).values())
    camera = translation_from_camera(prediction.camera, task.network.focal_length)
    loss = cloaf.CollisionLoss(body, margin=0.1, gradient_share=2)
    wanted = loss(prediction.rotations, prediction.betas, camera_translation=camera, supervised=supervised)
    assert wanted > 0 and (terms["cloaf"] + terms["coap"]).item() == pytest.approx(wanted.item(), rel=1e-4)


def test_table_3s_rows_differ_only_in_the_gradient_through_the_flow(body, colliding):
    poses = colliding[:3]
    camera = torch.tensor([0.9, 0.0, 0.0]).double().expand(3, 3)

    def objective_of(config):
        # A share would make the weight depend on labels, and a limit on the gain would bend the true gradient.
        settings = load_recipe(config, ["--loss", "{gradient_share: null, cloaf: {max_gain: null}}"]).loss
        return Objective(settings, body)

    def loss_of(objective, poses):
        prediction = Prediction(body.joint_rotations(poses), poses.new_zeros(3, 10), camera)
        return objective.terms(prediction, DistantCamera(3.0), None, supervised_loss=lambda _: {})["cloaf"]

    def slope_along(direction, loss):
        variable = poses.clone().requires_grad_()
        (gradient,) = torch.autograd.grad(loss(variable), variable)
        return (gradient * direction).sum().item()

    differentiable = objective_of("table3_differentiable")
    detached = objective_of("table3_detached")
    assert loss_of(differentiable, poses) == loss_of(detached, poses) > 0

    direction = torch.randn_like(poses)
    direction[:, :3] = 0  # The loss gives the root no gradient, though it decides where the camera is.
    ahead, behind = (loss_of(differentiable, poses + step * direction).item() for step in (1e-8, -1e-8))
    finite_difference = (ahead - behind) / 2e-8
    assert slope_along(direction, partial(loss_of, differentiable)) == pytest.approx(finite_difference, rel=1e-3)

    target = detached.collision_loss.terms(poses, camera_translation=translation_from_camera(camera, 3.0)).corrected
    samples = np.linspace(0, len(body.template) - 1, SAMPLE_VERTICES).astype(int)

    def loss_with_constant_target(poses):
        residuals = (body.pose(poses).vertices - body.pose(target).vertices)[:, samples]
        return 200 * (residuals.square().sum(dim=2) + 1e-8).sqrt().mean()

    constant_slope = slope_along(direction, loss_with_constant_target)
    assert slope_along(direction, partial(loss_of, detached)) == pytest.approx(constant_slope, rel=1e-3)
    assert constant_slope != pytest.approx(finite_difference, rel=0.05)


@pytest.mark.parametrize(
    ("flow", "device", "is_told"), [("checked", "cuda", True), ("checked", "cpu", False), ("neural", "cuda", False)]
)
def test_a_checked_flow_on_a_gpu_is_told_that_it_runs_on_the_cpu(body, caplog, flow, device, is_told):
    Objective(Losses(cloaf={"weight": 1, "flow": flow}), body).warn_of_cpu_work(torch.device(device))
    assert ("runs on the CPU" in caplog.text) == is_told


@pytest.mark.parametrize(
    ("words", "share", "drift"),
    [
        ([], 1, 22),
        (["--loss.cloaf.weight", "1300"], None, 22),
        (["--loss", "{cloaf: {weight: 1300}, gradient_share: 2}"], 2, 22),
        (["--loss.coap.weight", "0"], 1, 22),
        (["--loss", "{cloaf: {weight: 0}, coap: {weight: 0}}"], 1, 0),
        (["--model.checkpoint", "null"], 1, 0),
    ],
)
def test_a_users_weights_keep_their_meaning_over_a_shipped_config(words, share, drift):
    loss = load_recipe("photos", words).loss
    assert (loss.gradient_share, loss.drift.weight) == (share, drift)
