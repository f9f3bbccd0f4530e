"""Bodies in camera space."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.poses import PoseRows


@dataclass(kw_only=True, eq=False)
class Bodies(PoseRows[Tensor]):
    """On the CPU, one row for each person."""

    trans: Tensor
    intrinsics: Tensor

    def __iter__(self) -> Iterator[Tensor]:  # OLD
        return iter((self.poses, self.betas, self.trans))


def landmarks_in_batches(body: Body, poses: Tensor, betas: Tensor) -> Tensor:
    """Return `Body.landmarks` for any number of rows, in bounded memory."""
    return torch.cat([body.landmarks(*part) for part in zip(poses.split(256), betas.split(256), strict=True)])
