"""Limiting how far a function may amplify each row's gradient."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def with_limited_gain(function: Callable[..., Tensor], max_gain: float | None, *inputs: Tensor) -> Tensor:
    """Return `function(*inputs)`, where no row of an input's gradient is over `max_gain` times that of the output's.

    The limit travels back from the output as the gradient of a dummy tensor, because hooks cannot be compiled.
    """
    if max_gain is None:
        return function(*inputs)
    inputs, dummies = zip(*(_Shorten.apply(tensor) for tensor in inputs), strict=True)
    return _MeasureGradient.apply(function(*inputs), sum(dummies[1:], start=dummies[0]), max_gain)


class _Shorten(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, rows: Tensor) -> tuple[Tensor, Tensor]:
        return rows.clone(), rows.new_zeros(len(rows), 1)

    @staticmethod
    def backward(context: Any, gradient: Tensor, limits: Tensor) -> Tensor:
        rows = gradient.flatten(1).nan_to_num(0, 0, 0)
        lengths = rows.norm(dim=1, keepdim=True).clamp_min(1e-30)
        return (rows * (limits / lengths).clamp_max(1)).view_as(gradient)


class _MeasureGradient(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, rows: Tensor, dummy: Tensor, max_gain: float) -> Tensor:
        context.max_gain = max_gain
        return rows.clone()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        return gradient, context.max_gain * gradient.flatten(1).norm(dim=1, keepdim=True), None
