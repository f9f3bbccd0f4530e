"""Carrying a shape from one model to another with the same mesh."""

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from cloaf.body.model import Body


def convert_betas(betas: Float[NDArray, "N B"], source: Body, target: Body) -> Float[NDArray, "N B"]:
    """Return the betas with which `target` at rest is nearest to `source`, by least squares and wherever it stands."""
    source_basis = _centred_basis(source, betas.shape[1])
    target_basis = _centred_basis(target, betas.shape[1])
    # The fit is affine in the betas, so it is solved once: for the templates' difference, and for each direction.
    source_basis[:, 0] -= target_basis[:, 0]
    mapping = np.linalg.lstsq(target_basis[:, 1:], source_basis, rcond=None)[0]
    return mapping[:, 0] + betas @ mapping[:, 1:].T


def _centred_basis(body: Body, num_betas: int) -> NDArray:
    """Return the template and the shape directions as columns (3 V, 1 + B), each without its mean translation."""
    num_missing = max(0, num_betas - body.num_betas)
    directions = np.pad(body.shapedirs[..., :num_betas], ((0, 0), (0, 0), (0, num_missing)))
    basis = np.dstack([body.template, directions])
    return (basis - basis.mean(axis=0)).reshape(-1, 1 + num_betas)
