"""The released networks as plain functions, written from their descriptions and sharing no code with cloaf or timm.

Each layer draws its random tensors when it first runs, so one pass gives both a checkpoint and its outputs.
"""

import argparse
from typing import NamedTuple

import torch
from torch.nn import functional

MEAN = torch.tensor([0.485, 0.456, 0.406])[:, None, None]
STD = torch.tensor([0.229, 0.224, 0.225])[:, None, None]


class Release(NamedTuple):
    content: dict
    """What the released file holds."""
    exported: dict
    """The tensors that an export must have, under the first key of `content`."""
    outputs: tuple
    """Rotations, betas and the camera."""


class Layers:
    def __init__(self):
        self.state = {}

    def tensor(self, name, *shape, scale=1.0, mean=0.0):
        if name not in self.state:
            self.state[name] = torch.empty(shape).uniform_(mean - scale, mean + scale)
        return self.state[name]

    def linear(self, name, x, outputs, bias=True):
        weight = self.tensor(f"{name}.weight", outputs, x.shape[-1], scale=x.shape[-1] ** -0.5)
        return functional.linear(x, weight, self.tensor(f"{name}.bias", outputs, scale=0.1) if bias else None)

    def conv(self, name, x, outputs, size, stride=1, bias=False, padding=None):
        scale = (3 / (x.shape[1] * size**2)) ** 0.5
        weight = self.tensor(f"{name}.weight", outputs, x.shape[1], size, size, scale=scale)
        shift = self.tensor(f"{name}.bias", outputs, scale=0.1) if bias else None
        return functional.conv2d(x, weight, shift, stride, size // 2 if padding is None else padding)

    def affine(self, name, width, gain=1.0):
        weight = self.tensor(f"{name}.weight", width, scale=0.3 * gain, mean=gain)
        return weight, self.tensor(f"{name}.bias", width, scale=0.1)

    def batch_norm(self, name, x, gain=1.0):
        mean = self.tensor(f"{name}.running_mean", x.shape[1], scale=0.1)
        variance = self.tensor(f"{name}.running_var", x.shape[1], scale=0.3, mean=1.0)
        self.state[f"{name}.num_batches_tracked"] = torch.tensor(7)
        return functional.batch_norm(x, mean, variance, *self.affine(name, x.shape[1], gain))

    def layer_norm(self, name, x, eps):
        return functional.layer_norm(x, x.shape[-1:], *self.affine(name, x.shape[-1]), eps)

    def conv_norm(self, name, x, outputs, size, stride=1, bias=False, gain=1.0, first=0):
        """Two neighbours in a `Sequential`."""
        x = self.conv(f"{name}.{first}", x, outputs, size, stride, bias)
        return self.batch_norm(f"{name}.{first + 1}", x, gain)


def bottleneck(layers, name, x, width, stride=1):
    y = layers.batch_norm(f"{name}.bn1", layers.conv(f"{name}.conv1", x, width, 1)).relu()
    y = layers.batch_norm(f"{name}.bn2", layers.conv(f"{name}.conv2", y, width, 3, stride)).relu()
    y = layers.batch_norm(f"{name}.bn3", layers.conv(f"{name}.conv3", y, 4 * width, 1), gain=0.5)
    if x.shape != y.shape:
        x = layers.conv_norm(f"{name}.downsample", x, 4 * width, 1, stride)
    return (x + y).relu()


def basic_block(layers, name, x):
    y = layers.batch_norm(f"{name}.bn1", layers.conv(f"{name}.conv1", x, x.shape[1], 3)).relu()
    y = layers.batch_norm(f"{name}.bn2", layers.conv(f"{name}.conv2", y, x.shape[1], 3), gain=0.3)
    return (x + y).relu()


def resnet50(layers, at, x):
    x = layers.batch_norm(f"{at}bn1", layers.conv(f"{at}conv1", x, 64, 7, 2)).relu()
    x = functional.max_pool2d(x, 3, 2, 1)
    for stage, depth in enumerate([3, 4, 6, 3]):
        for block in range(depth):
            stride = 2 if stage and not block else 1
            x = bottleneck(layers, f"{at}layer{stage + 1}.{block}", x, 64 * 2**stage, stride)
    return x.mean(dim=(2, 3))


def exchange(layers, name, branches, source, target):
    """What one of HRNet's branches adds to another."""
    x = branches[source]
    width = branches[target].shape[1]
    if source == target:
        return x
    if source > target:
        x = layers.conv_norm(name, x, width, 1, gain=0.2)
        return functional.interpolate(x, scale_factor=2 ** (source - target), mode="nearest")
    for step in range(target - source - 1):
        x = layers.conv_norm(f"{name}.{step}", x, x.shape[1], 3, 2).relu()
    return layers.conv_norm(f"{name}.{target - source - 1}", x, width, 3, 2, gain=0.2)


def hrnet_module(layers, name, branches):
    branches = list(branches)
    indices = range(len(branches))
    for index in indices:
        for block in range(4):
            branches[index] = basic_block(layers, f"{name}.branches.{index}.{block}", branches[index])
    return [
        sum(exchange(layers, f"{name}.fuse_layers.{to}.{source}", branches, source, to) for source in indices).relu()
        for to in indices
    ]


def hrnet_branches(layers, at, x, width):
    for number in (1, 2):
        x = layers.batch_norm(f"{at}bn{number}", layers.conv(f"{at}conv{number}", x, 64, 3, 2)).relu()
    for block in range(4):
        x = bottleneck(layers, f"{at}layer1.{block}", x, 64)
    branches = [layers.conv_norm(f"{at}transition1.0", x, width, 3).relu()]
    for new, num_modules in [(1, 1), (2, 4), (3, 3)]:
        branches.append(layers.conv_norm(f"{at}transition{new}.{new}.0", x, width * 2**new, 3, 2).relu())
        for module in range(num_modules):
            branches = hrnet_module(layers, f"{at}stage{new + 1}.{module}", branches)
        x = branches[-1]
    return branches


def classifying_hrnet48(layers, at, x):
    branches = hrnet_branches(layers, at, x, 48)
    y = bottleneck(layers, f"{at}incre_modules.0.0", branches[0], 32)
    for index in (1, 2, 3):
        y = layers.conv_norm(f"{at}downsamp_modules.{index - 1}", y, 128 * 2**index, 3, 2, bias=True).relu()
        y = y + bottleneck(layers, f"{at}incre_modules.{index}.0", branches[index], 32 * 2**index)
    return layers.conv_norm(f"{at}final_layer", y, 2048, 1, bias=True).relu().mean(dim=(2, 3))


def gram_schmidt(first, second):
    first = functional.normalize(first, dim=-1)
    second = functional.normalize(second - (first * second).sum(-1, keepdim=True) * first, dim=-1)
    return torch.stack([first, second, torch.linalg.cross(first, second)], -1)


def iterative_head(layers, at, features, num_joints=24, num_betas=10):
    sizes = {"pose": 6 * num_joints, "shape": num_betas, "cam": 3}
    parts = {name: layers.tensor(f"{at}init_{name}", 1, size).expand(len(features), -1) for name, size in sizes.items()}
    for _ in range(3):
        hidden = layers.linear(f"{at}fc1", torch.cat([features, *parts.values()], dim=1), 1024)
        hidden = layers.linear(f"{at}fc2", hidden, 1024)
        parts = {name: part + layers.linear(f"{at}dec{name}", hidden, sizes[name]) for name, part in parts.items()}
    return gram_schmidt(*parts["pose"].view(-1, num_joints, 3, 2).unbind(3)), parts["shape"], parts["cam"]


def with_prefix(prefix, state):
    return {prefix + name: tensor for name, tensor in state.items()}


def spin(images, box):
    layers = Layers()
    outputs = iterative_head(layers, "", resnet50(layers, "", (images - MEAN) / STD))
    return Release({"model": with_prefix("module.", layers.state), "epoch": 3, "optimizer": {}}, layers.state, outputs)


def cliff(images, box, encoder, prefix):
    """`box` is (u / f, v / f, b / f), here and below."""
    layers = Layers()
    features = encoder(layers, "encoder.", ((images - MEAN) / STD)[..., 32:224])
    box = torch.cat([2.8 * box[:, :2], (box[:, 2:] - 0.24) / 0.06], dim=1)
    outputs = iterative_head(layers, "", torch.cat([features, box], dim=1))
    state = with_prefix(prefix, layers.state)
    return Release({"model": state}, state, outputs)


def bedlam_cliff(images, box, width, num_joints, num_betas):
    layers = Layers()
    branches = hrnet_branches(layers, "model.backbone.", (images - MEAN) / STD, width)
    layers.conv("model.backbone.final_layer", branches[0], 24, 1, bias=True)  # It is stored and never used.
    for index in range(3):
        for step in range(3 - index):
            name = f"model.backbone.downsample_stage_{index + 1}"
            branches[index] = layers.conv_norm(name, branches[index], width * 2**index, 3, 2, first=3 * step).relu()
    joined = torch.cat(branches, dim=1)
    for step in range(3):  # So are these.
        layers.conv_norm(f"model.head.downsample_module.{step}", joined, 15 * width, 3, 2, bias=True)
    features = torch.cat([joined.mean(dim=(2, 3)), box], dim=1)
    outputs = iterative_head(layers, "model.head.", features, num_joints, num_betas)
    bodies = {name: torch.ones(3) for name in ("model.smpl.smplx.v_template", "smplx.posedirs", "J_regressor")}
    return Release({"state_dict": layers.state | bodies, "epoch": 9}, layers.state, outputs)


def attend(num_heads, *queries_keys_values):
    queries, keys, values = (x.unflatten(2, (num_heads, -1)).transpose(1, 2) for x in queries_keys_values)
    attention = (queries @ keys.mT / queries.shape[-1] ** 0.5).softmax(-1)
    return (attention @ values).transpose(1, 2).flatten(2)


def vit(layers, images, width, depth):
    visible = ((images - MEAN.to(images)) / STD.to(images))[..., 32:224]
    x = layers.conv("backbone.patch_embed.proj", visible, width, 16, 16, bias=True, padding=2).flatten(2).mT
    positions = layers.tensor("backbone.pos_embed", 1, 193, width)
    x = x + positions[:, 1:] + positions[:, :1]
    for at in (f"backbone.blocks.{index}" for index in range(depth)):
        projected = layers.linear(f"{at}.attn.qkv", layers.layer_norm(f"{at}.norm1", x, 1e-6), 3 * width)
        x = x + layers.linear(f"{at}.attn.proj", attend(16, *projected.chunk(3, -1)), width)
        hidden = layers.linear(f"{at}.mlp.fc1", layers.layer_norm(f"{at}.norm2", x, 1e-6), 4 * width)
        x = x + layers.linear(f"{at}.mlp.fc2", functional.gelu(hidden), width)
    return layers.layer_norm("backbone.last_norm", x, 1e-6)


def decoder(layers, head, query, context, width, depth):
    token = layers.linear(f"{head}.transformer.to_token_embedding", query[:, None], width)
    token = token + layers.tensor(f"{head}.transformer.pos_embedding", 1, 1, width)
    for at in (f"{head}.transformer.transformer.layers.{index}" for index in range(depth)):
        projected = layers.linear(f"{at}.0.fn.to_qkv", layers.layer_norm(f"{at}.0.norm", token, 1e-5), 1536, False)
        token = token + layers.linear(f"{at}.0.fn.to_out.0", attend(8, *projected.chunk(3, -1)), width)
        queries = layers.linear(f"{at}.1.fn.to_q", layers.layer_norm(f"{at}.1.norm", token, 1e-5), 512, False)
        keys, values = layers.linear(f"{at}.1.fn.to_kv", context, 1024, False).chunk(2, -1)
        token = token + layers.linear(f"{at}.1.fn.to_out.0", attend(8, queries, keys, values), width)
        hidden = layers.linear(f"{at}.2.fn.net.0", layers.layer_norm(f"{at}.2.norm", token, 1e-5), width)
        token = token + layers.linear(f"{at}.2.fn.net.3", functional.gelu(hidden), width)
    return token[:, 0]


def columns_in_turn(pose):
    return gram_schmidt(*pose.unflatten(1, (-1, 2, 3)).unbind(2))


def transformer(images, box, variant, sizes=(32, 2, 24, 2)):
    """`hmr2`, `camerahmr` or `camerahmr-smplx`, with the backbone's and the head's width and depth."""
    layers = Layers()
    head, pose_size, num_betas = ("smplx_head", 150, 16) if variant == "camerahmr-smplx" else ("smpl_head", 144, 10)
    shapes = {"body_pose": pose_size, "betas": num_betas, "cam": 3}
    means = [layers.tensor(f"{head}.init_{name}", 1, size).expand(len(images), -1) for name, size in shapes.items()]
    queries = {"hmr2": torch.zeros(len(images), 1), "camerahmr": torch.cat([box, *means], 1), "camerahmr-smplx": box}
    token = decoder(layers, head, queries[variant], vit(layers, images, *sizes[:2]), *sizes[2:])
    pose, betas, camera = (
        mean + layers.linear(f"{head}.{name}", token, mean.shape[1])
        for name, mean in zip(("decpose", "decshape", "deccam"), means, strict=True)
    )
    rotations = columns_in_turn(pose)
    if variant == "camerahmr":
        layers.linear("smpl_head.deckp", token, 88)  # Its output is ignored.
    if variant == "camerahmr-smplx":
        hands = layers.linear("smplx_head.dechandpose", token, 180) + layers.tensor("smplx_head.init_hand_pose", 180)
        face = torch.eye(3).expand(len(images), 3, 3, 3)
        rotations = torch.cat([rotations[:, :22], face, columns_in_turn(hands)], dim=1)
    others = {"discriminator.weight": torch.ones(3), "smpl.v_template": torch.ones(3)}
    content = {"state_dict": layers.state | others, "hyper_parameters": argparse.Namespace(lr=1)}
    return Release(content, layers.state, (rotations, betas, camera))
