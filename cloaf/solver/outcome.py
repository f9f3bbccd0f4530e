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
    """The poses, as wide as the input and with its dtype and device."""
    status: NDArray[np.str_]
    """(N,) A `clean` row came back bit for bit. A `fixed` row moved, and passed the exact test as it is stored here.
    For a `failed` row no clean pose was found, or it is no pose at all (NaN), and it came back bit for bit."""
    at_rest: NDArray[np.bool_] | None = None
    """(N,) From `untangle`: whether the row's descent converged, so that its gradient is the true one. Where it did
    not converge within its budget, the pose is clean all the same, and its gradient is a bounded estimate."""
    trans: Float[Tensor, "N 3"] | None = None
    """From `untangle_motion`, if it was given translations, in metres. They change with `together` and `floor`."""
