"""Bodies in camera space."""

from collections.abc import Iterator
from dataclasses import dataclass

from torch import Tensor

from cloaf.body.poses import PoseRows


@dataclass(kw_only=True, eq=False)
class Bodies(PoseRows[Tensor]):
    """On the CPU, one row for each person."""

    trans: Tensor
    intrinsics: Tensor

    def __iter__(self) -> Iterator[Tensor]:  # OLD
        return iter((self.poses, self.betas, self.trans))
