"""The layers that implicit bodies share: a quick softplus, a positional encoding and a batch of MLPs."""

import math
from itertools import pairwise
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import normalize, pad

LOWEST_EXPONENT = -20.0
"""Below this the softplus's gradient would be denormal, which slows a CPU tenfold."""
CALIBRATION_POINTS = 256


class _Softplus(torch.autograd.Function):
    """Softplus as x - log(sigmoid(beta x)) / beta, which on a CPU is five times faster than torch's own.

    The sigmoid is its derivative. It is an output too, so that gradients of gradients need no second exponential.
    """

    @staticmethod
    def forward(context: Any, x: Tensor, beta: float) -> tuple[Tensor, Tensor]:
        """Return the softplus and the sigmoid."""
        x = x.clamp_min(LOWEST_EXPONENT / beta)
        sigmoid = (beta * x).sigmoid_()
        context.beta = beta
        context.save_for_backward(sigmoid)
        context.set_materialize_grads(False)
        return x.sub_(sigmoid.log(), alpha=1 / beta), sigmoid

    @staticmethod
    def backward(context: Any, *output_gradients: Tensor | None) -> tuple[Tensor | None, None]:
        """Return the gradient in x, from those in the softplus and in the sigmoid."""
        gradient, sigmoid_gradient = output_gradients
        (sigmoid,) = context.saved_tensors
        if sigmoid_gradient is not None:
            # The sigmoid's derivative is beta (1 - s) s. Its last factor is the softplus's too, and comes below.
            through_sigmoid = (1 - sigmoid).mul_(context.beta) * sigmoid_gradient
            gradient = through_sigmoid if gradient is None else gradient + through_sigmoid
        if gradient is None:
            return None, None
        return gradient * sigmoid, None


def softplus(x: Tensor, beta: float = 100.0) -> Tensor:
    """Return log(1 + exp(beta x)) / beta, a smooth ReLU."""
    # Half precision would round the sigmoid too coarsely.
    precise = x.to(torch.promote_types(x.dtype, torch.float32))
    values, _ = _Softplus.apply(precise, beta)
    return values.to(x.dtype)


def positional_encoding(points: Tensor, bands: int) -> Tensor:
    """Return coordinates (..., C), followed by their sines and cosines at 1, 2, 4, ... radians a unit."""
    frequencies = 2.0 ** torch.arange(bands).to(points)
    angles = (points[..., None, :] * frequencies[:, None]).flatten(-2)
    return torch.cat([points, angles.sin(), angles.cos()], dim=-1)


def spatial_gradient(values: Tensor, points: Tensor, *, trainable: bool = True) -> Tensor:
    """Return the gradient (..., 3) of each of a field's values at its own point. A loss on it needs `trainable`."""
    # Each value depends on one point, so the gradient of their sum holds all of their gradients.
    (gradient,) = torch.autograd.grad(values.sum(), points, create_graph=trainable, retain_graph=True)
    return gradient


class BatchedMLP(nn.Module):
    """`count` separate MLPs of `depth` hidden layers, which run together. Halfway, the input enters again.

    A condition, such as a pose code, is multiplied once for all the points that share it. With a `radius`, each MLP
    starts as the signed distance to a sphere about the origin of its first three inputs. That is Atzmon and Lipman's
    geometric initialisation.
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
        self.skip_layer = depth // 2 if skip and depth > 1 else -1
        self.condition_layer = condition_layer

        layer_sizes = list(pairwise([inputs, *[width] * depth, outputs]))
        weights = [torch.randn(count, fan_in, fan_out) * math.sqrt(2 / fan_in) for fan_in, fan_out in layer_sizes]
        biases = [torch.zeros(count, 1, fan_out) for _, fan_out in layer_sizes]
        weights[-1] *= 0.05
        if radius is not None:
            # Only the coordinates count at first, and the last layer averages the features into their norm.
            coordinate_weights = torch.randn(count, 3, width) * math.sqrt(2 / width)
            weights[0] = pad(coordinate_weights, (0, 0, 0, inputs - 3))
            weights[-1] = math.sqrt(math.pi / width) + 1e-4 * weights[-1]
        gains = [weight.norm(dim=1, keepdim=True) for weight in weights] if weight_norm else []

        # Stored weights go by these five names. `again` takes the input into the skip layer.
        self.weights = nn.ParameterList(weights)
        self.biases = nn.ParameterList(biases)
        self.gains = nn.ParameterList(gains)
        self.again = nn.Parameter(torch.zeros(count, inputs, width)) if self.skip_layer > 0 else None
        self.conditioning = nn.Parameter(0.01 * torch.randn(count, condition, width)) if condition else None
        if radius is not None:
            self._calibrate_sphere(inputs, radius)

    @torch.no_grad()
    def _calibrate_sphere(self, inputs: int, radius: float) -> None:
        """Set each MLP's scale and offset by measurement, since the closed form holds only for wide layers."""
        count = len(self.weights[0])
        directions = normalize(torch.randn(count, CALIBRATION_POINTS, 3), dim=-1)
        unit_sphere = pad(directions, (0, inputs - 3))
        # A signed distance is 0 on the sphere, and 2 r at three times its radius r.
        on_sphere = self(radius * unit_sphere)[0].mean(dim=1, keepdim=True)
        beyond_sphere = self(3 * radius * unit_sphere)[0].mean(dim=1, keepdim=True)
        scale = 2 * radius / (beyond_sphere - on_sphere).clamp_min(1e-6)
        last_scale = self.gains[-1] if self.gains else self.weights[-1]
        last_scale.mul_(scale)
        self.biases[-1].sub_(scale * on_sphere)

    def forward(
        self, inputs: Float[Tensor, "G M I"], condition: Float[Tensor, "N C"] | None = None
    ) -> tuple[Float[Tensor, "G M O"], Float[Tensor, "G M W"]]:
        """Return the G MLPs' outputs and last hidden layers. A row of the condition serves M / N points in a row."""
        x = inputs
        hidden = inputs
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            hidden = softplus(x) if layer > 0 else x
            if self.gains:
                weight = weight * (self.gains[layer] / weight.norm(dim=1, keepdim=True))
            x = torch.baddbmm(bias, hidden, weight)
            if layer == self.skip_layer and self.again is not None:
                x = torch.baddbmm(x, inputs, self.again)
            if layer == self.condition_layer:
                x = self._add_condition(x, condition)
        return x, hidden

    def _add_condition(self, x: Float[Tensor, "G M W"], condition: Tensor | None) -> Float[Tensor, "G M W"]:
        """Return a layer's values plus the term of each point's condition."""
        if self.conditioning is None or condition is None or not x.numel():
            return x
        by_condition = x.unflatten(1, (len(condition), -1))
        terms = condition @ self.conditioning
        return (by_condition + terms[:, :, None]).flatten(1, 2)
