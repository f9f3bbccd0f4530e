import numpy as np
import pytest
import torch
import trimesh

from cloaf.body.shapes import convert_build


def volume_and_joints(body, betas):
    posed = body.pose(torch.zeros(1, 72).double(), torch.from_numpy(betas))
    return trimesh.Trimesh(posed.vertices[0].numpy(), body.faces, process=False).volume, posed.joints[0, :22].numpy()


@pytest.mark.parametrize("girth", [-1.0, 1.0])
def test_a_build_carries_to_another_body_and_leaves_its_skeleton(girth, body, body55):
    betas = girth * np.eye(10)[[2]]
    growth = volume_and_joints(body, betas)[0] / volume_and_joints(body, 0 * betas)[0] - 1
    usual_volume, usual_joints = volume_and_joints(body55, 0 * betas)
    volume, joints = volume_and_joints(body55, convert_build(betas, body, body55))
    assert abs(growth) > 0.15
    assert volume / usual_volume - 1 == pytest.approx(growth, rel=0.3)
    assert np.abs((joints - joints[0]) - (usual_joints - usual_joints[0])).max() < 0.02


def test_height_is_no_build(body):
    tall = np.eye(10)[[0]]
    assert np.abs(convert_build(tall, body, body)).max() < 0.05
