"""Convert MoveNet Thunder or MultiPose from its TensorFlow.js graph to `cloaf/assets`. See docs/assets.md."""

import argparse
import json
import math
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from cloaf.hps.models.movenet import MoveNet, MultiPose
from cloaf.io.weights import write_weights
from cloaf.paths import ASSETS

HEAD_SCOPES = {
    "heat": "kpt_heatmap_0/",
    "centre": "center_0/",
    "regress": "kpt_regress_0/",
    "offset": "kpt_offset_0/",
    "size": "box_scale_0/",
    "shift": "box_offset_0/",
}
"""For each of our heads, the text that the names of its nodes contain."""


def read_constants(path: Path) -> dict[str, NDArray]:
    """Return a graph's constants by name. They lie one after another in the .bin file that its manifest names."""
    manifest = json.loads(path.read_text())["weightsManifest"][0]
    data = (path.parent / manifest["paths"][0]).read_bytes()
    constants = {}
    offset = 0
    for entry in manifest["weights"]:
        stored_dtype = entry.get("quantization", entry)["dtype"]
        values = np.frombuffer(data, stored_dtype, count=math.prod(entry["shape"]), offset=offset)
        constants[entry["name"]] = values.reshape(entry["shape"])
        offset += values.nbytes
    return constants


def read_convolutions(path: Path) -> dict[str, list[Tensor]]:
    """Return each convolution's filter and bias in torch's layout, by the name of its node, in the graph's order."""
    constants = read_constants(path)
    convolutions = {}
    for node in json.loads(path.read_text())["modelTopology"]["node"]:
        if "Conv2" not in node["op"]:
            continue
        kernel, *bias = (torch.tensor(constants[name]).float() for name in node["input"][1:])
        # TensorFlow's filters are (H, W, in, out), and its depthwise ones (H, W, channels, 1).
        axes = (2, 3, 0, 1) if "Depthwise" in node["op"] else (3, 2, 0, 1)
        convolutions[node["name"]] = [kernel.permute(axes), *bias]
    return convolutions


def convert(path: Path) -> MoveNet | MultiPose:
    """Return our network with a graph's weights."""
    remaining = read_convolutions(path)
    network = MultiPose() if any(HEAD_SCOPES["size"] in name for name in remaining) else MoveNet()

    def load(module: nn.Module, scope: str = "") -> None:
        """Give a module's convolutions the first remaining nodes whose names contain `scope`."""
        for layer in module.modules():
            if isinstance(layer, nn.Conv2d):
                node = next(name for name in remaining if scope in name)
                layer.load_state_dict(dict(zip(layer.state_dict(), remaining.pop(node), strict=True)))

    for head, scope in HEAD_SCOPES.items():
        if hasattr(network, head):
            load(getattr(network, head), scope)
        else:
            remaining = {name: tensors for name, tensors in remaining.items() if scope not in name}
    for level, lateral in enumerate(network.laterals):
        load(lateral, f"/conv2d_{3 - level}/")
    # The other nodes have no telling names, but they come in the order in which the network runs.
    for module in (network.stem, network.stages, network.last, network.top, network.merges[::-1]):
        load(module)
    assert not remaining, f"unused convolutions: {list(remaining)}"
    return network


def ship(path: Path) -> None:
    """Write a graph's weights to `cloaf/assets`, in half precision."""
    network = convert(path)
    name = "multipose" if isinstance(network, MultiPose) else "movenet"
    tensors = {key: tensor.half() for key, tensor in network.state_dict().items()}
    write_weights(ASSETS / f"{name}.safetensors", tensors, {})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graph", type=Path, help="movenet-thunder.json or movenet-multipose.json, beside its .bin")
    ship(parser.parse_args().graph)
