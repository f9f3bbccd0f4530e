"""The mean and the covariance of the known poses.

A distance field says only where plausible poses end. These say which of them are usual, and how the limbs move
together, which takes far less data to learn than whole poses do.
"""

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor, nn


class Moments(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.mean = nn.Buffer(torch.zeros(width))
        self.root = nn.Buffer(torch.eye(width))
        """Of the covariance, which so stays positive when it is stored in half precision."""

    def fit(self, rows: Float[Tensor, "N W"]) -> None:
        variances, axes = torch.linalg.eigh(torch.cov(rows.double().T, correction=0))
        self.mean.copy_(rows.mean(0))
        self.root.copy_(axes * variances.clamp_min(0).sqrt())

    def expected(self, rows: NDArray, seen: NDArray[np.bool_], variance: float) -> NDArray:
        """The likeliest true rows (N, W), given their `seen` columns (W,), which have noise of this variance."""
        mean, root = (values.cpu().double().numpy() for values in (self.mean, self.root))
        covariance = root[seen] @ root.T
        return mean + (rows - mean)[:, seen] @ np.linalg.solve(
            covariance[:, seen] + variance * np.eye(seen.sum()), covariance
        )

    def whitening(self, variance: float) -> Float[Tensor, "W W"]:
        """Times it, the squared norm of a row's offset from the mean is Mahalanobis's, with this variance added."""
        covariance = self.root @ self.root.T + variance * torch.eye(len(self.root)).to(self.root)
        return torch.linalg.inv(torch.linalg.cholesky(covariance)).T
