"""Carrying a shape from one model to another with the same mesh."""

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from cloaf.body.model import Body


def converted_betas(betas: Float[NDArray, "N B"], source: Body, target: Body) -> Float[NDArray, "N B"]:
    """The betas with which `target` at rest is nearest to `source`, by least squares and wherever it stands."""
    count = betas.shape[1]

    def columns(body: Body) -> NDArray:
        table = np.dstack(
            [body.template, np.pad(body.shapedirs[..., :count], ((0, 0), (0, 0), (0, max(0, count - body.num_betas))))]
        )
        return (table - table.mean(0)).reshape(-1, 1 + count)

    given, own = columns(source), columns(target)
    given[:, 0] -= own[:, 0]
    mapping = np.linalg.lstsq(own[:, 1:], given, rcond=None)[0]
    return mapping[:, 0] + betas @ mapping[:, 1:].T
