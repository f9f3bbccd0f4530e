"""One checked descent: from a clean pose towards a goal, through clean poses only.

CLOAF's equation 5 projects a velocity field onto the joints by least squares, and that projection loses the field's
guarantee against self-intersections. Here the projection also obeys the contacts, and every step has the exact test.

`problem` is the entry. `descent` takes the steps, each of which solves a quadratic programme (`qp`) whose terms come
from `projection` and `joints`. `sensitivity` differentiates the end point, and `starts` finds clean poses to begin at.
"""

from cloaf.errors import InputError

# These two are here, and not in `camera`, so that settings can be read without importing NumPy.
DEPTH_WEIGHT = 0.2
"""What a squared move along the camera's ray costs by default, beside one across it."""


def checked_depth_weight(depth_weight: float) -> float:
    """Return the weight of moves along the camera's rays, or raise InputError if it is out of range."""
    if not 0 < depth_weight <= 1:
        raise InputError(f"depth_weight is {depth_weight}; give more than 0 and at most 1, such as 0.2")
    return depth_weight
