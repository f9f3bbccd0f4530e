import numpy as np
import pytest
import torch
import trimesh

import cloaf
from cloaf.collision.check import contains
from cloaf.occupancy import load, pretrained, scene_loss, self_intersection_loss
from cloaf.occupancy.scoring import iou
from tests.reference import every_part_at_every_point
from tests.stand_ins import arms_down


@pytest.fixture
def coap(body):
    return pretrained("coap", body)


def released_state(model):
    """Random tensors under the released names and sizes."""
    parts = 15 if model.num_joints == 55 else 16
    sizes = {"encoder.fc_pos": (3, 256), "encoder.fc_c": (128, 128)}
    for block in (0, 1, 3, 4):
        sizes |= {
            f"encoder.block_{block}.{name}": size
            for name, size in (("fc_0", (256, 128)), ("fc_1", (128, 128)), ("shortcut", (256, 128)))
        }
    sizes |= {
        f"query_encoder.lin{k}": size
        for k, size in enumerate([(132 + parts, 256), (256, 124 - parts), (256, 256), (256, 128)])
    }
    sizes |= {
        f"decoder.lin{k}": size
        for k, size in enumerate([(131, 256), (256, 256), (256, 125), *[(256, 256)] * 3, (256, 1)])
    }
    state = {f"{name}.weight": torch.randn(b, a) * (1.5 / a) ** 0.5 for name, (a, b) in sizes.items()}
    state |= {f"{name}.bias": 0.05 * torch.randn(b) for name, (_, b) in sizes.items() if "shortcut" not in name}
    return state | {
        "k_one_hot": torch.eye(parts),
        "partitioner.parents": torch.from_numpy(model.parents),
        "partitioner.tight_vert_selector": torch.zeros(parts, 9).long(),
    }


@pytest.mark.parametrize("family", ["smpl", "smplx"])
def test_released_checkpoints_give_the_dense_result(family, body, models, smplx_file, clean, tmp_path):
    model = cloaf.load_body(models if family == "smpl" else smplx_file)
    torch.save({"state_dict": (state := released_state(model)), "epoch": 1}, tmp_path / "coap.ckpt")
    network, pose = load(tmp_path / "coap.ckpt", model), clean[:1].float()
    points = model.pose(pose).vertices[:, ::30] + 0.05 * torch.randn(1, 1, 3)
    assert network.joints.tolist() == [
        j for j in (0, 1, 2, 4, 5, 6, 7, 8, 9, 12, *range(16, 22)) if j != 9 or family == "smpl"
    ]
    assert torch.allclose(
        found := network.occupancy(points, pose), every_part_at_every_point(state, network, points, pose), atol=1e-5
    )
    assert found.std() > 0.01
    with pytest.raises(cloaf.InputError, match="another body"):
        load(tmp_path / "coap.ckpt", body)


def test_shipped_model_matches_the_mesh(coap, clean, models):
    scores = iou(coap, clean[:3], torch.randn(3, 10, generator=torch.Generator().manual_seed(0)), 3000)
    assert scores == pytest.approx({"iou_uniform": 99.7, "iou_surface": 96.9}, abs=2)
    with pytest.raises(cloaf.InputError, match="another body"):
        pretrained("coap", cloaf.load_body(models))


def test_occupancy_is_deterministic_batched_and_turns_with_the_body(body, coap, clean):
    clean = torch.nn.functional.pad(clean[:, 3:], (3, 0))
    points = body.pose(clean[:3]).vertices[:, ::50] + 0.005
    found = coap.occupancy(points, clean[:3])
    assert found.dtype == torch.float64 and torch.allclose(coap.occupancy(points[1:2], clean[1:2]), found[1:2])
    turned = torch.cat([torch.tensor([[0, np.pi, 0]]), clean[:1, 3:]], 1)
    pelvis = body.pose(turned).joints[:, :1]
    assert torch.allclose(
        coap.occupancy((points[:1] - pelvis) * torch.tensor([-1, 1, -1]) + pelvis, turned), found[:1], atol=1e-4
    )
    assert not coap.occupancy(points + 9, clean[:3]).any()


def test_self_intersection_loss_and_its_gradient(coap):
    # Off the symmetric pose, where mirrored vertices tie for a box's corner and the loss has a kink.
    poses = (torch.stack([arms_down(1.8), arms_down(0.6)]) + 1e-3 * torch.randn(2, 72)).requires_grad_()
    loss, direction = self_intersection_loss(coap, poses), torch.randn(2, 72).double()
    loss.sum().backward()
    assert loss[0] > 0 and loss[1] == 0 and not poses.grad[1].any()
    ahead, behind = (self_intersection_loss(coap, poses.detach() + step * direction) for step in (1e-8, -1e-8))
    assert float((poses.grad * direction).sum()) == pytest.approx(float((ahead - behind).sum() / 2e-8), rel=1e-3)
    self_intersection_loss(coap, poses[1:]).sum().backward()  # nothing collides, and it must still work


def test_coap_method_is_labelled_by_the_exact_test(body, colliding, clean, run, tmp_path):
    np.savez(tmp_path / "in.npz", poses=(poses := torch.cat([colliding[:5], clean[:1]]).float()))
    code, *_ = run("fix", tmp_path / "in.npz", "-o", tmp_path / "out.npz", "--method", "coap", "--prior")
    saved = np.load(tmp_path / "out.npz")
    assert (saved["status"] != "failed").tolist() == cloaf.check(body, saved["poses"]).clean.tolist()
    assert code == ("failed" in saved["status"]) and np.array_equal(saved["poses"][5], poses[5])


@pytest.mark.parametrize("form", ["cloud", "mesh"])
def test_a_body_leaves_a_scene(body, run, tmp_path, form):
    pose = arms_down(0.6)[None].float()
    feet = float(body.pose(pose).vertices[..., 1].min())
    floor = trimesh.creation.box((3, 0.5, 3)).apply_translation((0, feet - 0.25 + 0.03, 0))
    cloud = np.c_[np.random.default_rng(0).uniform(-0.4, 0.4, (20_000, 3))] * [1, 0, 1] + [0, feet + 0.03, 0]
    (floor if form == "mesh" else trimesh.PointCloud(cloud)).export(tmp_path / "scene.ply")
    np.savez(tmp_path / "in.npz", poses=pose)
    assert run("scene", tmp_path / "in.npz", "--scene", tmp_path / "scene.ply", "-o", tmp_path / "out.npz")[0] == 0
    saved = {key: torch.from_numpy(np.load(tmp_path / "out.npz")[key]) for key in ("poses", "trans")}
    before, after = (
        contains(body, mesh.vertices, torch.from_numpy(cloud)[None]).sum()
        for mesh in (body.pose(pose), body.pose(**saved))
    )
    assert after < 0.1 * before and saved["trans"].norm() < 0.08


def test_bad_scenes_get_a_clear_message(coap, refused, tmp_path):
    pose = arms_down()[None]
    np.savez(tmp_path / "in.npz", poses=pose)
    for points, message in (
        (np.zeros((0, 3)), "no points"),
        (np.random.default_rng(0).uniform(0, 900, (500, 3)), "millimetres"),
    ):
        np.save(tmp_path / "scene.npy", points)
        assert message in refused(
            "scene", tmp_path / "in.npz", "--scene", tmp_path / "scene.npy", "-o", tmp_path / "out.npz"
        )
        with pytest.raises(cloaf.InputError, match=message):
            scene_loss(coap, torch.from_numpy(points), pose)
    assert scene_loss(coap, torch.tensor([[0, -0.1, 0], [0, 5.0, 0]]), pose) == pytest.approx(0.5, abs=0.01)


def test_meshing_gives_a_closed_coloured_body(body, run, tmp_path):
    np.savez(tmp_path / "in.npz", poses=arms_down(0.6)[None])
    assert run("mesh", tmp_path / "in.npz", "-o", tmp_path / "body.ply", "--voxel", 0.015)[0] == 0
    mesh = trimesh.load(tmp_path / "body.ply", process=False)
    assert mesh.is_watertight and mesh.volume == pytest.approx(
        trimesh.Trimesh(body.template, body.faces).volume, rel=0.08
    )
    assert len(np.unique(mesh.visual.vertex_colors, axis=0)) == 16
