"""Adam (Kingma and Ba, 2015), without `torch.optim`.

The first use of any of torch's optimisers imports its compiler. That takes a second, which is longer than the fit of
a photo or of a short video.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

BETA1 = 0.85
BETA2 = 0.95
EPSILON = 1.0
"""The loss is in sigmas squared, so a gradient far below 1 is noise. This keeps it from making a full-sized step."""


class Adam:
    """`torch.optim.Adam(betas=(BETA1, BETA2), eps=EPSILON)`, with a learning rate for each parameter."""

    def __init__(self, parameters: Sequence[Tensor], learning_rates: Sequence[float]) -> None:
        self.parameters = list(parameters)
        self.learning_rates = learning_rates
        self.first_moments = [torch.zeros_like(parameter) for parameter in parameters]
        self.second_moments = [torch.zeros_like(parameter) for parameter in parameters]
        self.num_steps = 0

    @torch.no_grad()
    def step(self, loss: Tensor, rate_factor: float = 1.0) -> None:
        """Move the parameters in place, one step down the loss, at their learning rates times `rate_factor`."""
        self.num_steps += 1
        for index, gradient in enumerate(torch.autograd.grad(loss, self.parameters)):
            first_moment = self.first_moments[index].lerp_(gradient, 1 - BETA1)
            second_moment = self.second_moments[index].lerp_(gradient.square(), 1 - BETA2)
            # Both moments start at zero, and dividing by 1 - beta^t removes that bias.
            denominator = (second_moment / (1 - BETA2**self.num_steps)).sqrt() + EPSILON
            learning_rate = self.learning_rates[index] * rate_factor
            self.parameters[index] -= learning_rate * first_moment / (1 - BETA1**self.num_steps) / denominator
