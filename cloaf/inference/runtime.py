"""Running the shipped MoveNets' convolutions: in LiteRT on a CPU, and in torch on any other device.

LiteRT fuses each layer with its activation, and multiplies 8-bit integers in the deeper layers. That is four times as
fast as torch in float32.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cloaf.hps.models.movenet import IMAGE_SIZE, MoveNet, MultiPose
from cloaf.hps.regressor import unit_range
from cloaf.inference.interpreters import MULTIPOSE_WEIGHTS, THUNDER_WEIGHTS, has_litert, interpreters_of
from cloaf.io.weights import read_weights

WEIGHTS = {MoveNet: THUNDER_WEIGHTS, MultiPose: MULTIPOSE_WEIGHTS}
FIRST_QUANTISED_STAGE = {MoveNet: 1, MultiPose: 3}
"""From this stage on, 8-bit products change a network's maps by about a twentieth."""

Convolutions = Callable[[Sequence[NDArray[np.uint8]]], list[Tensor]]
"""Takes N RGB images (H, W, 3) of one size, and returns the maps (N, C, h, w) that a network's `convolve` does."""


def convolutions_of(kind: type[MoveNet | MultiPose], device: torch.device) -> Convolutions:
    """Return a shipped network's `convolve`, in the fastest runtime for a device. Several threads may call it."""
    if device.type == "cpu" and has_litert():
        interpreters = interpreters_of(WEIGHTS[kind], lambda: _convert(kind))
        return lambda images: [torch.from_numpy(maps).permute(0, 3, 1, 2) for maps in interpreters(images)]
    network = _load(kind).to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]

    def convolve(images: Sequence[NDArray[np.uint8]]) -> list[Tensor]:
        pixels = torch.from_numpy(np.stack(images)).to(device).permute(0, 3, 1, 2)
        return list(network.convolve(unit_range(pixels)))

    return convolve


def _load(kind: type[MoveNet | MultiPose]) -> MoveNet | MultiPose:
    """Return a network in torch, with its shipped weights."""
    network = kind()
    read_weights(WEIGHTS[kind]).load_into(network)
    return network.eval().requires_grad_(False)


def _convert(kind: type[MoveNet | MultiPose]) -> bytes:
    """Return a shipped network in LiteRT's format."""
    from cloaf.inference.litert_graph import to_litert

    network = _load(kind)
    deeper_parts = [*network.stages[FIRST_QUANTISED_STAGE[kind] :], network.last, network.top]
    quantised = {layer for part in deeper_parts for layer in part.modules()}
    return to_litert(network, "convolve", IMAGE_SIZE, quantised)
