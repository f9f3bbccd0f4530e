"""Released checkpoints are imitated tensor by tensor, and run by plain functions written from their description."""

import zipfile
from functools import partial

import pytest
import torch
from pytorch_lightning.utilities.migration import migrate_checkpoint

import cloaf
from cloaf.hps import CropContext, load_regressor
from cloaf.hps.checkpoints import ModelSettings, build_model
from cloaf.hps.models.camerahmr import CameraHMR, CameraHMRSettings
from cloaf.hps.models.hmr import HMR, HMRSettings
from cloaf.hps.models.hmr2 import HMR2, HMR2Settings
from cloaf.io.configs import read_config
from cloaf.io.weights import write_weights
from tests.hps import plain

RELEASES = {
    # The imitation, the crop's side in pixels, the box's margin, the visible width, and the body.
    "spin": (plain.spin, 224, 1.2, 1, "smpl"),
    "hmr2": (partial(plain.transformer, variant="hmr2"), 256, 1.2, 0.75, "smpl"),
    "cliff-res50": (partial(plain.cliff, encoder=plain.resnet50, prefix=""), 256, 1.1, 0.75, "smpl"),
    "cliff-hr48": (partial(plain.cliff, encoder=plain.classifying_hrnet48, prefix="module."), 256, 1.1, 0.75, "smpl"),
    "bedlam-cliff": (partial(plain.bedlam_cliff, width=48, num_joints=22, num_betas=11), 224, 1.2, 1, "smplx"),
    "bedlam-smpl": (partial(plain.bedlam_cliff, width=18, num_joints=24, num_betas=10), 224, 1.2, 1, "smpl"),
    "camerahmr": (partial(plain.transformer, variant="camerahmr"), 256, 1, 1, "smpl"),
    "camerahmr-smplx": (partial(plain.transformer, variant="camerahmr-smplx"), 256, 1, 1, "smplx"),
}
CONTEXT = CropContext(
    boxes=torch.tensor([[1500.0, 300.0, 420.0]]),
    image_sizes=torch.tensor([[1920.0, 1080.0]]),
    intrinsics=torch.tensor([[[1400.0, 0, 960], [0, 1400, 540], [0, 0, 1]]]),
)
BOX = torch.tensor([[1500.0 - 960, 300 - 540, 420]]) / 1400


def tiny_hmr2():
    return plain.transformer(torch.rand(1, 3, 256, 256), BOX, "hmr2")


@pytest.mark.parametrize("name", RELEASES)
@torch.no_grad()
def test_released_checkpoints_load_run_and_export(name, models, smplx_file, run, tmp_path):
    imitate, size, margin, visible_width, family = RELEASES[name]
    images = torch.rand(1, 3, size, size)
    release = imitate(images, BOX)
    path = tmp_path / "released.pt"
    torch.save(release.content, path, _use_new_zipfile_serialization=name != "spin")
    if name == "spin":  # As if it were saved from a GPU.
        path.write_bytes(path.read_bytes().replace(b"X\x03\x00\x00\x00cpu", b"X\x06\x00\x00\x00cuda:3", 1))

    body = cloaf.load_body(models if family == "smpl" else smplx_file)
    network, header = build_model(ModelSettings(checkpoint=path), body)
    sees_box = name not in ("spin", "hmr2")
    assert (network.image_size, network.box_margin, network.visible_width) == (size, margin, visible_width)
    assert network.needs_context == network.full_frame == sees_box
    prediction = network.eval()(images, CONTEXT) if sees_box else network.eval()(images)
    torch.testing.assert_close(tuple(prediction[:3]), release.outputs, atol=1e-4, rtol=0)

    write_weights(tmp_path / "tuned.safetensors", network.state_dict(), header)
    assert run("export", tmp_path / "tuned.safetensors", "-o", path)[0] == 0
    exported = torch.load(path, weights_only=True)
    back = exported[next(iter(release.content))]
    assert back.keys() == release.exported.keys()
    assert all(torch.equal(tensor, release.exported[key]) for key, tensor in back.items())
    if name == "spin":  # SPIN's torch predates the zip format, and its trainer resumes from these.
        assert not zipfile.is_zipfile(path)
        assert exported.keys() >= {"epoch", "batch_idx", "batch_size", "total_step_count"}
        assert exported["dataset_perm"] is None
    if "state_dict" in exported:
        assert migrate_checkpoint(exported)[0]["state_dict"]
    for file in tmp_path.iterdir():  # Pytest would keep gigabytes of them.
        file.unlink()


@pytest.mark.parametrize(
    ("variant", "network_class", "settings"),
    [
        ("hmr2", HMR2, HMR2Settings()),
        ("camerahmr", CameraHMR, CameraHMRSettings()),
        ("camerahmr-smplx", CameraHMR, CameraHMRSettings(family="smplx")),
    ],
)
def test_transformers_have_the_released_tensors_at_full_size(variant, network_class, settings):
    with torch.device("meta"):
        ours = network_class(settings).state_dict()
        released = plain.transformer(torch.rand(1, 3, 256, 256), torch.rand(1, 3), variant, (1280, 32, 1024, 6))
    shapes = {key: tensor.shape for key, tensor in released.exported.items() if "deckp" not in key}
    assert {key: tensor.shape for key, tensor in ours.items()} == shapes


def test_a_released_checkpoint_needs_its_own_body_and_all_its_bytes(body, body55, models, tmp_path):
    path = tmp_path / "a.ckpt"
    torch.save(plain.transformer(torch.rand(1, 3, 256, 256), BOX, "camerahmr-smplx").content, path)
    for wrong_body in (body55, cloaf.load_body(models)):
        with pytest.raises(cloaf.InputError, match=r"SMPL-X's shapes.*--body SMPLX_FOLDER"):
            load_regressor(path, wrong_body)
    torch.save(tiny_hmr2().content, path)
    with pytest.raises(cloaf.InputError, match="--body SMPL_FOLDER"):
        load_regressor(path, body)
    path.write_bytes(path.read_bytes()[:-5000])
    with pytest.raises(cloaf.InputError, match="truncated"):
        load_regressor(path, body)


def test_no_tensor_is_left_at_random(models, tmp_path):
    state = tiny_hmr2().exported
    del state["backbone.last_norm.bias"]
    torch.save({"state_dict": state | {"backbone.cls_token": torch.ones(1)}}, tmp_path / "a.ckpt")
    with pytest.raises(cloaf.InputError, match=r"1 missing .*last_norm\.bias.* 1 unexpected"):
        load_regressor(tmp_path / "a.ckpt", cloaf.load_body(models))


@pytest.mark.parametrize(("checkpoint", "config"), [("base", "base"), ("photo", "photo_plain")])
def test_weights_for_another_body_advise_a_config_that_trains_them_from_nothing(checkpoint, config, models):
    with pytest.raises(cloaf.InputError, match=f"cloaf train --config {config} --body"):
        load_regressor(checkpoint, cloaf.load_body(models))
    assert "checkpoint" not in read_config(config, ())["model"]


def test_a_shipped_regressor_loads_as_a_module_that_is_ready_to_run():
    network = load_regressor("base")
    assert isinstance(network, torch.nn.Module) and not network.training
    assert network(torch.rand(1, 3, 128, 128)).rotations.shape == (1, 24, 3, 3)


@pytest.mark.parametrize("backbone", ["resnet10t", "test_vit", "mobilenetv3_small_050"])
def test_any_timm_backbone_gives_rotations(backbone):
    matrices = HMR(HMRSettings(backbone=backbone, image_size=64, hidden=16))(torch.rand(2, 3, 64, 64)).rotations
    assert torch.allclose(matrices @ matrices.mT, torch.eye(3), atol=1e-5)
