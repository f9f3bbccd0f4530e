"""COAP's encoder and decoder networks. Their tensors are named as in the released checkpoints."""

import math

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import linear, relu

from cloaf.occupancy.layers import softplus


class SkipMLP(nn.Module):
    """An MLP of `depth` linear layers. The input is appended again before layer `skip`, if there is such a layer."""

    def __init__(self, inputs: int, outputs: int, width: int, depth: int, skip: int) -> None:
        super().__init__()
        self.skip = skip
        for index in range(depth):
            is_last = index == depth - 1
            fan_in = inputs if index == 0 else width
            # The layer before the skip leaves room for the input.
            fan_out = width - inputs if index + 1 == skip else width
            layer = nn.Linear(fan_in, outputs if is_last else fan_out)
            gain = 1 if is_last else 2
            nn.init.normal_(layer.weight, 0, math.sqrt(gain / fan_in))
            nn.init.zeros_(layer.bias)
            self.add_module(f"lin{index}", layer)

    def forward(self, inputs: Tensor) -> Tensor:
        """Return the outputs (..., O) for inputs (..., I)."""
        x = inputs
        for index, layer in enumerate(self.children()):
            if index > 0:
                x = softplus(x)
            if index == self.skip:
                x = torch.cat([x, inputs], dim=-1) / math.sqrt(2)
            x = layer(x)
        return x


class _ResidualBlock(nn.Module):
    """A residual block on each point's features, to which those pooled over its cloud may be appended."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.fc_0 = nn.Linear(2 * width, width)
        self.fc_1 = nn.Linear(width, width)
        self.shortcut = nn.Linear(2 * width, width, bias=False)

    def forward(self, features: Tensor, pooled: Tensor | None = None) -> Float[Tensor, "M S W"]:
        """Return the new features of S points in each of M clouds."""
        size = features.shape[-1]
        hidden = linear(relu(features), self.fc_0.weight[:, :size], self.fc_0.bias)
        shortcut = linear(features, self.shortcut.weight[:, :size])
        if pooled is not None:
            # The pooled features are the same for every point, so their columns are multiplied only once.
            hidden = hidden + linear(relu(pooled), self.fc_0.weight[:, size:])
            shortcut = shortcut + linear(pooled, self.shortcut.weight[:, size:])
        return shortcut + self.fc_1(relu(hidden))


class PointNet(nn.Module):
    """The residual PointNet that encodes a part's point cloud."""

    def __init__(self, width: int, code: int) -> None:
        super().__init__()
        self.fc_pos = nn.Linear(3, 2 * width)
        self.fc_c = nn.Linear(width, code)
        # The released checkpoints have no block 2.
        self.block_0 = _ResidualBlock(width)
        self.block_1 = _ResidualBlock(width)
        self.block_3 = _ResidualBlock(width)
        self.block_4 = _ResidualBlock(width)

    def forward(self, clouds: Float[Tensor, "M S 3"]) -> Float[Tensor, "M C"]:
        """Return a latent code for each cloud."""
        features = self.block_0(self.fc_pos(clouds))
        for block in (self.block_1, self.block_3, self.block_4):
            pooled = features.max(dim=1, keepdim=True).values
            features = block(features, pooled)
        pooled = features.max(dim=1).values
        return self.fc_c(relu(pooled))
