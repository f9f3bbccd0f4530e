"""Exact inside labels for points around posed meshes."""

import numpy as np
import torch
from jaxtyping import Bool, Float
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.rig import EVERY_JOINT
from cloaf.collision.search import Mesh, refit
from cloaf.collision.surface import Surface, surface_of
from cloaf.collision.winding import winding_numbers


def mesh_around(surface: Surface, vertices: NDArray) -> Mesh:
    boxes = (np.empty((len(movers), 6)) for movers in (surface.leaf_movers, surface.group_movers))
    mesh = Mesh(np.array(vertices, np.float64, order="C"), *boxes)
    refit(surface, EVERY_JOINT, mesh)
    return mesh


def contains(body: Body, vertices: Float[Tensor, "N V 3"], points: Float[Tensor, "N P 3"]) -> Bool[Tensor, "N P"]:
    """Whether each point lies inside its mesh, which has the body's faces. Overlapping limbs count as inside."""
    surface = surface_of(body, 0.0)
    pairs = zip(vertices.detach().cpu().numpy(), points.detach().cpu().double().contiguous().numpy(), strict=True)
    numbers = [winding_numbers(surface, mesh_around(surface, mesh), probes) for mesh, probes in pairs]
    return torch.from_numpy(np.array(numbers) > 0).to(points.device)
