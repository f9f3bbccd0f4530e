"""The networks that implicit bodies are built from. Their tensors are named as in COAP's released checkpoints."""

import math

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import linear, relu, softplus


def smooth_relu(x: Tensor) -> Tensor:
    """Softplus with beta 100. Below the clamp it is under 1e-10, and would be denormal, which slows a CPU tenfold."""
    return softplus(x.clamp_min(-0.2), beta=100)


class SkipMLP(nn.Module):
    """`depth` linear layers; the input is appended again before layer `skip`, if that is one of them."""

    def __init__(self, inputs: int, outputs: int, width: int, depth: int, skip: int) -> None:
        super().__init__()
        self.skip = skip
        for k in range(depth):
            size = outputs if k == depth - 1 else width - inputs * (k + 1 == skip)
            layer = nn.Linear(width if k else inputs, size)
            nn.init.normal_(layer.weight, 0, math.sqrt((2 if k < depth - 1 else 1) / layer.in_features))
            nn.init.zeros_(layer.bias)
            self.add_module(f"lin{k}", layer)

    def forward(self, inputs: Tensor) -> Tensor:
        x = inputs
        for k, layer in enumerate(self.children()):
            x = smooth_relu(x) if k else x
            x = layer(torch.cat([x, inputs], -1) / math.sqrt(2) if k == self.skip else x)
        return x


class _Block(nn.Module):
    """A residual block on each point's features, followed by the features pooled over its cloud if there are any."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.fc_0, self.fc_1 = nn.Linear(2 * width, width), nn.Linear(width, width)
        self.shortcut = nn.Linear(2 * width, width, bias=False)

    def forward(self, points: Tensor, pooled: Tensor | None = None) -> Tensor:
        own = points.shape[-1]
        hidden = linear(relu(points), self.fc_0.weight[:, :own], self.fc_0.bias)
        direct = linear(points, self.shortcut.weight[:, :own])
        if pooled is not None:  # the same for every point, so multiplied once
            hidden = hidden + linear(relu(pooled), self.fc_0.weight[:, own:])
            direct = direct + linear(pooled, self.shortcut.weight[:, own:])
        return direct + self.fc_1(relu(hidden))


class PointNet(nn.Module):
    def __init__(self, width: int, code: int) -> None:
        super().__init__()
        self.fc_pos, self.fc_c = nn.Linear(3, 2 * width), nn.Linear(width, code)
        self.block_0, self.block_1, self.block_3, self.block_4 = (_Block(width) for _ in range(4))

    def forward(self, clouds: Float[Tensor, "M S 3"]) -> Float[Tensor, "M C"]:
        features = self.block_0(self.fc_pos(clouds))
        for block in (self.block_1, self.block_3, self.block_4):
            features = block(features, features.max(1, keepdim=True).values)
        return self.fc_c(relu(features.max(1).values))
