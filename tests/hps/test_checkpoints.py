"""Released checkpoints are imitated tensor by tensor, and run by plain functions written from their description."""

import argparse

import pytest
import torch
import torchvision
from pytorch_lightning.utilities.migration import migrate_checkpoint
from torch.nn import functional

import cloaf
from cloaf.hps.checkpoints import ModelSettings, build_model
from cloaf.hps.models.hmr import HMR, HMRSettings
from cloaf.hps.models.hmr2 import HMR2, HMR2Settings
from cloaf.io.weights import write_weights

MEAN = torch.tensor([0.485, 0.456, 0.406])[:, None, None]
STD = torch.tensor([0.229, 0.224, 0.225])[:, None, None]


def layer(name, inputs, outputs, bias=True):
    return {f"{name}.weight": torch.randn(outputs, inputs) / inputs**0.5} | (
        {f"{name}.bias": 0.1 * torch.randn(outputs)} if bias else {}
    )


def norm(name, width):
    return {f"{name}.weight": torch.rand(width) + 0.5, f"{name}.bias": 0.1 * torch.randn(width)}


def apply(state, name, x):
    return functional.linear(x, state[f"{name}.weight"], state.get(f"{name}.bias"))


def rotations(first, second):
    first = functional.normalize(first, dim=-1)
    second = functional.normalize(second - (first * second).sum(-1, keepdim=True) * first, dim=-1)
    return torch.stack([first, second, torch.linalg.cross(first, second)], -1)


def spin(images):
    resnet = torchvision.models.resnet50(zero_init_residual=True).eval()
    resnet.fc = torch.nn.Identity()
    state = dict(resnet.state_dict()) | layer("fc1", 2205, 1024) | layer("fc2", 1024, 1024)
    for name, size in (("pose", 144), ("shape", 10), ("cam", 3)):
        state |= layer(f"dec{name}", 1024, size) | {f"init_{name}": torch.randn(1, size)}
    features = resnet((images - MEAN) / STD)
    parts = [state[f"init_{name}"] for name in ("pose", "shape", "cam")]
    for _ in range(3):
        hidden = apply(state, "fc2", apply(state, "fc1", torch.cat([features, *parts], 1)))
        parts = [
            part + apply(state, f"dec{name}", hidden)
            for part, name in zip(parts, ("pose", "shape", "cam"), strict=True)
        ]
    content = {"model": {f"module.{key}": value for key, value in state.items()}, "epoch": 3, "optimizer": {}}
    return content, state, (rotations(*parts[0].view(1, 24, 3, 2).unbind(-1)), *parts[1:])


def hmr2_state(width, depth, head, head_depth):
    state = {
        "backbone.patch_embed.proj.weight": torch.randn(width, 3, 16, 16) / 30,
        "backbone.patch_embed.proj.bias": torch.randn(width),
    }
    state |= {"backbone.pos_embed": torch.randn(1, 193, width)} | norm("backbone.last_norm", width)
    for block in (f"backbone.blocks.{k}" for k in range(depth)):
        state |= (
            norm(f"{block}.norm1", width)
            | layer(f"{block}.attn.qkv", width, 3 * width)
            | layer(f"{block}.attn.proj", width, width)
        )
        state |= (
            norm(f"{block}.norm2", width)
            | layer(f"{block}.mlp.fc1", width, 4 * width)
            | layer(f"{block}.mlp.fc2", 4 * width, width)
        )
    state |= layer("smpl_head.transformer.to_token_embedding", 1, head) | {
        "smpl_head.transformer.pos_embedding": torch.randn(1, 1, head)
    }
    for at in (f"smpl_head.transformer.transformer.layers.{k}" for k in range(head_depth)):
        state |= (
            norm(f"{at}.0.norm", head)
            | layer(f"{at}.0.fn.to_qkv", head, 1536, False)
            | layer(f"{at}.0.fn.to_out.0", 512, head)
        )
        state |= (
            norm(f"{at}.1.norm", head)
            | layer(f"{at}.1.fn.to_q", head, 512, False)
            | layer(f"{at}.1.fn.to_kv", width, 1024, False)
        )
        state |= (
            layer(f"{at}.1.fn.to_out.0", 512, head)
            | norm(f"{at}.2.norm", head)
            | layer(f"{at}.2.fn.net.0", head, head)
            | layer(f"{at}.2.fn.net.3", head, head)
        )
    for decoder, start, size in (
        ("decpose", "init_body_pose", 144),
        ("decshape", "init_betas", 10),
        ("deccam", "init_cam", 3),
    ):
        state |= layer(f"smpl_head.{decoder}", head, size) | {f"smpl_head.{start}": torch.randn(1, size)}
    return state


def hmr2(images):
    state = hmr2_state(32, 2, 24, 2)

    def normed(name, x, eps):
        return functional.layer_norm(x, x.shape[-1:], state[f"{name}.weight"], state[f"{name}.bias"], eps)

    def attend(heads, *qkv):
        q, k, v = (x.view(x.shape[1], heads, -1).transpose(0, 1) for x in qkv)
        return ((q @ k.mT / q.shape[-1] ** 0.5).softmax(-1) @ v).transpose(0, 1).flatten(1)[None]

    x = functional.conv2d(
        ((images - MEAN) / STD)[..., 32:224],
        state["backbone.patch_embed.proj.weight"],
        state["backbone.patch_embed.proj.bias"],
        16,
        2,
    )
    x = x.flatten(2).mT + state["backbone.pos_embed"][:, 1:] + state["backbone.pos_embed"][:, :1]
    for block in ("backbone.blocks.0", "backbone.blocks.1"):
        x = x + apply(
            state,
            f"{block}.attn.proj",
            attend(16, *apply(state, f"{block}.attn.qkv", normed(f"{block}.norm1", x, 1e-6)).chunk(3, -1)),
        )
        x = x + apply(
            state,
            f"{block}.mlp.fc2",
            functional.gelu(apply(state, f"{block}.mlp.fc1", normed(f"{block}.norm2", x, 1e-6))),
        )
    x = normed("backbone.last_norm", x, 1e-6)
    token = state["smpl_head.transformer.to_token_embedding.bias"] + state["smpl_head.transformer.pos_embedding"]
    for at in (f"smpl_head.transformer.transformer.layers.{k}" for k in range(2)):
        token = token + apply(
            state,
            f"{at}.0.fn.to_out.0",
            attend(8, *apply(state, f"{at}.0.fn.to_qkv", normed(f"{at}.0.norm", token, 1e-5)).chunk(3, -1)),
        )
        query = apply(state, f"{at}.1.fn.to_q", normed(f"{at}.1.norm", token, 1e-5))
        token = token + apply(
            state, f"{at}.1.fn.to_out.0", attend(8, query, *apply(state, f"{at}.1.fn.to_kv", x).chunk(2, -1))
        )
        token = token + apply(
            state,
            f"{at}.2.fn.net.3",
            functional.gelu(apply(state, f"{at}.2.fn.net.0", normed(f"{at}.2.norm", token, 1e-5))),
        )
    pose, *others = (
        apply(state, f"smpl_head.dec{a}", token[0]) + state[f"smpl_head.init_{b}"]
        for a, b in (("pose", "body_pose"), ("shape", "betas"), ("cam", "cam"))
    )
    content = {
        "state_dict": state | {"discriminator.weight": torch.ones(3)},
        "hyper_parameters": argparse.Namespace(lr=1),
    }
    return content, state, (rotations(*pose.view(1, 24, 2, 3).unbind(2)), *others)


@pytest.mark.parametrize(("imitate", "size"), [(spin, 224), (hmr2, 256)])
@torch.no_grad()
def test_released_checkpoints_load_run_and_export(imitate, size, body, models, run, tmp_path):
    images = torch.rand(1, 3, size, size)
    path = tmp_path / "released.pt"
    content, state, wanted = imitate(images)
    torch.save(content, path, _use_new_zipfile_serialization=size == 256)
    if size == 224:  # as if saved from a GPU
        path.write_bytes(path.read_bytes().replace(b"X\x03\x00\x00\x00cpu", b"X\x06\x00\x00\x00cuda:3", 1))
    network, header = build_model(ModelSettings(checkpoint=path), cloaf.load_body(models))
    assert all(torch.allclose(a, b, atol=2e-3) for a, b in zip(network.eval()(images), wanted, strict=False))

    write_weights(tmp_path / "tuned.safetensors", network.state_dict(), header)
    assert run("export", tmp_path / "tuned.safetensors", "-o", tmp_path / "back.pt")[0] == 0
    exported = torch.load(tmp_path / "back.pt", weights_only=True)
    if size == 224:  # what SPIN's trainer reads to resume
        assert exported.keys() >= {"epoch", "batch_idx", "batch_size", "dataset_perm", "total_step_count"}
    else:
        assert migrate_checkpoint(exported)[0]["state_dict"]
    back = exported[next(iter(content))]
    assert back.keys() == state.keys() and all(torch.equal(back[key], state[key]) for key in state)

    with pytest.raises(cloaf.InputError, match="--body"):
        build_model(ModelSettings(checkpoint=path), body)
    path.write_bytes(path.read_bytes()[:-5000])
    with pytest.raises(cloaf.InputError, match="truncated"):
        build_model(ModelSettings(checkpoint=path), body)


def test_hmr2_has_the_released_tensors_at_full_size():
    with torch.device("meta"):
        ours = HMR2(HMR2Settings()).state_dict()
        released = hmr2_state(1280, 32, 1024, 6)
    assert {key: t.shape for key, t in ours.items()} == {key: t.shape for key, t in released.items()}


def test_no_tensor_is_left_at_random(models, tmp_path):
    state = hmr2_state(32, 1, 24, 1)
    del state["backbone.last_norm.bias"]
    torch.save({"state_dict": state | {"backbone.cls_token": torch.ones(1)}}, tmp_path / "a.ckpt")
    with pytest.raises(cloaf.InputError, match=r"1 missing .*last_norm\.bias.* 1 unexpected"):
        build_model(ModelSettings(checkpoint=tmp_path / "a.ckpt"), cloaf.load_body(models))


def test_a_checkpoint_cannot_choose_what_is_imported(body, tmp_path):
    header = {
        "version": 1,
        "kind": "regressor",
        "mesh_id": body.mesh_id,
        "architecture": {"kind": "custom", "class_path": "this.Zen"},
    }
    write_weights(tmp_path / "a.safetensors", {}, header)
    with pytest.raises(cloaf.InputError, match="name its class"):
        build_model(ModelSettings(checkpoint=tmp_path / "a.safetensors"), body)


@pytest.mark.parametrize("backbone", ["resnet10t", "test_vit", "mobilenetv3_small_050"])
def test_any_timm_backbone_gives_rotations(backbone):
    matrices = HMR(HMRSettings(backbone=backbone, image_size=64, hidden=16))(torch.rand(2, 3, 64, 64)).rotations
    assert torch.allclose(matrices @ matrices.mT, torch.eye(3), atol=1e-5)
