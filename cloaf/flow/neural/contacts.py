"""The ODE's own contacts: overlapping spheres, as rows of the least squares that projects the field."""

from itertools import pairwise
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from cloaf.body.skinning import skin
from cloaf.flow.neural.ode import TURNED, Scene, Skeleton, Terms

PER_SEGMENT = 6
"""Each segment of the body has this many contacts, so the batch stays rectangular."""
STIFFNESS = 0.25
"""Of a segment's deepest contact, against the mean squared move of the vertices."""
SHELL_M = 0.008
"""Within this gap a contact damps the speed at which it closes."""
FASTEST_M = 0.07
"""No contact opens by more in a unit of time, which keeps a deep or hopeless one from throwing a limb."""
CORE_M = 0.012
"""Where two centres are nearer than this, the push between them fades, since its direction means little."""
TIE_M = 0.002


class Contacts(NamedTuple):
    centres: Float[Tensor, "N M 3"]
    """At rest."""
    radii: Float[Tensor, "N M"]
    weights: Float[Tensor, "M J"]
    shares: Float[Tensor, "M 21"]
    """How much of each sphere each joint carries, with the joints below it."""
    clearance: Float[Tensor, "M M"]
    """The gap that two spheres must keep; negative where they may overlap."""
    starts: tuple[int, ...]

    def placed(self, scene: Scene, now: Skeleton) -> Float[Tensor, "N M 3"]:
        return skin(self.centres, self.weights, scene.joints, *now)

    @torch.no_grad()
    def deepest(self, centres: Tensor, count: int) -> tuple[Int[Tensor, "N G K"], Int[Tensor, "N G K"]]:
        """For each segment, its deepest pairs with the spheres that come after it."""
        firsts, seconds = [], []
        for start, end in pairwise(sorted(set(self.starts))):  # on a coarse body a segment may have no sphere
            own, rest = slice(start, end), slice(end, None)
            reach = self.radii[:, own, None] + self.radii[:, None, rest] + self.clearance[own, rest]
            depths = reach - torch.cdist(centres[:, own], centres[:, rest], compute_mode="use_mm_for_euclid_dist")
            rows = depths.amax(2).topk(min(count, end - start))[1]
            picks = depths.gather(1, rows[..., None].expand(-1, -1, depths.shape[2])).flatten(1).topk(count)[1]
            firsts.append(start + rows.gather(1, picks // depths.shape[2]))
            seconds.append(end + picks % depths.shape[2])
        return torch.stack(firsts, 1), torch.stack(seconds, 1)

    def overlaps(self, centres: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Depths (N, G, K), deepest first; for each a point and a normal, and how far each joint parts the two."""
        first, second = self.deepest(centres, count)
        spheres = torch.cat([centres, self.radii[..., None]], 2)
        one, other = (
            spheres.gather(1, ids.flatten(1)[..., None].expand(-1, -1, 4)).view(*ids.shape, 4)
            for ids in (first, second)
        )
        apart = one[..., :3] - other[..., :3]
        distance = (apart.square().sum(-1) + 1e-8).sqrt()
        depths = one[..., 3] + other[..., 3] + self.clearance[first, second] - distance
        return (
            depths,
            one[..., :3],
            apart / (distance.square() + CORE_M**2).sqrt()[..., None],
            self.shares[first] - self.shares[second],
        )

    def worst(self, scene: Scene, now: Skeleton) -> Float[Tensor, " N"]:
        """Each body's deepest overlap in metres; negative if it has none."""
        return self.overlaps(self.placed(scene, now), 1)[0].amax((1, 2))

    def terms(self, scene: Scene, now: Skeleton, offsets: Tensor, time: Tensor) -> Terms:
        depths, points, normals, shares = self.overlaps(self.placed(scene, now), PER_SEGMENT + 1)
        # The rate at which a turn opens a contact is its axis times the moment of the normal about the joint.
        axes, joints = now.axes[:, TURNED], now.joints[:, TURNED]
        lines = torch.cat([torch.linalg.cross(points, normals), normals], 3).flatten(1, 2)
        screws = torch.cat([axes.mT, torch.linalg.cross(joints[:, :, None], axes.mT)], 3).flatten(1, 2)
        opening = ((lines @ screws.mT).view(*shares.shape, 3) * shares[..., None]).flatten(3)
        # A pair fades in as it overtakes the best one left out, so the flow does not jump when the two trade places.
        lead = depths - depths[..., -1:]
        lead = lead / (lead[..., :1] + TIE_M + 0.1 * depths[..., :1].clamp_min(0))
        near = (1 + depths / SHELL_M).clamp(0, 1)
        stiffness = STIFFNESS * lead * near.square() * (3 - 2 * near)
        sunk = depths.clamp_min(0)
        speeds = FASTEST_M * (sunk.square() / (sunk + 5e-4) / FASTEST_M).tanh()
        weighted = (opening * stiffness[..., None]).flatten(1, 2).mT
        return Terms(weighted @ opening.flatten(1, 2), (weighted @ speeds.flatten(1)[..., None])[..., 0])
