"""What a repair, an interpolation or a steered flow returns."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor


@dataclass(frozen=True)
class Untangled:
    """The outcome of a repair."""

    poses: Float[Tensor, "N D"]
    """As wide as the input, with its dtype and device."""
    status: NDArray[np.str_]
    """(N,) `clean`: came back bit for bit. `fixed`: moved, and passed the exact test as stored here.
    `failed`: no clean pose was found, or the row is no pose at all (NaN); it came back bit for bit."""
    at_rest: NDArray[np.bool_] | None = None
    """(N,) from `untangle`: whether the row's gradient is the true one. It is false where the descent did not come to
    rest within its budget; the pose is clean all the same, and its gradient is a bounded estimate."""
    trans: Float[Tensor, "N 3"] | None = None
    """From `untangle_motion`, if it was given translations: they change with `together` and `floor`."""
