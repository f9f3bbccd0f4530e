import json

import numpy as np
import pytest
import roma
import torch
import trimesh

import cloaf
from cloaf.body.surfaces import sample_surface
from cloaf.occupancy import pretrained, scene_loss
from cloaf.occupancy.scoring import iou
from tests.stand_ins import arms_down

NAMES = ("hipnet", "xavatar")


@pytest.mark.parametrize(("name", "expected_iou"), [("hipnet", 95.7), ("xavatar", 96.1)])
def test_they_stand_for_the_open_body_and_turn_with_it(name, expected_iou, body, clean):
    model, poses = pretrained(name, body), clean[:2].float()
    assert iou(model, poses, torch.zeros(2, 10), 3000)["iou_uniform"] == pytest.approx(expected_iou, abs=2)
    posed = body.pose(poses)
    points, pelvis, turn = posed.vertices[:, ::50] * 1.01, posed.joints[:, :1], roma.random_rotmat(2)
    turned = torch.cat([roma.rotmat_to_rotvec(turn @ posed.orientations[:, 0]), poses[:, 3:]], 1)
    here, there = model.occupancy(points, poses), model.occupancy((points - pelvis) @ turn.mT + pelvis, turned)
    assert (here - there).abs().quantile(0.95) < 0.02
    assert model.occupancy(points.double(), poses.double()).dtype == torch.float64


@pytest.mark.parametrize("name", NAMES)
def test_the_scene_loss_pushes_back_and_far_points_are_free(name, body):
    model, pose, trans = pretrained(name, body), arms_down()[None].float(), torch.zeros(1, 3, requires_grad=True)
    chest = body.pose(pose).vertices[0][torch.from_numpy(body.weights[:, 3] > 0.6)]
    front = chest[chest[:, 2] > chest[:, 2].quantile(0.8)] - torch.tensor([0, 0, 0.002])
    scene_loss(model, front, pose, trans=trans).backward()
    assert trans.grad[0, 2] > 0
    far = scene_loss(model, front + 5, pose.requires_grad_(), trans=trans)
    assert far == 0 and torch.autograd.grad(far, trans)[0].abs().sum() == 0
    assert model.occupancy(torch.zeros(1, 0, 3), pose).shape == (1, 0)


@pytest.mark.parametrize("name", NAMES)
def test_other_bodies_are_refused_and_ignored_betas_are_mentioned(name, body, models, caplog):
    with pytest.raises(cloaf.InputError, match="another body"):
        pretrained(name, cloaf.load_body(models))
    pretrained(name, body).occupancy(torch.zeros(1, 1, 3), torch.zeros(1, 72), torch.ones(1, 10))
    assert "betas are not applied" in caplog.text


def test_subjects_retargeting_and_sampling(body):
    model, pose = pretrained("hipnet", body), arms_down(0.8)[None].float()
    points = (torch.rand(1, 20_000, 3) - torch.tensor([0.5, 0.7, 0.5])) * torch.tensor([1.2, 2, 0.5])

    def volume(who):
        return float((who.occupancy(points, pose) > 0.5).sum())

    bare = volume(model)
    assert volume(model.as_subject("mean_clothed")) > 1.25 * bare == 1.25 * volume(model.as_subject("mean"))
    drawn = [volume(model.sample_subject(seed)) for seed in (0, 0, 1, 2)]
    assert len(set(drawn)) == 3 and all(0.5 * bare < size < 1.8 * bare for size in drawn)
    with pytest.raises(cloaf.InputError, match="choose from mean"):
        model.as_subject("nobody")


def test_a_code_fitted_to_1000_points_beats_the_mean_code(body, clean):
    model, betas, poses = pretrained("hipnet", body), torch.tensor([[0, 1.5, -1.5, 1]]), clean[:2].float()
    vertices = body.pose(poses[:1], betas).vertices[0].numpy()
    points = torch.from_numpy(sample_surface(vertices, body.faces, 1000, np.random.default_rng(0)).of(vertices))
    mean, fitted = (
        iou(model.fit_subject(points, poses[0], betas[0], steps=steps), poses[1:], betas)["iou_uniform"]
        for steps in (0, 30)
    )
    assert fitted > mean + 2


def test_a_posed_coloured_mesh_has_the_fingers_of_its_pose(body55, run, tmp_path):
    poses = torch.zeros(1, 55, 3)
    poses[0, 25:37, 2] = -0.9
    np.savez(tmp_path / "in.npz", poses=poses.flatten(1), trans=[[0, 0, 2.0]])
    assert run("mesh", tmp_path / "in.npz", "--model", "xavatar", "-o", tmp_path / "out.ply")[0] == 0
    mesh = trimesh.load(tmp_path / "out.ply")
    true = body55.pose(poses.flatten(1), None, torch.tensor([0, 0, 2])).vertices[0].numpy()
    np.testing.assert_allclose(mesh.bounds, [true.min(0), true.max(0)], atol=0.015)
    assert mesh.volume > 0.04 and mesh.visual.vertex_colors[:, :3].std(0).min() > 15


def test_mesh_fits_a_cloud_and_refuses_options_that_do_not_apply(body, run, refused, tmp_path):
    pose = arms_down(0.8)[None]
    np.savez(tmp_path / "in.npz", poses=pose)
    wide = body.pose(pose).vertices[0, ::30].numpy() * [1, 1, 1.25]
    np.save(tmp_path / "cloud.npy", wide)
    np.save(tmp_path / "huge.npy", 1000 * wide)
    mesh, volumes = ("mesh", tmp_path / "in.npz", "-o", tmp_path / "out.ply", "--voxel", 0.02, "--model"), []
    for extra in ((), ("--fit", tmp_path / "cloud.npy")):
        assert run(*mesh, "hipnet", *extra)[0] == 0
        volumes.append(trimesh.load(tmp_path / "out.ply").volume)
    assert volumes[1] > 1.1 * volumes[0]
    assert "millimetres" in refused(*mesh, "hipnet", "--fit", tmp_path / "huge.npy")
    assert "for a HIPNet" in refused(*mesh, "coap", "--sample", 0)


def test_a_clothed_body_leaves_a_wall_that_the_bare_one_does_not_touch(body):
    from cloaf.occupancy.scene import leave_scene

    model, pose = pretrained("hipnet", body).as_subject("mean_clothed"), arms_down().float()
    skin = body.pose(pose[None]).vertices[0]
    wall = torch.cartesian_prod(
        torch.linspace(-0.3, 0.3, 30), torch.linspace(-0.6, 0.3, 45), skin[:, 2].min()[None] - 0.005
    )
    assert model.contains(wall[None], pose[None], None).sum() > 20
    moved, trans = leave_scene(model, wall, pose, torch.zeros(10), torch.zeros(3))
    assert trans[2] > 0 and model.contains((wall - trans)[None], moved[None], None).sum() == 0


def test_score_gives_every_figure_beside_the_bare_mesh(avatar, run):
    code, out, _ = run("scans", "score", avatar, "--model", "xavatar", "--json")
    learned, bare = (json.loads(out)[who] for who in ("learned", "bare"))
    assert code == 0 and learned.keys() == bare.keys() and bare["iou_uniform"] > 99.9 and bare["chamfer_mm"] < 0.02
    assert learned["iou_uniform"] > 88 and learned["hands_iou"] > 75 and 0.1 < learned["hands_chamfer_mm"] < 3
