"""The `coap` recipe: learning occupancy from posed meshes with exact inside labels."""

from typing import Literal

import torch
from pydantic import Field, PositiveFloat
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from cloaf.body.model import Body
from cloaf.body.per_device import without_autocast
from cloaf.collision.check import contains
from cloaf.datasets.bodies import Motions, RandomBodies
from cloaf.occupancy.coap.network import PROBES, Coap, CoapSizes
from cloaf.occupancy.interface import OUTSIDE
from cloaf.occupancy.scoring import SURFACE_SIGMA_M, iou
from cloaf.training.settings import Recipe
from cloaf.training.task import Task


class CoapRecipe(Recipe):
    recipe: Literal["coap"]
    data: Motions
    model: CoapSizes = CoapSizes()
    points: int = Field(default=128, ge=1, le=PROBES)
    """For each part, so many in its box and so many near its surface."""
    noise: PositiveFloat = SURFACE_SIGMA_M
    loss: Literal["squared", "cross-entropy"] = "squared"
    """The paper's is squared. Cross-entropy gets further in a short run."""


class CoapTask(Task):
    network: Coap
    recipe: CoapRecipe

    def __init__(self, recipe: CoapRecipe, body: Body) -> None:
        header = recipe.header(recipe.model, body)
        super().__init__(recipe, Coap(body, recipe.model), RandomBodies(recipe.data, recipe.seed), header)
        self.held_out = RandomBodies(recipe.data, 0, held_out=True).first(20) if recipe.data.val else None

    def losses(self, batch: tuple[Tensor, Tensor]) -> dict[str, Tensor]:
        model, count = self.network, self.recipe.points
        with torch.no_grad(), without_autocast(batch[0]):
            posed = model.posed(*batch)
            rows, parts = torch.ones(posed.origins.shape[:2], device=self.device).nonzero().T
            corners = model.probe_corners[:, torch.randperm(PROBES)[:count]]
            shares = -torch.rand(corners.shape, device=self.device).clamp_min(1e-9).log()
            near = model.on_surface(posed, rows, parts, corners, shares / shares.sum(-1, keepdim=True))
            spread = (2 * torch.rand_like(near) - 1) * model.sizes.box_scale * posed.halves[rows, parts, None]
            boxed = posed.to_world(posed.centres[rows, parts, None] + spread, rows, parts)
            points = torch.cat([boxed, near + self.recipe.noise * torch.randn_like(near)], 1).view(
                len(posed.axes), -1, 3
            )
            labels = contains(model.body, posed.vertices, points).float()
        logits = model.query(points, posed).logits
        if self.recipe.loss == "squared":
            return {"occupancy": (logits.sigmoid() - labels).square().mean()}
        return {"occupancy": binary_cross_entropy_with_logits(logits, labels, (logits > OUTSIDE).float())}

    def validation(self) -> dict[str, float]:
        if self.held_out is None:
            return {}
        return iou(self.network, self.held_out[0].to(self.device), self.held_out[1].to(self.device))
