"""Convert MoveNet Thunder or MultiPose from its TensorFlow.js graph to `cloaf/assets`. See docs/assets.md."""

import argparse
import json
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from cloaf.hps.models.movenet import MoveNet, MultiPose
from cloaf.io.weights import write_weights
from cloaf.paths import ASSETS


def constants(path: Path) -> dict[str, np.ndarray]:
    group = json.loads(path.read_text())["weightsManifest"][0]
    data, at, found = (path.parent / group["paths"][0]).read_bytes(), 0, {}
    for entry in group["weights"]:
        dtype = entry.get("quantization", entry)["dtype"]
        found[entry["name"]] = array = np.frombuffer(data, dtype, int(np.prod(entry["shape"])), at).reshape(
            entry["shape"]
        )
        at += array.nbytes
    return found


def convolutions(path: Path) -> dict[str, list[Tensor]]:
    """Each convolution's filter and bias in torch's layout, by the name of its node, in the graph's order."""
    values, found = constants(path), {}
    for node in json.loads(path.read_text())["modelTopology"]["node"]:
        if "Conv2" in node["op"]:
            kernel, *bias = (torch.tensor(values[name]).float() for name in node["input"][1:])
            found[node["name"]] = [kernel.permute((2, 3, 0, 1) if "Depthwise" in node["op"] else (3, 2, 0, 1)), *bias]
    return found


def converted(path: Path) -> MoveNet | MultiPose:
    left = convolutions(path)
    network = MultiPose() if any("box_scale" in name for name in left) else MoveNet()
    heads = {"heat": "kpt_heatmap_0/", "centre": "center_0/", "regress": "kpt_regress_0/", "offset": "kpt_offset_0/"}
    heads |= {"size": "box_scale_0/", "shift": "box_offset_0/"}
    unused = [mark for head, mark in heads.items() if not hasattr(network, head)]
    left = {name: tensors for name, tensors in left.items() if not any(mark in name for mark in unused)}
    # Those with a name of their own go first. What is left then comes in the order in which the network runs.
    parts: list[tuple[nn.Module, str]] = [
        *((getattr(network, head), mark) for head, mark in heads.items() if mark not in unused),
        *((lateral, f"/conv2d_{3 - level}/") for level, lateral in enumerate(network.laterals)),
        *((part, "") for part in (network.stem, network.stages, network.last, network.top, network.merges[::-1])),
    ]
    for part, mark in parts:
        for layer in (module for module in part.modules() if isinstance(module, nn.Conv2d)):
            tensors = left.pop(next(name for name in left if mark in name))
            layer.load_state_dict(dict(zip(layer.state_dict(), tensors, strict=True)))
    assert not left, f"unused convolutions: {list(left)}"
    return network


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "graph", type=Path, help="movenet-thunder.json or movenet-multipose.json, with its .bin beside it"
    )
    network = converted(parser.parse_args().graph)
    name = "multipose" if isinstance(network, MultiPose) else "movenet"
    write_weights(
        ASSETS / f"{name}.safetensors", {key: tensor.half() for key, tensor in network.state_dict().items()}, {}
    )
