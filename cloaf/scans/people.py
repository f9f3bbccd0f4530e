"""A scanned subject, and their frames. Scans are large, so a frame reads its own only when it is asked to."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.surfaces import Geometry, mesh_geometry

ScanReader = Callable[..., Geometry]
"""Reads one scan. It takes the keyword `colors`."""


class Frame(NamedTuple):
    """One scan, and the parameters of its registration."""

    path: Path
    read: ScanReader
    pose: NDArray[np.float32]
    """(3 J,) axis-angle for the person's body, with fingers relative to flat hands."""
    trans: NDArray[np.float64]
    """(3,) in metres."""
    expression: NDArray[np.float32]

    def scan(self, *, colors: bool = True) -> Geometry:
        """Return the scan less the translation, so that it lies on the body that `Body.pose` gives without one."""
        scan = self.read(colors=colors)
        return scan._replace(vertices=scan.vertices - self.trans)


@dataclass(frozen=True, eq=False)
class Person:
    """A subject on the body model of their gender, with their frames in one split."""

    name: str
    body: Body
    shape: Tensor
    """(S,) the betas without the expression."""
    frames: list[Frame]

    def joints(self) -> Tensor:
        """Return the joints (J, 3) of the person's rest pose, in metres."""
        return self.body.skeleton(torch.zeros(1, 72), self.shape).joints[0]

    def arguments(self, frame: Frame) -> tuple[Tensor, Tensor]:
        """Return the poses (1, D) and betas (1, B) that `Body.pose` takes for a frame."""
        betas = self.body.with_expression(self.shape, torch.from_numpy(frame.expression))
        return torch.from_numpy(frame.pose)[None], betas[None]

    def registration(self, frame: Frame) -> Geometry:
        """Return the bare body's mesh in a frame's pose, without the translation."""
        poses, betas = self.arguments(frame)
        vertices = self.body.pose(poses, betas).vertices[0]
        return mesh_geometry(vertices.numpy(), self.body.faces)
