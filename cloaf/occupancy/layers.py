"""The networks that implicit bodies are built from. COAP's have their tensors named as in its released checkpoints."""

import math
from itertools import pairwise
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import linear, normalize, pad, relu


class _Softplus(torch.autograd.Function):
    """x - log(sigmoid(x)), which on a CPU is five times faster than torch's softplus.

    The sigmoid is its slope, and is an output too, so that gradients of gradients need no second exponential.
    """

    @staticmethod
    def forward(context: Any, x: Tensor, beta: float) -> tuple[Tensor, Tensor]:
        x = x.clamp_min(-20 / beta)  # below, the slope would be denormal, which slows a CPU tenfold
        gate = (beta * x).sigmoid_()
        context.beta = beta
        context.save_for_backward(gate)
        context.set_materialize_grads(False)
        return x.sub_(gate.log(), alpha=1 / beta), gate

    @staticmethod
    def backward(context: Any, *slopes: Tensor | None) -> tuple[Tensor | None, None]:
        (of_value, of_gate), (gate,) = slopes, context.saved_tensors
        if of_gate is not None:
            of_gate = (1 - gate).mul_(context.beta) * of_gate
            of_value = of_gate if of_value is None else of_value + of_gate
        return None if of_value is None else of_value * gate, None


def smooth_relu(x: Tensor, beta: float = 100.0) -> Tensor:
    """Softplus. Half precision would round the sigmoid too coarsely, so it is worked out in at least float32."""
    return _Softplus.apply(x.to(torch.promote_types(x.dtype, torch.float32)), beta)[0].to(x.dtype)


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


def with_bands(points: Tensor, bands: int) -> Tensor:
    """Coordinates, followed by their sines and cosines at 1, 2, 4, ... radians a unit."""
    angles = (points[..., None, :] * 2.0 ** torch.arange(bands).to(points)[:, None]).flatten(-2)
    return torch.cat([points, angles.sin(), angles.cos()], -1)


class Perceptrons(nn.Module):
    """`count` separate networks of `depth` hidden layers, run together. Halfway, the input enters again.

    A condition is multiplied once for all the points that share it. With a `radius`, each network starts as the signed
    distance to a sphere about the origin of its first three inputs (Atzmon and Lipman's geometric initialisation).
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        width: int,
        depth: int,
        *,
        count: int = 1,
        condition: int = 0,
        condition_layer: int = 0,
        skip: bool = True,
        radius: float | None = None,
        weight_norm: bool = False,
    ) -> None:
        super().__init__()
        self.skip_layer, self.condition_layer = depth // 2 if skip and depth > 1 else -1, condition_layer
        sizes = list(pairwise([inputs, *[width] * depth, outputs]))
        weights = [torch.randn(count, a, b) * math.sqrt(2 / a) for a, b in sizes]
        biases = [torch.zeros(count, 1, b) for _, b in sizes]
        weights[-1] *= 0.05
        if radius is not None:
            weights[0] = pad(torch.randn(count, 3, width) * math.sqrt(2 / width), (0, 0, 0, inputs - 3))
            weights[-1] = math.sqrt(math.pi / width) + 1e-4 * weights[-1]
        self.weights, self.biases = nn.ParameterList(weights), nn.ParameterList(biases)
        self.gains = nn.ParameterList([w.norm(dim=1, keepdim=True) for w in weights] if weight_norm else [])
        self.again = nn.Parameter(torch.zeros(count, inputs, width)) if self.skip_layer > 0 else None
        self.conditioning = nn.Parameter(0.01 * torch.randn(count, condition, width)) if condition else None
        if radius is not None:
            self._calibrate(inputs, radius)

    @torch.no_grad()
    def _calibrate(self, inputs: int, radius: float) -> None:
        """The closed form holds only for wide layers, so each network's slope and offset are set by measurement."""
        count = len(self.weights[0])
        sphere = pad(normalize(torch.randn(count, 256, 3), dim=-1), (0, inputs - 3))
        inner, outer = (self(size * sphere)[0].mean(1, keepdim=True) for size in (radius, 3 * radius))
        factor = 2 * radius / (outer - inner).clamp_min(1e-6)
        (self.gains or self.weights)[-1].mul_(factor)
        self.biases[-1].sub_(factor * inner)

    def forward(
        self, inputs: Float[Tensor, "G M I"], condition: Float[Tensor, "N C"] | None = None
    ) -> tuple[Float[Tensor, "G M O"], Float[Tensor, "G M W"]]:
        """The outputs, and the last hidden layer. Each row of the condition serves M / N consecutive points."""
        x = hidden = inputs
        for k, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            hidden = smooth_relu(x) if k else x
            if self.gains:
                weight = weight * (self.gains[k] / weight.norm(dim=1, keepdim=True))
            x = torch.baddbmm(bias, hidden, weight)
            if k == self.skip_layer and self.again is not None:
                x = torch.baddbmm(x, inputs, self.again)
            if k == self.condition_layer and self.conditioning is not None and condition is not None and x.numel():
                x = (x.unflatten(1, (len(condition), -1)) + (condition @ self.conditioning)[:, :, None]).flatten(1, 2)
        return x, hidden


def slope(values: Tensor, points: Tensor, *, trainable: bool = True) -> Tensor:
    """The gradient of each value at its own point."""
    return torch.autograd.grad(values.sum(), points, create_graph=trainable, retain_graph=True)[0]
