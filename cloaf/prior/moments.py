"""A Gaussian pose prior: the mean and the covariance of the training poses.

A distance field says only where plausible poses end. The moments say which of them are likely, and how the limbs move
together, which takes far less data to learn than whole poses do.
"""

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor, nn


class Moments(nn.Module):
    """The mean and the covariance of rows of `width` numbers."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.mean = nn.Buffer(torch.zeros(width))
        self.root = nn.Buffer(torch.eye(width))
        """The covariance is root root^T, and so stays positive when the root is stored in half precision."""

    def fit(self, rows: Float[Tensor, "N W"]) -> None:
        """Set the moments to those of some rows."""
        covariance = torch.cov(rows.double().T, correction=0)
        variances, axes = torch.linalg.eigh(covariance)
        self.mean.copy_(rows.mean(dim=0))
        self.root.copy_(axes * variances.clamp_min(0).sqrt())  # Rounding can leave an eigenvalue just below zero.

    def expected(self, rows: NDArray, observed: NDArray[np.bool_], variance: float) -> NDArray:
        """Return the posterior mean (N, W) of rows whose `observed` (W,) columns have white noise of this variance."""
        mean = self.mean.cpu().double().numpy()
        root = self.root.cpu().double().numpy()
        # This conditions a Gaussian: mean + (observed - its mean) (C_oo + variance I)^-1 C_o.
        cross_covariance = root[observed] @ root.T
        observed_covariance = cross_covariance[:, observed] + variance * np.eye(observed.sum())
        gain = np.linalg.solve(observed_covariance, cross_covariance)
        return mean + (rows - mean)[:, observed] @ gain

    def whitening(self, variance: float) -> Float[Tensor, "W W"]:
        """Return the M for which |(row - mean) M| is Mahalanobis's distance, with this variance added to each axis."""
        covariance = self.root @ self.root.T + variance * torch.eye(len(self.root)).to(self.root)
        return torch.linalg.inv(torch.linalg.cholesky(covariance)).T
