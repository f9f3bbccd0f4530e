"""Backbones by name, with a stand-in for the hub's cache and no connection; and the memory that HMR2.0 trains in."""

import json
import shutil

import huggingface_hub
import pytest
import timm
import torch
from safetensors.torch import save_file
from torch.nn import functional
from torch.overrides import TorchFunctionMode

import cloaf
from cloaf.hps import load_regressor
from cloaf.hps.backbones import enable_activation_checkpointing
from cloaf.hps.checkpoints import ModelSettings, build_model
from cloaf.hps.models.hmr2 import HMR2, HMR2Settings
from cloaf.io.weights import write_weights
from tests.hps.tiny import Tiny

MEAN = [0.1, 0.2, 0.3]
STD = [0.5, 0.6, 0.7]
SMALL_HMR = {"kind": "hmr", "image_size": 32, "hidden": 8}


@pytest.fixture(autouse=True)
def hub_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    return tmp_path / "hub"


def publish(hub_cache, **config):
    """Put a model `someone/small.v1` into the cache, and return it and its folder."""
    repository = hub_cache / "models--someone--small.v1"
    folder = repository / "snapshots" / ("0" * 40)
    folder.mkdir(parents=True)
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text(folder.name)
    model = timm.create_model("test_resnet", zero_init_last=False).eval()
    save_file(model.state_dict(), folder / "model.safetensors")
    description = {"mean": MEAN, "std": STD, "num_classes": 1000, "classifier": "fc", "first_conv": "conv1.0"}
    config |= {"architecture": "test_resnet", "pretrained_cfg": description}
    (folder / "config.json").write_text(json.dumps(config))
    return model, folder


@pytest.mark.parametrize("source", ["someone/small.v1", "hf-hub:someone/small.v1", "folder"])
def test_a_named_backbone_brings_its_weights_and_its_normalisation(source, hub_cache, body, tmp_path):
    published, folder = publish(hub_cache)
    source = str(folder) if source == "folder" else source
    network, header = build_model(ModelSettings(architecture=SMALL_HMR, backbone_weights=source), body)
    write_weights(tmp_path / "a.safetensors", network.state_dict(), header)
    shutil.rmtree(hub_cache)  # A trained model needs the hub no more.

    network = load_regressor(tmp_path / "a.safetensors")
    images = torch.rand(2, 3, 32, 32)
    normalised = (images - torch.tensor(MEAN)[:, None, None]) / torch.tensor(STD)[:, None, None]
    expected = published.forward_features(normalised).mean(dim=(2, 3))
    torch.testing.assert_close(network.backbone(network.normalise(images)), expected)


def test_a_backbone_that_its_name_cannot_rebuild_is_refused(hub_cache, body):
    publish(hub_cache, model_args={"act_layer": "gelu"})
    with pytest.raises(cloaf.InputError, match="model_args"):
        build_model(ModelSettings(architecture=SMALL_HMR, backbone_weights="someone/small.v1"), body)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("timm/resnet50.a1_in1k", r"backbone timm/resnet50\.a1_in1k .*connection.*give that folder"),
        ("weights/resnet.pth", "no such file"),
    ],
)
def test_an_absent_backbone_is_named_with_the_remedy(source, message, body):
    settings = ModelSettings(architecture=SMALL_HMR | {"backbone": "test_resnet"}, backbone_weights=source)
    with pytest.raises(cloaf.InputError, match=message):
        build_model(settings, body)


def test_hmr2_drops_paths_as_it_was_trained_to():
    with torch.device("meta"):
        blocks = HMR2(HMR2Settings()).backbone.blocks
    for name in ("drop_path1", "drop_path2"):
        rates = [getattr(getattr(block, name), "drop_prob", 0) for block in blocks]
        assert rates == pytest.approx([0.55 * index / 31 for index in range(32)])


@pytest.mark.parametrize(
    "architecture",
    [{"kind": "hmr2", "width": 32, "depth": 3, "head_width": 8, "head_depth": 1}, SMALL_HMR | {"backbone": "test_vit"}],
    ids=["hmr2", "timm"],
)
def test_checkpointing_runs_the_blocks_again_and_changes_no_gradient(architecture, body):
    def gradients_and_calls(activation_checkpointing, seed):
        torch.manual_seed(0)
        settings = ModelSettings(architecture=architecture, activation_checkpointing=activation_checkpointing)
        network = build_model(settings, body).network.train()
        calls = []
        network.backbone.blocks[-1].attn.register_forward_pre_hook(lambda *_: calls.append(1))
        images = torch.rand(4, 3, network.image_size, network.image_size)
        torch.manual_seed(seed)
        sum(output.sin().sum() for output in network(images)[:3]).backward()
        return torch.cat([parameter.grad.flatten() for parameter in network.parameters()]), len(calls)

    plain, plain_calls = gradients_and_calls(False, seed=1)
    recomputed, calls = gradients_and_calls(True, seed=1)
    assert (plain_calls, calls) == (1, 2)
    torch.testing.assert_close(recomputed, plain)
    # Other draws of the dropped paths give other gradients, so the test would notice a second pass that drew anew.
    assert not torch.allclose(gradients_and_calls(False, seed=2)[0], plain, atol=1e-3)


def test_checkpointing_is_refused_where_it_would_do_nothing():
    with pytest.raises(cloaf.InputError, match="Tiny has no backbone that can recompute"):
        enable_activation_checkpointing(Tiny())


class MetaAutocast(TorchFunctionMode):
    """Runs products in bf16, as `torch.autocast` does on the devices that it knows."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function in (functional.linear, functional.conv2d):
            args = [value.bfloat16() if torch.is_tensor(value) else value for value in args]
        return function(*args, **(kwargs or {}))


def saved_bytes(network, inputs):
    """Return the size of all that a forward pass keeps for the backward pass, but for the float32 weights."""
    storages = {}

    def count(tensor):
        storages[tensor.untyped_storage()._cdata] = tensor.untyped_storage()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor), MetaAutocast():
        network(inputs)
    for parameter in network.parameters():
        storages.pop(parameter.untyped_storage()._cdata, None)
    return sum(storage.nbytes() for storage in storages.values())


def test_hmr2_trains_on_32_crops_in_under_16_gb():
    with torch.device("meta"):
        network = HMR2(HMR2Settings()).train()
        images = torch.rand(32, 3, 256, 256)
        tokens = torch.rand(32, 192, 1280, requires_grad=True)
    weights = sum(parameter.nbytes for parameter in network.parameters())
    held = 4 * weights  # The weights, their gradients, and AdamW's two moments are all in float32.
    plain = saved_bytes(network, images)

    enable_activation_checkpointing(network)
    block_inputs = saved_bytes(network, images)
    assert block_inputs > 32 * tokens.nbytes
    one_block = saved_bytes(network.backbone.blocks[-1], tokens)
    print(f"GB: {held / 1e9:.2f} held, {plain / 1e9:.2f} plain, {block_inputs / 1e9:.2f} + {one_block / 1e9:.2f}")
    # The drift term's frozen copy of the network fits too.
    assert held + block_inputs + one_block + weights < 16e9 < held + plain
