"""The `coap` recipe: learning occupancy from posed meshes, with exact labels of what is inside them."""

from typing import Literal

import torch
from jaxtyping import Float
from pydantic import Field, PositiveFloat
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from cloaf.body.model import Body
from cloaf.body.per_device import without_autocast
from cloaf.collision.check import contains
from cloaf.datasets.bodies import MotionSettings, RandomBodies
from cloaf.occupancy.coap.network import PROBES, Coap, CoapSizes
from cloaf.occupancy.coap.posed_parts import PosedParts
from cloaf.occupancy.interface import OUTSIDE
from cloaf.occupancy.scoring import SURFACE_SIGMA_M, iou
from cloaf.training.settings import Recipe
from cloaf.training.task import Task

VALIDATION_BODIES = 20


class CoapRecipe(Recipe):
    """The config of COAP's training."""

    recipe: Literal["coap"]
    data: MotionSettings
    model: CoapSizes = CoapSizes()
    points: int = Field(default=128, ge=1, le=PROBES)
    """Each part gets so many query points in its box, and as many near its surface."""
    noise: PositiveFloat = SURFACE_SIGMA_M
    """The standard deviation of those near the surface, in metres."""
    loss: Literal["squared", "cross-entropy"] = "squared"
    """The paper's is squared. Cross-entropy gets further in a short run."""


class CoapTask(Task):
    """Trains COAP on random poses and shapes of one body model."""

    network: Coap
    recipe: CoapRecipe

    def __init__(self, recipe: CoapRecipe, body: Body) -> None:
        network = Coap(body, recipe.model)
        samples = RandomBodies(recipe.data, recipe.seed)
        super().__init__(recipe, network, samples, recipe.weights_header(recipe.model, body))
        self.held_out = None
        if recipe.data.val:
            self.held_out = RandomBodies(recipe.data, seed=0, held_out=True).first(VALIDATION_BODIES)

    def losses(self, batch: tuple[Tensor, Tensor]) -> dict[str, Tensor]:
        """Return the occupancy loss for a batch of poses (N, 72) and betas (N, 10)."""
        poses, betas = batch
        with torch.no_grad(), without_autocast(poses):
            posed = self.network.posed(poses, betas)
            points = self._sample_query_points(posed)
            labels = contains(self.network.body, posed.vertices, points).float()

        logits = self.network.query(points, posed).logits
        if self.recipe.loss == "squared":
            loss = (logits.sigmoid() - labels).square().mean()  # This is COAP's equation 8.
        else:
            # A point that is in no part's box has a constant logit, from which nothing can be learned.
            is_in_a_box = logits > OUTSIDE
            loss = binary_cross_entropy_with_logits(logits, labels, weight=is_in_a_box.float())
        return {"occupancy": loss}

    def validation_metrics(self) -> dict[str, float]:
        """Return the IoUs with the meshes of the held-out bodies, if there are any."""
        if self.held_out is None:
            return {}
        poses, betas = self.held_out
        return iou(self.network, poses.to(self.device), betas.to(self.device))

    def _sample_query_points(self, posed: PosedParts) -> Float[Tensor, "N P 3"]:
        """Return random points in the world, in metres. Half are in the parts' boxes, and half near their surfaces."""
        network = self.network
        num_bodies, num_parts = posed.origins.shape[:2]
        # These list every part of every body.
        body_ids = torch.arange(num_bodies, device=self.device).repeat_interleave(num_parts)
        part_ids = torch.arange(num_parts, device=self.device).repeat(num_bodies)

        triangles = network.probe_corners[:, torch.randperm(PROBES)[: self.recipe.points]]
        # Three exponential variables over their sum are uniform on a triangle.
        exponentials = -torch.rand(triangles.shape, device=self.device).clamp_min(1e-9).log()
        barycentric = exponentials / exponentials.sum(dim=-1, keepdim=True)
        on_surface = posed.surface_points(body_ids, part_ids, triangles, barycentric)

        in_unit_box = 2 * torch.rand_like(on_surface) - 1
        from_centres = in_unit_box * network.sizes.box_scale * posed.half_sizes[body_ids, part_ids, None]
        in_boxes = posed.to_world(posed.centres[body_ids, part_ids, None] + from_centres, body_ids, part_ids)

        near_surface = on_surface + self.recipe.noise * torch.randn_like(on_surface)
        return torch.cat([in_boxes, near_surface], dim=1).view(num_bodies, -1, 3)
