"""A box-aware regressor and an SMPL-X one, from training to inference, as two processes.

tests/training/test_devices.py has the same on the stand-in device.
"""

import json

import numpy as np
import pytest
import torch
from lightning_fabric.plugins.environments.lightning import find_free_network_port

import cloaf
from cloaf.datasets.kinds.eft import read_eft
from cloaf.inference.pseudolabels import write_labels
from cloaf.workflows import evaluate
from tests.hps.wide_angle import CENTRED, WholeBody, pixels_of
from tests.training import lifecycle
from tests.training.processes import started


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """The folder of both runs, and the reports that the two processes made of them."""
    folder = tmp_path_factory.mktemp("runs")
    lifecycle.write_inputs(folder)
    port = find_free_network_port()
    with (
        started(lifecycle.__name__, folder, 0, port) as (first, stdout),
        started(lifecycle.__name__, folder, 1, port) as (second, _),
    ):
        text = stdout.read()
        first.join()
        assert first.exitcode == 0
        second.join()
        assert second.exitcode == 0
    return folder, json.loads(text.splitlines()[-1])


@pytest.mark.parametrize("name", lifecycle.BODIES)
def test_two_processes_train_resume_and_give_the_metrics_of_one(runs, name):
    folder, reports = runs
    config = lifecycle.config_for(folder, name)
    for term in ("keypoints2d", "keypoints3d", "rotations", "shape", "cloaf"):
        values = lifecycle.logged(config, f"loss/{term}")
        assert len(values) == lifecycle.STEPS and values[0] > 0, term
    alone = evaluate(config)
    assert alone["frames"] == reports[name]["frames"] == 3
    for metric in ("mpjpe", "pa_mpjpe", "pck"):
        assert alone[metric] == pytest.approx(reports[name][metric], rel=1e-4)


@pytest.mark.parametrize(("name", "pose_width", "num_betas"), [("BoxAware", 72, 10), ("WholeBody", 165, 16)])
def test_infer_writes_their_bodies_and_the_camera_that_it_used(runs, name, pose_width, num_betas):
    folder, _ = runs
    arrays = lifecycle.infer_photo(folder, name)
    assert arrays["poses"].shape == (3, pose_width) and arrays["betas"].shape == (3, num_betas)
    np.testing.assert_allclose(arrays["intrinsics"], [CENTRED] * 3)

    body = cloaf.load_body(lifecycle.BODIES[name])
    keypoints3d = body.keypoints(*(torch.from_numpy(arrays[key]) for key in ("poses", "betas", "trans")))
    pixels = pixels_of(keypoints3d.numpy(), CENTRED)
    np.testing.assert_allclose(pixels, arrays["keypoints2d"], atol=0.01)
    centre_x, centre_y, side = arrays["boxes"][0]
    assert np.linalg.norm(pixels[0].mean(axis=0) - [centre_x, centre_y]) < side / 3


def test_smplx_bodies_become_labels_in_efts_narrower_layout(body55, tmp_path):
    lifecycle.write_inputs(tmp_path)
    inferred = cloaf.infer(tmp_path / "photos", body55, checkpoint=WholeBody(), boxes=tmp_path / "coco.json", fix=False)
    inferred.status[:] = "clean"
    write_labels(tmp_path / "labels.json", body55, inferred, in_view=np.ones(3, bool))
    records = read_eft(tmp_path / "labels.json")
    np.testing.assert_allclose(records.pose[:, 3:], np.pad(inferred.poses[:, 3:66], ((0, 0), (0, 6))), atol=1e-5)
    np.testing.assert_allclose(records.betas, inferred.betas[:, :10])
